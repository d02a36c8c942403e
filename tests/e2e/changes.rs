//! Changes to a running target, by RPC, command or reload, and what a restart makes of them.

use std::fs::{self, File};

use eci_analyzer::{Scheme, WritePolicy};
use serde_json::{Value, json};

use crate::harness::{MIB, Target, Variant, wait_until};
use crate::operator::{assert_says, hoarding};

on_every_runtime!(
    what_rpc_made_comes_back_after_a_kill,
    a_vm_is_added_and_removed_by_one_command_each,
    a_reload_applies_each_edit_under_a_running_guest,
    a_disk_grows_under_its_guest,
);

fn restart_after_kill(target: &mut Target) {
    target.kill();
    target.start();
}

fn what_rpc_made_comes_back_after_a_kill(variant: Variant) {
    let mut target = hoarding(variant, &["a"]).started();
    File::create(target.image("b"))
        .unwrap()
        .set_len(MIB)
        .unwrap();
    target.rpc(
        "bdev_aio_create",
        json!({"name": "hdd", "filename": "b.img", "block_size": 512}),
    );
    target.rpc(
        "bdev_eci_create",
        json!({"name": "b", "cache_name": "cache0", "base_bdev_name": "hdd", "policy": "wb"}),
    );
    target.rpc(
        "vhost_create_blk_controller",
        json!({"ctrlr": "b", "dev_name": "b"}),
    );
    target.write_dirty("b", 5);
    target.rpc(
        "bdev_eci_set_cache",
        json!({"name": "cache0", "write_threshold": 0.25}),
    );
    target.rpc("bdev_eci_set", json!({"name": "a", "policy": "wt"}));
    for _ in 0..2 {
        restart_after_kill(&mut target);
        assert_eq!(target.guest_byte("b"), 5);
        assert_eq!(target.volume("a").policy, WritePolicy::Wt);
        assert_eq!(target.stats().caches[0].write_threshold, 0.25);
    }
    assert_says(
        &target.process().stderr(),
        &["VM a: policy is \"wt\", as set by RPC"],
    );

    // An edit of the YAML is the later change, to that one setting.
    target.config["vms"][0]["policy"] = json!("ro");
    target.rpc("vhost_delete_controller", json!({"ctrlr": "b"}));
    target.rpc("bdev_eci_delete", json!({"name": "b"}));
    restart_after_kill(&mut target);
    assert_eq!(target.volume("a").policy, WritePolicy::Ro);
    assert_eq!(target.stats().caches[0].write_threshold, 0.25);
    assert_eq!(target.served(), ["a"]);
    assert_eq!(target.image_byte("b"), 5);
}

#[test]
fn a_cache_formatted_by_rpc_is_not_formatted_again() {
    let mut target = hoarding(Variant::EMBEDDED, &[]).started();
    for name in ["ssd2", "b"] {
        File::create(target.image(name))
            .unwrap()
            .set_len(8 * MIB)
            .unwrap();
        target.rpc(
            "bdev_aio_create",
            json!({"name": format!("{name}.aio"), "filename": target.image(name)}),
        );
    }
    target.rpc(
        "bdev_eci_create_cache",
        json!({"name": "second", "cache_bdev_name": "ssd2.aio", "format": true}),
    );
    target.rpc(
        "bdev_eci_create",
        json!({"name": "b", "cache_name": "second", "base_bdev_name": "b.aio", "policy": "wb"}),
    );
    target.rpc(
        "vhost_create_blk_controller",
        json!({"ctrlr": "b", "dev_name": "b"}),
    );
    target.write("b", 5);
    let uuids = |target: &Target| {
        target
            .stats()
            .caches
            .into_iter()
            .map(|cache| cache.uuid)
            .collect::<Vec<_>>()
    };
    let before = uuids(&target);
    restart_after_kill(&mut target);
    assert_eq!((uuids(&target), target.guest_byte("b")), (before, 5));
}

#[test]
fn a_damaged_state_dir_is_not_passed_over() {
    let mut target = hoarding(Variant::EMBEDDED, &["a"]).started();
    target.write_dirty("a", 1);
    target.stop();
    fs::write(target.path("state/objects.json"), "{").unwrap();
    target.fails(
        &["run", "--config", "eci.yaml"],
        2,
        &["objects.json is damaged", "remove it"],
    );
    fs::remove_file(target.path("state/objects.json")).unwrap();
    target.start();
    assert_eq!(target.guest_byte("a"), 1);
}

