//! Stock tools against the target: SPDK's RPC client and Prometheus's checker.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use crate::harness::process::{run, succeed, tool};
use crate::harness::{Load, MIB, Target, Variant};

on_every_variant!(spdk_rpc_adds_a_vm_while_others_run);
on_every_runtime!(promtool_accepts_the_metrics);

fn spdk_rpc_adds_a_vm_while_others_run(variant: Variant) {
    let mut target = Target::new(variant, "")
        .vm("old", 16 * MIB, "policy: wb")
        .started();
    let mut old = Load::new(16 * MIB, 0);
    let mut old_disk = target.connect("old");
    let completed = old.completed.clone();
    std::thread::scope(|scope| {
        let admin = scope.spawn(|| add_use_and_remove_a_vm(&target));
        // In bursts, to leave the client some of the processor.
        while !admin.is_finished() {
            old.run(old_disk.queue(), 64);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    assert!(completed.load(Ordering::Relaxed) > 0);
    old.model.check_disk(old_disk.queue());
    drop(old_disk);

    succeed(&mut spdk_rpc(&target, &["spdk_kill_instance", "SIGTERM"]));
    assert!(target.process().wait().success());
}

fn spdk_rpc(target: &Target, args: &[&str]) -> std::process::Command {
    let mut command = tool("spdk-rpc");
    command
        .args(["-t", "180", "-s"])
        .arg(target.path("eci.sock"))
        .args(args);
    command
}

fn add_use_and_remove_a_vm(target: &Target) {
    let call = |args: &[&str]| succeed(&mut spdk_rpc(target, args));
    let image = target.image("new");
    std::fs::File::create(&image)
        .unwrap()
        .set_len(8 * MIB)
        .unwrap();
    assert_eq!(
        call(&["bdev_aio_create", image.to_str().unwrap(), "hdd1", "512"]).trim(),
        "hdd1"
    );
    let volume =
        json!({"name": "new", "cache_name": "cache0", "base_bdev_name": "hdd1", "policy": "wb"});
    succeed(&mut target.command(&["rpc", "bdev_eci_create", &volume.to_string()]));
    call(&["vhost_create_blk_controller", "new", "new"]);

    let controllers: Value = serde_json::from_str(&call(&["vhost_get_controllers"])).unwrap();
    let new = controllers
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry["ctrlr"] == "new");
    assert_eq!(new.unwrap()["backend_specific"]["block"]["bdev"], "new");

    let mut load = Load::new(8 * MIB, 1);
    load.run(target.connect("new").queue(), 500);
    let iostat: Value = serde_json::from_str(&call(&["bdev_get_iostat"])).unwrap();
    let mut bdevs = iostat["bdevs"].as_array().unwrap().iter();
    let new = bdevs.find(|bdev| bdev["name"] == "new").unwrap();
    assert!(new["num_write_ops"].as_u64() > Some(100), "{new}");

    let mut refused = run(&mut spdk_rpc(target, &["bdev_aio_delete", "nothing"]));
    assert!(!refused.wait().success() && refused.stdout().contains(r#""code": -19"#));

    // SPDK keeps a controller until it has noticed that the guest has gone.
    crate::harness::wait_for("the controller to be deleted", || {
        target
            .try_rpc("vhost_delete_controller", json!({"ctrlr": "new"}))
            .map_err(|e| e.to_string())
    });
    target.rpc("bdev_eci_delete", json!({"name": "new"}));
    call(&["bdev_aio_delete", "hdd1"]);
    load.model.check_image(&image);
    assert!(!target.socket("new").exists());
}

fn promtool_accepts_the_metrics(variant: Variant) {
    let target = Target::new(variant, "")
        .vm("web", 16 * MIB, "policy: wb")
        .vm("idle", MIB, "")
        .started();
    Load::new(16 * MIB, 0).run(target.connect("web").queue(), 500);

    std::fs::write(target.path("metrics"), target.metrics()).unwrap();
    let script = r#"exec "$0" check metrics <"$1""#;
    succeed(
        tool("sh")
            .args(["-c", script])
            .arg(tool("promtool").get_program())
            .arg(target.path("metrics")),
    );

    let volume = target.volume("web");
    let web = |name, label| target.metric(name, &[r#"vm="web""#, label]);
    assert!(volume.read_hit_blocks > 0 && volume.read_hit_blocks < volume.read_blocks);
    assert_eq!(web("eci_read_blocks_total", ""), volume.read_blocks as f64);
    assert_eq!(
        web("eci_read_hit_blocks_total", ""),
        volume.read_hit_blocks as f64
    );
    assert_eq!(
        web("eci_ssd_written_bytes_total", r#"cause="guest_write""#),
        volume.ssd_written.guest_write as f64
    );
    assert_eq!(web("eci_request_duration_seconds_count", ""), 500.0);
    assert_eq!(web("eci_write_policy", r#"policy="wb""#), 1.0);
    assert_eq!(
        web("eci_io_errors_total", "") + web("eci_checksum_errors_total", ""),
        0.0
    );
    assert_eq!(
        target.metric("eci_read_blocks_total", &[r#"vm="idle""#]),
        0.0
    );
    assert_eq!(
        target.metric("eci_cache_bytes", &[]),
        target.stats().caches[0].cache_bytes as f64
    );
}
