//! Devices that fail, fill up, rot or cannot flush.

use std::time::Duration;

use eci_engine::host::IoError;
use eci_engine::rpc::RpcError;
use eci_engine::runtime::DeviceEvent;
use eci_engine::stats::Health;
use eci_sim::Faults;
use serde_json::json;

use crate::rig::*;

#[test]
fn a_dead_ssd_steps_aside_and_its_dirty_data_gives_errors_until_it_returns() {
    let mut sim = running(&["a", "b"]);
    put_flushed(&mut sim, "b", 0, 64 * KIB, 1);
    drain(&mut sim, "b").unwrap();
    put_flushed(&mut sim, "a", 0, BLOCK, 1);
    sim.disk("ssd").faults = Faults::dead();
    for stamp in 1..20 {
        expect(&mut sim, "b", 0, 64 * KIB, stamp);
        put_flushed(&mut sim, "b", 0, 64 * KIB, stamp + 1);
        assert_eq!(sim.read("a", 0..BLOCK), Err(IoError::Failed));
    }
    assert!(disk_has(&sim, "b", 0, 64 * KIB, 20));
    put_flushed(&mut sim, "a", MIB, BLOCK, 1);
    assert_eq!(sim.stats().caches[0].ssd, Health::Failed);
    assert!(sim.volume("a").ssd_errors > 0);

    sim.disk("ssd").faults = Faults::default();
    sim.run_for(Duration::from_secs(60));
    assert_eq!(sim.stats().caches[0].ssd, Health::Ok);
    expect(&mut sim, "a", 0, BLOCK, 1);
    expect(&mut sim, "b", 0, 64 * KIB, 20);
}

#[test]
fn a_flush_fails_while_a_dead_ssd_could_bring_older_data_back() {
    let mut sim = running(&["a"]);
    put_flushed(&mut sim, "a", 0, BLOCK, 1);
    sim.disk("ssd").faults = Faults::dead();
    put(&mut sim, "a", 0, BLOCK, 2);
    expect(&mut sim, "a", 0, BLOCK, 2);
    assert_eq!(sim.flush("a"), Err(IoError::Failed));
}

#[test]
fn removed_devices_are_released_and_dirty_data_waits_for_its_disk() {
    let mut sim = running(&["a", "b"]);
    put(&mut sim, "a", 0, BLOCK, 1);
    sim.notify(DeviceEvent::Removed {
        bdev: "a-disk".into(),
    });
    assert!(!sim.is_claimed("a-disk") && sim.served_bytes("a").is_none());
    assert_eq!(sim.stats().caches[0].parked[0].dirty_bytes, BLOCK);
    create(&mut sim, "a", json!({})).unwrap();
    expect(&mut sim, "a", 0, BLOCK, 1);

    sim.notify(DeviceEvent::Removed { bdev: "ssd".into() });
    assert!(!sim.is_claimed("ssd"));
    put_flushed(&mut sim, "b", 0, BLOCK, 1);
    assert!(disk_has(&sim, "b", 0, BLOCK, 1));
    assert_eq!(sim.read("a", 0..BLOCK), Err(IoError::Failed));
}

#[test]
fn a_full_or_dead_hdd_keeps_its_dirty_data_is_retried_slowly_and_bothers_no_other_vm() {
    for (faults, health) in [
        (
            Faults {
                full: true,
                ..Faults::default()
            },
            Health::Full,
        ),
        (Faults::dead(), Health::Failed),
    ] {
        let mut sim = running(&["a", "b"]);
        put_flushed(&mut sim, "a", 0, 64 * KIB, 1);
        sim.disk("a-disk").faults = faults;
        sim.run_for(Duration::from_secs(600));
        let volume = sim.volume("a");
        assert_eq!((volume.hdd, volume.dirty_bytes), (health, 64 * KIB));
        assert!(
            volume.hdd_errors < 16 * 30 && volume.dirty_age_ms > 590_000,
            "{volume:?}"
        );
        expect(&mut sim, "a", 0, 64 * KIB, 1);
        put_flushed(&mut sim, "a", 0, BLOCK, 2);
        put_flushed(&mut sim, "b", 0, 8 * MIB, 1);
        assert_says(
            sim.call("bdev_eci_delete", json!({"name": "a"})),
            RpcError::IO,
            &["sectors 0-127", "force"],
        );
        // Once the partition is full, writes get the HDD's error, and none hangs.
        assert!((1..16).any(|nth| sim.write("a", nth * MIB, &pattern(0, MIB, 3)).is_err()));

        sim.disk("a-disk").faults = Faults::default();
        sim.run_for(Duration::from_secs(120));
        let volume = sim.volume("a");
        assert_eq!((volume.hdd, volume.dirty_bytes), (Health::Ok, 0));
        assert!(disk_has(&sim, "a", 0, BLOCK, 2) && disk_has(&sim, "a", BLOCK, 60 * KIB, 1));
    }
}

