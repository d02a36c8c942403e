//! SPDK's vhost-blk controllers, and the threads around them.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use eci_frontend::Options;
use serde_json::{Value, json};

use super::fixtures::{Gate, SPDK, SPDK_2, add_file, add_vm};
use crate::harness::{Load, MIB, Target, wait_until};

/// The core whose reactor runs the SPDK thread of that name.
fn core_of(target: &Target, thread: &str) -> Option<u64> {
    let reactors = target.rpc("framework_get_reactors", Value::Null)["reactors"].take();
    let runs_it = |reactor: &&Value| {
        reactor["lw_threads"]
            .as_array()
            .unwrap()
            .iter()
            .any(|t| t["name"] == thread)
    };
    reactors.as_array().unwrap().iter().find(runs_it)?["lcore"].as_u64()
}

#[test]
fn requests_reach_the_owner_from_any_reactor() {
    let mut target = Target::new(SPDK_2, "")
        .vm("a", 16 * MIB, "policy: wb")
        .started();
    let owner = u64::from(target.volume("a").core);
    let cores = target.config["reactor_cores"].as_array().unwrap().iter();
    let other = cores
        .filter_map(Value::as_u64)
        .find(|&core| core != owner)
        .unwrap();
    let pinned = json!({"ctrlr": "pinned", "dev_name": "a", "cpumask": format!("[{other}]")});
    target.rpc("vhost_create_blk_controller", pinned);
    // SPDK places threads in turn, so one of these two starts away from the volume.
    for name in ["free1", "free2"] {
        target.rpc(
            "vhost_create_blk_controller",
            json!({"ctrlr": name, "dev_name": "a"}),
        );
    }

    let mut load = Load::new(16 * MIB, 0);
    for (controller, core) in [("pinned", other), ("free1", owner), ("free2", owner)] {
        load.run(target.connect(controller).queue(), 400);
        assert_eq!(core_of(&target, controller), Some(core), "{controller}");
    }
    target.stop();
}

#[test]
fn only_reactors_run_on_a_reactors_core() {
    let mut target = Target::new(SPDK, "").vm("a", MIB, "").started();
    let core = target.config["reactor_cores"][0].as_u64().unwrap() as usize;
    let _guest = target.connect("a");
    let mut on_core = Vec::new();
    for task in fs::read_dir(format!("/proc/{}/task", target.process().pid())).unwrap() {
        let task = task.unwrap();
        let id = nix::unistd::Pid::from_raw(task.file_name().to_str().unwrap().parse().unwrap());
        if nix::sched::sched_getaffinity(id).is_ok_and(|cores| cores.is_set(core).unwrap()) {
            on_core.push(fs::read_to_string(task.path().join("comm")).unwrap());
        }
    }
    assert_eq!(on_core, [format!("reactor_{core}\n")]);
    target.stop();
}

#[test]
fn sockets_are_for_the_owner_and_the_group_alone() {
    let group = nix::unistd::getegid().as_raw();
    let mut target = Target::new(SPDK, &format!("socket_group: '{group}'"))
        .vm("a", MIB, "")
        .started();
    add_file(&target, "hdd", MIB);
    add_vm(&target, "b", "cache0", "hdd");
    for (socket, mode) in [
        (target.socket("a"), 0o660),
        (target.socket("b"), 0o660),
        (target.path("eci.sock"), 0o600),
    ] {
        let facts = fs::metadata(&socket).unwrap();
        assert_eq!(
            (facts.permissions().mode() & 0o777, facts.gid()),
            (mode, group),
            "{socket:?}"
        );
    }
    target.stop();
    assert!(!target.socket("a").exists() && !target.path("eci.sock").exists());
}

#[test]
fn only_a_guest_without_flush_gets_durable_writes() {
    let mut target = Target::new(SPDK, "").vm("a", MIB, "policy: bypass");
    let gate = Gate::new(target.image("a"));
    target.try_start(|command| gate.install(command)).unwrap();
    // In both orders, as when firmware hands over to a kernel and the guest then reboots.
    for negotiate_flush in [false, true, false] {
        let mut disk = target.connect_with(
            "a",
            Options {
                negotiate_flush,
                ..Options::default()
            },
        );
        disk.queue().read(0, &mut [0; 512]).unwrap();
        let before = gate.flushes();
        (0..20).for_each(|block| disk.queue().write(block * 4096, &[1; 4096]).unwrap());
        let flushes = gate.flushes() - before;
        assert_eq!(flushes >= 20, !negotiate_flush, "{flushes} flushes");
        drop(disk);
        wait_until("the session to end", || {
            target.rpc("vhost_get_controllers", Value::Null)[0]["sessions"] == json!([])
        });
    }
    target.stop();
}

#[test]
fn a_hundred_guests_connect_at_once() {
    let mut target = Target::new(SPDK, "").vm("a", MIB, "").started();
    let guests = (0..100).map(|number| {
        let name = format!("c{number}");
        target.rpc(
            "vhost_create_blk_controller",
            json!({"ctrlr": name, "dev_name": "a"}),
        );
        target.connect_with(
            &name,
            Options {
                depth: 2,
                ..Options::default()
            },
        )
    });
    let mut guests: Vec<_> = guests.collect();
    for (sector, guest) in (0..).zip(&mut guests) {
        guest
            .queue()
            .write(u64::from(sector) * 512, &[sector; 512])
            .unwrap();
    }
    let mut sectors = vec![0; 100 * 512];
    guests[0].queue().read(0, &mut sectors).unwrap();
    assert!(
        (0..)
            .zip(sectors.chunks(512))
            .all(|(number, sector)| sector == [number; 512])
    );
    target.stop();
}
