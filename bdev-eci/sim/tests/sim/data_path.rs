//! What each policy sends to each device.

use std::time::Duration;

use eci_engine::host::{IoError, Op};
use eci_sim::Sim;
use serde_json::json;

use crate::rig::*;

#[test]
fn each_policy_writes_where_it_should() {
    // Whether the HDD gets the write at once, and the SSD the write and a read's fill.
    for (policy, hdd, write, fill) in [
        ("wb", false, true, true),
        ("wt", true, true, true),
        ("ro", true, false, true),
        ("bypass", true, false, false),
    ] {
        let mut sim = machine(1, 8 * MIB);
        open(&mut sim, json!({})).unwrap();
        create(&mut sim, "a", json!({"policy": policy})).unwrap();
        put(&mut sim, "a", 0, BLOCK, 1);
        expect(&mut sim, "a", MIB, BLOCK, 0);
        sim.run_for(Duration::from_millis(20));
        let written = sim.volume("a").ssd_written;
        assert_eq!(
            (
                disk_has(&sim, "a", 0, BLOCK, 1),
                written.guest_write == BLOCK,
                written.read_fill == BLOCK
            ),
            (hdd, write, fill),
            "{policy}"
        );
        expect(&mut sim, "a", 0, BLOCK, 1);
        assert_eq!(
            sim.volume("a").read_hit_blocks,
            u64::from(write),
            "{policy}"
        );
    }
}

/// Open-CAS/open-cas-linux#1169.
#[test]
fn partial_blocks_work_for_every_block_size_and_pair_of_sector_sizes() {
    for block_bytes in [4096, 8192, 16384, 32768, 65536] {
        for (ssd_sector, hdd_sector) in [(512, 512), (512, 4096), (4096, 512), (4096, 4096)] {
            let mut sim = machine(1, 8 * MIB);
            sim.disk("ssd").sector_bytes = ssd_sector;
            sim.disk("a-disk").sector_bytes = hdd_sector;
            sim.write_behind_its_back("a-disk", 0, &pattern(0, 128 * KIB, 1));
            open(&mut sim, json!({"block_size": block_bytes})).unwrap();
            create(&mut sim, "a", json!({})).unwrap();
            let reads = sim.disk("a-disk").reads;
            put(&mut sim, "a", 512, 512, 2);
            put_flushed(&mut sim, "a", 1536, 64 * KIB, 3);
            assert_eq!(
                sim.disk("a-disk").reads,
                reads,
                "a partial write waited for the HDD"
            );
            sim.cut_power();
            boot(&mut sim, &["a"]);
            drain(&mut sim, "a").unwrap();
            for (offset, len, stamp) in [
                (0, 512, 1),
                (512, 512, 2),
                (1024, 512, 1),
                (1536, 64 * KIB, 3),
                (1536 + 64 * KIB, 8 * KIB, 1),
            ] {
                expect(&mut sim, "a", offset, len, stamp);
                assert!(disk_has(&sim, "a", offset, len, stamp));
            }
        }
    }
}

#[test]
fn requests_outside_the_rules_fail_alone() {
    let mut sim = running(&["a"]);
    create(&mut sim, "b", json!({"readonly": true})).unwrap();
    for (vm, op, bytes) in [
        ("a", Op::Read, 100..612),
        ("a", Op::Read, DISK_BYTES - 512..DISK_BYTES + 512),
        ("a", Op::Discard, 512..u64::MAX - 511),
        ("a", Op::WriteZeroes, u64::MAX - 511..u64::MAX),
        ("b", Op::Discard, 0..BLOCK),
    ] {
        let ticket = sim.submit(vm, op, bytes, Vec::new(), false);
        assert_eq!(sim.wait(&ticket), Err(IoError::Invalid));
    }
    assert_eq!(sim.write("b", 0, &[1; 512]), Err(IoError::Invalid));
    expect(&mut sim, "a", DISK_BYTES - 512, 512, 0);
    assert_eq!(sim.volume("a").requests.read.errors, 2);
}

#[test]
fn write_back_merges_blocks_that_were_written_in_any_order() {
    let mut sim = running(&["a"]);
    let mut blocks: Vec<u64> = (0..512).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    blocks
        .iter()
        .for_each(|block| put(&mut sim, "a", block * BLOCK, BLOCK, 1));
    drain(&mut sim, "a").unwrap();
    assert!(disk_has(&sim, "a", 0, 2 * MIB, 1));
    assert_eq!(sim.disk("a-disk").writes, 4);
}