/// lvmteam/lvm2#22.
#[test]
fn a_drain_ends_on_bad_blocks_saves_the_rest_and_names_them() {
    let mut sim = running(&["a"]);
    put_flushed(&mut sim, "a", 0, MIB, 1);
    let slot = slot_of(&sim, 20 * BLOCK, 1);
    sim.disk("ssd").poke(slot + 100, &[0xff]);
    sim.disk("a-disk").faults.bad_bytes = 10 * BLOCK..10 * BLOCK + 512;
    assert_says(
        drain(&mut sim, "a"),
        RpcError::IO,
        &["8 KiB", "sectors 80-87, 160-167"],
    );
    assert_eq!(sim.volume("a").dirty_bytes, 2 * BLOCK);
    assert!(
        disk_has(&sim, "a", 0, 10 * BLOCK, 1) && disk_has(&sim, "a", 21 * BLOCK, 235 * BLOCK, 1)
    );
    sim.call("bdev_eci_delete", json!({"name": "a", "force": true}))
        .unwrap();
    assert!(sim.stats().caches[0].parked.is_empty());
}

#[test]
fn a_bad_clean_block_is_read_from_the_hdd() {
    let mut sim = running(&["a"]);
    put(&mut sim, "a", 0, BLOCK, 1);
    drain(&mut sim, "a").unwrap();
    let slot = slot_of(&sim, 0, 1);
    sim.disk("ssd").poke(slot, &[0xff]);
    expect(&mut sim, "a", 0, BLOCK, 1);
    assert_eq!(sim.volume("a").checksum_errors, 1);
}

#[test]
fn a_bad_dirty_block_is_an_error_until_each_sector_is_overwritten() {
    let mut sim = running(&["a"]);
    put_flushed(&mut sim, "a", 0, 2 * BLOCK, 1);
    // A sound block in the wrong place is damage too.
    let slot = slot_of(&sim, 0, 1);
    sim.disk("ssd").poke(slot, &pattern(BLOCK, BLOCK, 1));
    assert_eq!(sim.read("a", 0..BLOCK), Err(IoError::Failed));
    put_flushed(&mut sim, "a", 0, 1024, 2);
    assert_eq!(sim.volume("a").lost_sectors, 6);
    sim.cut_power();
    assert!(inspect(&sim, true).unwrap().damage[0].contains("sectors 2-7"));
    boot(&mut sim, &["a"]);
    expect(&mut sim, "a", 0, 1024, 2);
    assert_eq!(sim.read("a", 1024..1536), Err(IoError::Failed));
    put(&mut sim, "a", 1024, 3072, 2);
    expect(&mut sim, "a", 0, BLOCK, 2);
    assert_eq!(sim.volume("a").lost_sectors, 0);
}

#[test]
fn a_guest_that_scribbles_on_its_own_reads_causes_no_damage() {
    let mut sim = running(&["a"]);
    put(&mut sim, "a", 0, 2 * BLOCK, 1);
    let reads = sim.disk("ssd").reads;
    for nth in 0..400 {
        expect(&mut sim, "a", 0, (1 + nth % 2) * BLOCK, 1);
    }
    assert!(sim.disk("ssd").reads - reads > 400, "no read was retried");
    let volume = sim.volume("a");
    assert_eq!((volume.checksum_errors, volume.read_hit_blocks), (0, 600));
}

/// spdk/spdk#3598.
#[test]
fn write_back_is_refused_where_a_flush_cannot_reach_the_medium() {
    for device in ["ssd", "a-disk"] {
        let mut sim = machine(1, 8 * MIB);
        sim.disk(device).flushable = false;
        open(&mut sim, json!({})).unwrap();
        assert_says(
            create(&mut sim, "a", json!({"policy": "wb"})),
            RpcError::INVALID,
            &[device, "cannot be flushed"],
        );
        create(&mut sim, "a", json!({})).unwrap();
        put(&mut sim, "a", 0, BLOCK, 1);
        assert!(disk_has(&sim, "a", 0, BLOCK, 1));
        assert_says(
            sim.call("bdev_eci_set", json!({"name": "a", "policy": "wb"})),
            RpcError::INVALID,
            &[device],
        );
    }
}

/// spdk/spdk#3897.
#[test]
fn a_drain_ends_on_a_disk_that_has_no_flush() {
    let mut sim = machine(1, 8 * MIB);
    sim.disk("a-disk").volatile = false;
    boot(&mut sim, &["a"]);
    put(&mut sim, "a", 0, MIB, 1);
    assert_eq!(sim.volume("a").dirty_bytes, MIB);
    drain(&mut sim, "a").unwrap();
    assert!(disk_has(&sim, "a", 0, MIB, 1));
}