fn a_vm_is_added_and_removed_by_one_command_each(variant: Variant) {
    let mut target = hoarding(variant, &["a"]).started();
    target.fails(
        &["add-vm", "a", "x.img", "--size", "1M"],
        1,
        &["VM a exists"],
    );
    target.fails(&["add-vm", "b", "a.img"], 1, &["a.img is in use"]);
    target.fails(&["add-vm", "b", "b.img"], 2, &["b.img does not exist"]);
    target.fails(&["add-vm", "../b", "b.img", "--size", "1M"], 2, &["name"]);
    assert!(
        !target
            .command(&["add-vm", "b", "b.img", "--size", "1G", "--min-size", "1G"])
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(!target.image("b").exists() && !target.image("x").exists());

    let printed = target.says(&["add-vm", "b", "b.img", "--size", "4M", "--policy", "WB"]);
    assert_says(
        &printed,
        &[&format!(
            "path={},reconnect=1",
            target.socket("b").display()
        )],
    );
    target.write_dirty("b", 2);
    restart_after_kill(&mut target);
    assert_eq!(target.guest_byte("b"), 2);
    target.write_dirty("b", 3);
    let guest = target.connect("b");
    target.fails(&["remove-vm", "b"], 1, &["guest is connected"]);
    drop(guest);

    assert_says(
        &target.says(&["remove-vm", "b", "--keep-dirty"]),
        &["lacks 256 KiB"],
    );
    assert_eq!(target.image_byte("b"), 2);
    target.says(&["add-vm", "b", "b.img"]);
    assert_says(
        &target.says(&["remove-vm", "b"]),
        &["holds all of its data"],
    );
    assert_eq!(target.image_byte("b"), 3);
    target.fails(&["remove-vm", "b"], 1, &["no VM named b"]);
    assert_says(&target.says(&["remove-vm", "a"]), &["still in the YAML"]);
    assert!(target.served().is_empty() && !target.socket("a").exists());
    restart_after_kill(&mut target);
    assert_eq!(target.served(), ["a"]);
}

fn a_reload_applies_each_edit_under_a_running_guest(variant: Variant) {
    let mut target = hoarding(variant, &["a", "b"]);
    target.config["vms"][0]["max_size"] = json!("1MiB");
    target.start();
    let mut guest = target.connect("a");
    guest.queue().write(0, &[1; 4096]).unwrap();
    target.write_dirty("b", 2);

    target.config["cache"]["scheme"] = json!("centaur");
    target.config["cache"]["endurance"] = json!({"bytes_per_day": "1GiB"});
    target.config["vms"] = json!([
        {"name": "a", "disk": {"path": "a.img", "size": "12MiB"}, "policy": "wt", "min_size": "2MiB"},
        {"name": "c", "disk": {"path": "c.img", "size": "1MiB"}},
    ]);
    target.save_config();
    target.process().signal(libc::SIGHUP);
    wait_until("the reload", || {
        target.process().stderr().contains("reloaded: ")
    });

    let cache = target.stats().caches.remove(0);
    assert_eq!(
        (cache.scheme, cache.budget_bytes_per_day),
        (Scheme::Centaur, Some(1 << 30))
    );
    assert_eq!(target.served(), ["a", "c"]);
    assert_eq!((target.image_byte("b"), target.guest_byte("c")), (2, 0));
    assert_eq!(guest.refresh().unwrap().capacity_bytes, 12 * MIB);
    wait_until("a's new settings", || {
        let volume = target.volume("a");
        volume.policy == WritePolicy::Wt && volume.target_bytes >= 2 * MIB
    });
    let mut data = [0; 4096];
    guest.queue().read(0, &mut data).unwrap();
    assert_eq!(data, [1; 4096]);
    assert_eq!(target.says(&["reload"]), "no change\n");
}

#[test]
fn a_bad_reload_changes_nothing_and_says_why() {
    let mut target = hoarding(Variant::EMBEDDED, &["a"]).started();
    let _guest = target.connect("a");
    let objects = |target: &Target| target.rpc("framework_get_config", json!({"name": "bdev"}));
    let before = objects(&target);
    // Each bad file also has two good edits, which must not be applied.
    target.config["cache"]["scheme"] = json!("eci");
    target = target.vm("new", MIB, "");
    let good = target.config.clone();
    let cases: [(&str, Value, i32, &[&str]); 6] = [
        ("/vms/0/policy", json!("wbb"), 2, &["line", "`wb`"]),
        (
            "/vms/1/disk",
            json!("none.img"),
            2,
            &["vms[1].disk", "none.img"],
        ),
        ("/vms/1/disk", json!("a.img"), 2, &["used twice"]),
        (
            "/vhost_dir",
            json!("elsewhere"),
            2,
            &["vhost_dir", "Restart"],
        ),
        (
            "/vms/0/name",
            json!("renamed"),
            1,
            &["guest is connected to a"],
        ),
        (
            "/vms/0/disk",
            json!({"path": "other.img", "size": "1M"}),
            1,
            &["guest is connected to a"],
        ),
    ];
    for (key, value, code, words) in cases {
        target.config = good.clone();
        *target.config.pointer_mut(key).unwrap() = value;
        target.save_config();
        target.fails(
            &["reload"],
            code,
            &[words, &["nothing was changed"]].concat(),
        );
        assert_eq!(objects(&target), before, "{key}");
        assert!(!target.image("new").exists());
    }
    fs::write(target.path("eci.yaml"), "cache: [").unwrap();
    target.process().signal(libc::SIGHUP);
    wait_until("the complaint", || {
        target
            .process()
            .stderr()
            .matches("nothing was changed")
            .count()
            == 7
    });
    assert_eq!(objects(&target), before);
}

fn a_disk_grows_under_its_guest(variant: Variant) {
    let mut target = hoarding(variant, &["a"]).started();
    target.write_dirty("a", 1);
    let mut guest = target.connect("a");
    target.fails(&["grow", "a", "1M"], 2, &["never shrunk"]);
    assert_eq!(
        target.says(&["grow", "a", "10M"]),
        "a grew from 8 MiB to 10 MiB\n"
    );
    assert_eq!(guest.refresh().unwrap().capacity_bytes, 10 * MIB);
    File::options()
        .write(true)
        .open(target.image("a"))
        .unwrap()
        .set_len(11 * MIB)
        .unwrap();
    target.says(&["grow", "a"]);
    assert_eq!(guest.refresh().unwrap().capacity_bytes, 11 * MIB);
    guest.queue().write(11 * MIB - 4096, &[2; 4096]).unwrap();
    guest.queue().flush().unwrap();
    drop(guest);

    // Growth changes the image's time, and must not pass for a stranger's write.
    restart_after_kill(&mut target);
    assert_eq!(target.guest_byte("a"), 1);
    let mut data = [0; 4096];
    target
        .connect("a")
        .queue()
        .read(11 * MIB - 4096, &mut data)
        .unwrap();
    assert_eq!(data, [2; 4096]);
}