fn random_block(rng: &mut fastrand::Rng, blocks: std::ops::Range<u64>) -> u64 {
    rng.u64(blocks) * BLOCK
}

/// Open-CAS/open-cas-linux#596.
#[test]
fn dirty_data_has_a_bounded_age_and_share_under_load_that_never_pauses() {
    let mut sim = machine(1, 8 * MIB);
    open(&mut sim, json!({"dirty_age_max_ms": 2000})).unwrap();
    create(&mut sim, "a", json!({})).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    put(&mut sim, "a", 15 * MIB, BLOCK, 1);
    let (mut stamp, end) = (1, sim.now() + Duration::from_secs(4));
    while sim.now() < end {
        stamp += 1;
        put(&mut sim, "a", random_block(&mut rng, 0..64), BLOCK, stamp);
        // Misses keep the HDD busy, and the old block stays the most recently used.
        expect(&mut sim, "a", random_block(&mut rng, 64..3000), BLOCK, 0);
        expect(&mut sim, "a", 15 * MIB, BLOCK, 1);
    }
    assert!(disk_has(&sim, "a", 15 * MIB, BLOCK, 1));

    for stamp in 0..6000 {
        put(&mut sim, "a", random_block(&mut rng, 0..4000), BLOCK, stamp);
        if stamp % 100 == 0 {
            let volume = sim.volume("a");
            assert!(
                volume.dirty_bytes <= volume.partition_bytes * 3 / 4 + BLOCK
                    && volume.dirty_age_ms < 4000,
                "{volume:?}"
            );
        }
    }
}

#[test]
fn write_back_yields_to_a_guest_that_reads() {
    let cleaned_bytes = |reading: bool| {
        let mut sim = machine(1, 32 * MIB);
        boot(&mut sim, &["a"]);
        (0..1000).for_each(|nth| put(&mut sim, "a", nth * 2 * BLOCK, BLOCK, 1));
        sim.call("bdev_eci_set", json!({"name": "a", "policy": "bypass"}))
            .unwrap();
        let end = sim.now() + Duration::from_secs(1);
        while reading && sim.now() < end {
            expect(&mut sim, "a", 12 * MIB, BLOCK, 0);
        }
        sim.run_for(end.saturating_sub(sim.now()));
        sim.volume("a").cleaned_bytes
    };
    let (busy, idle) = (cleaned_bytes(true), cleaned_bytes(false));
    assert!(
        busy > 0 && busy < idle / 4 && idle == 1000 * BLOCK,
        "{busy} against {idle}"
    );
}

#[test]
fn a_slot_that_changes_hands_shows_nothing_of_its_last_owner() {
    let mut sim = running(&["a"]);
    (0..8).for_each(|nth| put(&mut sim, "a", nth * MIB, MIB, 1));
    create(&mut sim, "b", json!({})).unwrap();
    sim.run_for(Duration::from_secs(2));
    let (a, b) = (sim.volume("a"), sim.volume("b"));
    assert!(b.partition_bytes > 3 * MIB && a.partition_bytes.abs_diff(b.partition_bytes) <= BLOCK);
    for offset in (0..256).map(|block| block * BLOCK) {
        put(&mut sim, "b", offset, 512, 2);
        expect(&mut sim, "b", offset + 512, BLOCK - 512, 0);
    }
    expect(&mut sim, "a", 0, 8 * MIB, 1);
}

/// SSD bytes for each guest byte, over first writes of 4 KiB.
fn amplification(sector_bytes: u32, flush_every: u64) -> f64 {
    let mut sim: Sim = machine(1, 64 * MIB);
    sim.disk("ssd").sector_bytes = sector_bytes;
    boot(&mut sim, &["a"]);
    for block in 1..4096 {
        put(&mut sim, "a", block * BLOCK, BLOCK, 1);
        if block % flush_every == 0 {
            sim.flush("a").unwrap();
        }
    }
    sim.flush("a").unwrap();
    sim.volume("a").ssd_written_bytes as f64 / (4095 * BLOCK) as f64
}

#[test]
fn metadata_adds_little_to_the_ssds_writes() {
    for sector_bytes in [512, 4096] {
        assert!(amplification(sector_bytes, u64::MAX) <= 1.02);
        let flushed = amplification(sector_bytes, 32);
        assert!(flushed <= 1.10, "{flushed} with sectors of {sector_bytes}");
    }
}
