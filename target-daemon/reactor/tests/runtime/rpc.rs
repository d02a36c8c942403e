//! The RPC methods, device locks and sockets.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use eci_engine::rpc::RpcError;
use eci_reactor::{IoBackend, METHODS, Options};
use futures::FutureExt;
use serde_json::{Value, json};

use crate::target::{DISK_BYTES, Target, create_image};

#[track_caller]
fn assert_refused(outcome: Result<Value, RpcError>, code: i32, words: &str) {
    let error = outcome.unwrap_err();
    assert!(
        error.code == code && error.message.contains(words),
        "{error:?}"
    );
}

#[test]
fn bad_bdevs_are_refused_with_the_cause() {
    let target = Target::new();
    let create = |params| target.try_rpc("bdev_aio_create", params);
    let file = |name: &str, len| {
        fs::write(target.path(name), vec![0; len]).unwrap();
        json!({"name": "new", "filename": target.path(name)})
    };
    let named = |name: &str| json!({"name": "new", "filename": target.path(name)});
    assert_refused(create(named("absent")), -libc::ENOENT, "absent");
    assert_refused(create(named(".")), -libc::EINVAL, "neither a regular file");
    assert_refused(create(file("empty", 0)), -libc::EINVAL, "empty");
    assert_refused(create(file("ragged", 1000)), -libc::EINVAL, "1000 bytes");
    fs::hard_link(target.image("vm"), target.path("alias")).unwrap();
    assert_refused(create(named("alias")), -libc::EBUSY, "bdev \"vm\"");
    let mut params = file("good", 8192);
    params["block_size"] = json!(520);
    assert_refused(create(params.clone()), -libc::EINVAL, "block_size");
    params["name"] = json!("vm");
    assert_refused(create(params.clone()), -libc::EEXIST, "\"vm\"");
    params["colour"] = json!("red");
    assert_refused(create(params), RpcError::INTERNAL, "colour");
}

#[test]
fn a_device_serves_one_target_at_a_time() {
    let (first, second) = (Target::new(), Target::empty(IoBackend::Uring, None));
    let params = json!({"name": "vm", "filename": first.image("vm")});
    let holder = format!("process {}", std::process::id());
    assert_refused(
        second.try_rpc("bdev_aio_create", params.clone()),
        -libc::EBUSY,
        &holder,
    );

    // Deleting it under a guest fails the guest's requests, and frees the file.
    let mut disk = first.connect("vm");
    disk.queue().write(0, &[1; 512]).unwrap();
    first.rpc("bdev_aio_delete", json!({"name": "vm"}));
    assert!(disk.queue().write(0, &[2; 512]).is_err());
    let controller = &first.rpc("vhost_get_controllers", json!({"name": "vm"}))[0];
    assert_eq!(controller["backend_specific"]["block"]["bdev"], Value::Null);
    second.rpc("bdev_aio_create", params);

    create_image(&first.image("golden"));
    for target in [&first, &second] {
        let params = json!({"name": "golden", "filename": first.image("golden"), "readonly": true});
        target.rpc("bdev_aio_create", params);
    }
}

#[test]
fn a_lock_that_is_about_to_end_is_waited_for() {
    let target = Target::empty(IoBackend::Uring, None);
    create_image(&target.image("vm"));
    let holder = File::open(target.image("vm")).unwrap();
    holder.lock().unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        drop(holder);
    });
    target.add("vm", json!({}), json!({}));
}

#[test]
fn sockets_are_private_and_only_stale_ones_are_replaced() {
    let target = Target::new();
    let mode = |target: &Target| fs::metadata(target.path("vm")).unwrap().mode() & 0o777;
    assert_eq!(mode(&target), 0o600);
    let shared = Target::empty(
        IoBackend::Uring,
        Some(fs::metadata(target.path("vm")).unwrap().gid()),
    );
    shared.add("vm", json!({}), json!({}));
    assert_eq!(mode(&shared), 0o660);

    let create = |name: &str| {
        target.try_rpc(
            "vhost_create_blk_controller",
            json!({"ctrlr": name, "dev_name": "vm"}),
        )
    };
    let code = RpcError::INVALID_PARAMS;
    let listener = UnixListener::bind(target.path("taken")).unwrap();
    assert_refused(create("taken"), code, "another process");
    drop(listener);
    create("taken").unwrap();
    target.connect("taken");
    assert_refused(create("vm.img"), code, "no socket");
    assert_eq!(fs::metadata(target.image("vm")).unwrap().len(), DISK_BYTES);
    assert_refused(create("../escape"), code, "controller");
    assert_refused(create("vm"), code, "already");
}

