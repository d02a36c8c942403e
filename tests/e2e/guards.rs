//! An operator's mistake costs one VM its service at worst, and never its data.

use std::fs;

use serde_json::json;

use crate::harness::{Target, Variant};
use crate::operator::{assert_says, hoarding};

on_every_runtime!(
    an_image_changed_while_stopped_is_refused,
    a_lost_ssd_keeps_only_dirty_vms_from_being_served,
    a_vm_removed_from_the_yaml_keeps_its_dirty_data,
    drain_on_stop_leaves_whole_images,
);

const DRAIN: [&str; 3] = ["drain", "--config", "eci.yaml"];

/// A running target where `a` has dirty ones, and `b` has twos on its image and in the cache.
fn dirty_and_clean(variant: Variant) -> Target {
    let target = hoarding(variant, &["a", "b"]).started();
    target.write_dirty("a", 1);
    target.write("b", 2);
    target.says(&["flush", "b"]);
    target
}

fn stopped(variant: Variant) -> Target {
    let mut target = dirty_and_clean(variant);
    target.stop();
    target
}

fn an_image_changed_while_stopped_is_refused(variant: Variant) {
    for end in [Target::stop, Target::kill] {
        let mut target = dirty_and_clean(variant);
        end(&mut target);
        target.tamper("a", 7);
        target.tamper("b", 8);
        target.start();
        assert_says(
            &target.refusal("a"),
            &["keep_dirty", "discard_dirty", "eci-target recover a"],
        );
        assert_eq!(target.guest_byte("b"), 8);

        // The refusal is not worn down by a restart, nor by a drain.
        target.stop();
        target.fails(&DRAIN, 1, &["a: ", "discard_dirty"]);
        target.start();
        target.refusal("a");
        assert_eq!(target.image_byte("a"), 7);

        target.says(&["recover", "a", "discard_dirty"]);
        assert_eq!(target.guest_byte("a"), 7);
    }
}

#[test]
fn a_way_out_applies_to_one_start_and_to_a_refusal_only() {
    let mut target = stopped(Variant::EMBEDDED);
    target.tamper("a", 7);
    target.fails(
        &["run", "--config", "eci.yaml", "--recover", "c=keep_dirty"],
        2,
        &["no VM named c"],
    );
    target.start_with(&["--recover", "a=keep_dirty"]);
    assert_eq!(target.guest_byte("a"), 1);
    target.fails(
        &["recover", "a", "discard_dirty"],
        2,
        &["nothing to recover"],
    );
    target.write_dirty("a", 3);
    target.stop();

    target.start_with(&["--recover", "a=discard_dirty"]);
    assert_eq!(target.guest_byte("a"), 3);
    target.write_dirty("a", 4);
    target.stop();
    target.tamper("a", 7);
    target.start();
    target.refusal("a");
}

#[test]
fn swapped_disks_get_nothing_of_each_other() {
    let mut target = stopped(Variant::EMBEDDED);
    let right = target.config.clone();
    target.config["vms"][0]["disk"] = right["vms"][1]["disk"].clone();
    target.config["vms"][1]["disk"] = right["vms"][0]["disk"].clone();
    target.start();
    target.refusal("a");
    target.refusal("b");
    assert_eq!((target.image_byte("a"), target.image_byte("b")), (0, 2));

    target.config = right;
    target.save_config();
    target.says(&["reload"]);
    assert_eq!((target.guest_byte("a"), target.guest_byte("b")), (1, 2));
}

fn a_lost_ssd_keeps_only_dirty_vms_from_being_served(variant: Variant) {
    let mut target = stopped(variant);
    fs::rename(target.path("ssd.img"), target.path("ssd.away")).unwrap();
    target.fails(&DRAIN, 2, &["ssd.img does not exist"]);
    target.start();
    assert_says(&target.process().stderr(), &["ssd.img is gone"]);
    assert_says(&target.refusal("a"), &["discard_dirty"]);
    assert_eq!(target.guest_byte("b"), 2);
    target.write("b", 3);
    target.says(&["flush"]);
    target.stop();

    fs::rename(target.path("ssd.away"), target.path("ssd.img")).unwrap();
    target.start();
    assert_eq!((target.guest_byte("a"), target.guest_byte("b")), (1, 3));
}

#[test]
fn an_image_knows_of_its_cache_without_state_dir() {
    let mut target = stopped(Variant::EMBEDDED);
    if xattr::set(target.path("eci.yaml"), "user.probe", b"").is_err() {
        return eprintln!("skipped: this file system has no extended attributes");
    }
    fs::remove_dir_all(target.path("state")).unwrap();
    fs::rename(target.path("ssd.img"), target.path("ssd.away")).unwrap();
    target.start();
    target.refusal("a");
    target.stop();

    fs::remove_dir_all(target.path("state")).unwrap();
    fs::rename(target.path("ssd.away"), target.path("ssd.img")).unwrap();
    target.start();
    assert_eq!(target.guest_byte("a"), 1);
}