#[test]
fn a_controller_in_use_is_not_deleted() {
    let target = Target::new();
    let delete = || target.try_rpc("vhost_delete_controller", json!({"ctrlr": "vm"}));
    let mut disk = target.connect("vm");
    let sessions = &target.rpc("vhost_get_controllers", json!({"name": "vm"}))[0]["sessions"];
    assert_eq!(sessions.as_array().unwrap().len(), 1);
    assert_refused(delete(), RpcError::INVALID_PARAMS, "connected");
    disk.queue().flush().unwrap();
    drop(disk);
    delete().unwrap();
    assert!(!target.path("vm").exists());
    assert_refused(delete(), RpcError::INVALID_PARAMS, "No such device");
}

#[test]
fn iostat_counts_and_resets() {
    let target = Target::new();
    let mut disk = target.connect("vm");
    disk.queue().write(0, &[1; 4096]).unwrap();
    (0..2).for_each(|_| disk.queue().read(0, &mut [0; 512]).unwrap());
    let keys = [
        "num_write_ops",
        "bytes_written",
        "num_read_ops",
        "bytes_read",
    ];
    let counters = || {
        let stats = target.rpc(
            "bdev_get_iostat",
            json!({"names": ["vm"], "reset_mode": "all"}),
        );
        keys.map(|key| stats["bdevs"][0][key].as_u64().unwrap())
    };
    assert_eq!(counters(), [1, 4096, 2, 1024]);
    assert_eq!(counters(), [0; 4]);
    assert_refused(
        target.try_rpc("bdev_get_iostat", json!({"name": "x"})),
        -libc::ENODEV,
        "\"x\"",
    );
}

#[test]
fn the_saved_configuration_loads_again() {
    let config = |target: &Target| {
        ["bdev", "vhost_blk"].map(|name| {
            target.rpc(
                "framework_get_config",
                json!({"name": name, "with_batches": false}),
            )
        })
    };
    let first = Target::empty(IoBackend::Uring, None);
    first.add(
        "vm",
        json!({"block_size": 4096}),
        json!({"queues": 2, "readonly": true}),
    );
    let saved = config(&first);
    first.handle.clone().shutdown();

    let second = Target::empty(IoBackend::Uring, None);
    for call in saved.iter().flat_map(|calls| calls.as_array().unwrap()) {
        second.rpc(call["method"].as_str().unwrap(), call["params"].clone());
    }
    assert_eq!(config(&second), saved);
    let info = second.connect("vm").info;
    assert_eq!(
        (info.block_bytes, info.max_queues, info.read_only),
        (4096, 2, true)
    );
    let bdev = &second.rpc("bdev_get_bdevs", json!({"name": "vm"}))[0];
    assert_eq!(bdev["num_blocks"], DISK_BYTES / 4096);
}

#[test]
fn every_listed_method_is_answered() {
    let target = Target::new();
    let is_known = |method| !matches!(target.try_rpc(method, Value::Null), Err(error) if error.code == RpcError::METHOD_NOT_FOUND);
    assert!(METHODS.iter().all(|method| is_known(method)));
    assert!(!is_known("bdev_malloc_create"));

    assert!(target.handle.stop_requested().now_or_never().is_none());
    target.rpc("spdk_kill_instance", json!({"sig_name": "SIGTERM"}));
    assert!(target.handle.stop_requested().now_or_never().is_some());
}

#[test]
fn impossible_cores_are_named() {
    for (cores, words) in [
        (vec![], "empty"),
        (vec![0, 0], "core 0 twice"),
        (vec![5000], "core 5000; choose"),
    ] {
        let options = Options {
            cores,
            vhost_dir: ".".into(),
            socket_group: None,
        };
        let error = eci_reactor::start(options, eci_engine::admin::channel().0)
            .err()
            .unwrap();
        assert!(error.to_string().contains(words), "{error}");
    }
}