#[test]
fn a_missing_image_with_dirty_data_is_not_made_anew() {
    let mut target = stopped(Variant::EMBEDDED);
    fs::rename(target.image("a"), target.path("a.away")).unwrap();
    target.fails(&["check-config", "eci.yaml"], 2, &["a.img is gone"]);
    target.start();
    assert_says(&target.refusal("a"), &["a.img is gone", "Put it back"]);
    assert!(!target.image("a").exists());
    assert_eq!(target.guest_byte("b"), 2);

    fs::rename(target.path("a.away"), target.image("a")).unwrap();
    assert_says(&target.says(&["reload"]), &["added VM a"]);
    assert_eq!(target.guest_byte("a"), 1);
    target.write_dirty("a", 3);
    target.stop();

    fs::remove_file(target.image("a")).unwrap();
    target.start();
    target.says(&["recover", "a", "discard_dirty"]);
    assert_eq!(target.guest_byte("a"), 0);
}

fn a_vm_removed_from_the_yaml_keeps_its_dirty_data(variant: Variant) {
    let mut target = stopped(variant);
    let entry = target.config["vms"].as_array_mut().unwrap().remove(0);
    target.start();
    assert_says(
        &target.says(&["status"]),
        &["a is not served, and has 256 KiB of dirty data"],
    );
    target.fails(&["remove-vm", "a"], 1, &["--keep-dirty", "--force"]);
    target.config["vms"].as_array_mut().unwrap().push(entry);
    target.save_config();
    target.says(&["reload"]);
    assert_eq!(target.guest_byte("a"), 1);
    target.write_dirty("a", 3);
    target.stop();

    target.config["vms"] = json!([]);
    target.save_config();
    assert_eq!(target.image_byte("a"), 1);
    assert_says(&target.says(&DRAIN), &["a: wrote 256 KiB"]);
    assert_eq!(target.image_byte("a"), 3);
}

#[test]
fn dirty_data_that_was_given_up_by_force_is_not_missed_later() {
    let mut target = stopped(Variant::EMBEDDED);
    target.tamper("a", 7);
    target.start();
    target.says(&["remove-vm", "a", "--force"]);
    assert!(!target.says(&["status"]).contains("dirty data"));
    target.says(&["reload"]);
    assert_eq!(target.guest_byte("a"), 7);
}

#[test]
fn a_stop_tells_of_dirty_data_and_drain_saves_it() {
    let mut target = dirty_and_clean(Variant::EMBEDDED);
    target.fails(&DRAIN, 2, &["in use", "eci-target flush"]);
    target.fails(&["inspect", "ssd.img"], 1, &["in use"]);
    target.stop();
    assert_says(
        &target.process().stderr(),
        &["256 KiB of dirty data", "eci-target drain --config /"],
    );
    let ssd = fs::read(target.path("ssd.img")).unwrap();
    assert_says(
        &target.says(&["inspect", "ssd.img"]),
        &["version 1", "256 KiB"],
    );
    target.fails(&["inspect", "b.img"], 1, &["b.img"]);
    target.fails(
        &["run", "--config", "eci.yaml", "--format"],
        2,
        &["256 KiB of dirty data", "drain"],
    );
    assert!(ssd == fs::read(target.path("ssd.img")).unwrap());

    assert_says(
        &target.says(&DRAIN),
        &["a: wrote 256 KiB", "Nothing is dirty"],
    );
    assert_eq!(target.image_byte("a"), 1);
    // A drained image is free of its cache.
    fs::remove_file(target.path("ssd.img")).unwrap();
    target.start();
    assert_eq!(target.guest_byte("a"), 1);
}

#[test]
fn drain_names_the_sectors_that_it_could_not_save() {
    let target = stopped(Variant::EMBEDDED);
    let mut ssd = fs::read(target.path("ssd.img")).unwrap();
    ssd.chunks_mut(4096)
        .find(|block| *block == [1; 4096])
        .unwrap()[100] = 9;
    fs::write(target.path("ssd.img"), ssd).unwrap();
    target.fails(&["inspect", "ssd.img"], 1, &["damaged"]);
    target.fails(&DRAIN, 1, &["4 KiB could not be", "sectors "]);
    let image = fs::read(target.image("a")).unwrap();
    assert_eq!(image.iter().filter(|&&byte| byte != 0).count(), 252 << 10);
}

fn drain_on_stop_leaves_whole_images(variant: Variant) {
    let mut target = dirty_and_clean(variant);
    target.config["drain_on_stop"] = json!(true);
    target.save_config();
    target.says(&["reload"]);
    assert_eq!(target.image_byte("a"), 0);
    target.stop();
    assert_eq!(target.image_byte("a"), 1);
    assert_says(&target.process().stderr(), &["no dirty data is left"]);
}
