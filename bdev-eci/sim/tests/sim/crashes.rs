//! Crashes at chosen moments.

use std::time::Duration;

use eci_engine::host::Op;
use eci_engine::rpc::RpcError;
use eci_sim::Sim;
use serde_json::{Value, json};

use crate::rig::*;

/// Runs `scenario` with a power cut after 0, 1, 2... events of what it starts, until that ends
/// first. `start` returns whether it has ended, and `check` gets the last answer to that.
fn cut_at_every_event<D: Fn() -> bool>(
    prepare: impl Fn(u64) -> Sim,
    start: impl Fn(&mut Sim) -> D,
    check: impl Fn(&mut Sim, bool),
) {
    for events in 0.. {
        let mut sim = prepare(events);
        let (is_done, mut left) = (start(&mut sim), events);
        sim.run_until(|_| is_done() || left.checked_sub(1).map(|rest| left = rest).is_none());
        let done = is_done();
        sim.cut_power();
        check(&mut sim, done);
        if done {
            return assert!(events > 3, "there was nothing to interrupt");
        }
    }
}

fn call(method: &'static str, params: Value) -> impl Fn(&mut Sim) -> Box<dyn Fn() -> bool> {
    move |sim| {
        let answer = sim.begin_call(method, params.clone());
        Box::new(move || {
            answer
                .get()
                .inspect(|answer| assert!(answer.is_ok(), "{answer:?}"))
                .is_some()
        })
    }
}

/// `a` has flushed dirty data.
fn used(seed: u64) -> Sim {
    let mut sim = machine(seed, 2 * MIB);
    boot(&mut sim, &["a"]);
    put_flushed(&mut sim, "a", 0, 64 * KIB, 1);
    sim
}

/// Open-CAS/open-cas-linux#253 and Open-CAS/ocf#519: the records of these writes share a page.
#[test]
fn concurrent_writes_and_their_flush_can_be_cut_anywhere() {
    let prepare = |seed| {
        let mut sim = used(seed);
        (0..8).for_each(|block| put(&mut sim, "a", block * BLOCK, BLOCK, 2));
        sim
    };
    let start = |sim: &mut Sim| {
        for offset in (8..16).map(|block| block * BLOCK) {
            sim.submit(
                "a",
                Op::Write,
                offset..offset + BLOCK,
                pattern(offset, BLOCK, 2),
                false,
            );
        }
        let flush = sim.submit("a", Op::Flush, 0..0, Vec::new(), false);
        move || flush.result().is_some()
    };
    cut_at_every_event(prepare, start, |sim, flushed| {
        boot(sim, &["a"]);
        for offset in (0..16).map(|block| block * BLOCK) {
            let data = sim.read("a", offset..offset + BLOCK).unwrap();
            let may_be_old = !flushed || offset >= 8 * BLOCK;
            assert!(
                data == pattern(offset, BLOCK, 2)
                    || (may_be_old && data == pattern(offset, BLOCK, 1))
            );
        }
    });
}

/// Open-CAS/ocf#617.
#[test]
fn an_interrupted_format_keeps_all_of_the_old_cache_or_none() {
    let prepare = |seed| {
        let mut sim = used(seed);
        sim.kill();
        sim.start(1);
        sim
    };
    cut_at_every_event(
        prepare,
        call(
            "bdev_eci_create_cache",
            cache_params(json!({"format": true})),
        ),
        |sim, formatted| {
            open(sim, json!({})).unwrap();
            if sim.stats().caches[0].parked.is_empty() {
                assert_says(
                    create(sim, "a", json!({})),
                    RpcError::REFUSED,
                    &["another SSD"],
                );
                create(sim, "a", json!({"recover": "discard_dirty"})).unwrap();
                expect(sim, "a", 0, 64 * KIB, 0);
            } else {
                assert!(!formatted);
                create(sim, "a", json!({})).unwrap();
                expect(sim, "a", 0, 64 * KIB, 1);
            }
        },
    );
}

#[test]
fn an_interrupted_first_format_starts_again() {
    let prepare = |seed| {
        let mut sim = machine(seed, 2 * MIB);
        sim.start(1);
        sim
    };
    cut_at_every_event(
        prepare,
        call("bdev_eci_create_cache", cache_params(json!({}))),
        |sim, _| {
            boot(sim, &["a"]);
            expect(sim, "a", 0, 64 * KIB, 0);
        },
    );
}

#[test]
fn an_interrupted_delete_loses_nothing() {
    cut_at_every_event(
        used,
        call("bdev_eci_delete", json!({"name": "a"})),
        |sim, deleted| {
            assert!(!deleted || disk_has(sim, "a", 0, 64 * KIB, 1));
            boot(sim, &["a"]);
            expect(sim, "a", 0, 64 * KIB, 1);
        },
    );
}

#[test]
fn an_interrupted_create_never_inherits_a_deleted_volume() {
    let prepare = |seed| {
        let mut sim = used(seed);
        sim.call("bdev_eci_delete", json!({"name": "a"})).unwrap();
        sim
    };
    cut_at_every_event(
        prepare,
        call("bdev_eci_create", volume_params("b", json!({}))),
        |sim, _| {
            boot(sim, &["b", "a"]);
            expect(sim, "b", 0, 64 * KIB, 0);
            expect(sim, "a", 0, 64 * KIB, 1);
        },
    );
}

/// writeboost/dm-writeboost#110.
#[test]
fn zeroing_races_with_fills_and_cleaning_and_then_a_crash() {
    for seed in 0..60 {
        let mut sim = used(seed);
        sim.write_behind_its_back("a-disk", 64 * KIB, &pattern(64 * KIB, 64 * KIB, 1));
        sim.begin_call("bdev_eci_flush", json!({"name": "a"}));
        sim.submit("a", Op::Read, 32 * KIB..128 * KIB, Vec::new(), false);
        sim.run_for(Duration::from_micros(seed * 200));
        let op = [Op::Discard, Op::WriteZeroes][seed as usize % 2];
        let zero = sim.submit("a", op, 512..128 * KIB, Vec::new(), false);
        sim.wait(&zero).unwrap();
        sim.flush("a").unwrap();
        expect(&mut sim, "a", 512, 128 * KIB - 512, 0);
        sim.cut_power();
        open(&mut sim, json!({})).unwrap();
        create(&mut sim, "a", json!({"recover": "keep_dirty"})).unwrap();
        expect(&mut sim, "a", 0, 512, 1);
        expect(&mut sim, "a", 512, 128 * KIB - 512, 0);
    }
}

/// lvmteam/lvm2#141.
#[test]
fn nothing_is_dirty_after_a_crash_under_wt_or_ro() {
    for policy in ["wt", "ro"] {
        let mut sim = machine(1, 8 * MIB);
        open(&mut sim, json!({})).unwrap();
        create(&mut sim, "a", json!({"policy": policy})).unwrap();
        expect(&mut sim, "a", 0, MIB, 0);
        put_flushed(&mut sim, "a", 512, 256 * KIB, 1);
        sim.cut_power();
        assert!(disk_has(&sim, "a", 512, 256 * KIB, 1));
        boot(&mut sim, &["a"]);
        assert_eq!(sim.volume("a").dirty_bytes, 0);
    }
}

#[test]
fn a_guest_that_outlives_the_target_finds_its_unflushed_writes_and_can_flush_them() {
    let mut sim = running(&["a"]);
    put(&mut sim, "a", 512, 64 * KIB, 1);
    sim.call("bdev_eci_set", json!({"name": "a", "policy": "ro"}))
        .unwrap();
    sim.run_for(Duration::from_millis(1));
    put(&mut sim, "a", MIB, BLOCK, 2);
    sim.kill();
    boot(&mut sim, &["a"]);
    sim.flush("a").unwrap();
    sim.cut_power();
    boot(&mut sim, &["a"]);
    expect(&mut sim, "a", 512, 64 * KIB, 1);
    expect(&mut sim, "a", MIB, BLOCK, 2);
}

#[test]
fn more_unflushed_writes_than_the_tail_holds_survive_a_kill() {
    let mut sim = machine(1, 256 * MIB);
    sim.add_disk("a-disk", 96 * MIB, HDD_LATENCY);
    // Commits are slow beside the writes, so the tail fills up.
    sim.disk("ssd").flush_latency_ns = 500_000_000;
    boot(&mut sim, &["a"]);
    (0..96).for_each(|nth| put(&mut sim, "a", nth * MIB, MIB, 1));
    assert_eq!(sim.volume("a").dirty_bytes, 96 * MIB);
    sim.kill();
    boot(&mut sim, &["a"]);
    (0..96).for_each(|nth| expect(&mut sim, "a", nth * MIB, MIB, 1));
}

#[test]
fn the_journal_stays_bounded_under_endless_rewrites() {
    let mut sim = used(1);
    for stamp in 2..1500 {
        put(&mut sim, "a", 0, 64 * KIB, stamp);
    }
    sim.flush("a").unwrap();
    sim.cut_power();
    let records = inspect(&sim, true).unwrap().volumes[0].journal_records;
    assert!(records < 1500, "{records} of 24,000 records are left");
    boot(&mut sim, &["a"]);
    expect(&mut sim, "a", 0, 64 * KIB, 1499);
}

#[test]
fn a_clean_stop_restarts_warm_but_only_once() {
    let mut sim = running(&["a", "b"]);
    put(&mut sim, "a", 0, 64 * KIB, 1);
    expect(&mut sim, "a", MIB, MIB, 0);
    assert_eq!(sim.stop(false).dirty, [("a".to_owned(), 64 * KIB)]);
    boot(&mut sim, &["a", "b"]);
    expect(&mut sim, "a", 0, 64 * KIB, 1);
    expect(&mut sim, "a", MIB, MIB, 0);
    let volume = sim.volume("a");
    assert_eq!((volume.read_hit_blocks, volume.read_blocks), (272, 272));

    sim.call("bdev_eci_set", json!({"name": "a", "policy": "ro"}))
        .unwrap();
    sim.run_for(Duration::from_millis(1));
    put_flushed(&mut sim, "a", MIB, MIB, 2);
    sim.cut_power();
    boot(&mut sim, &["a", "b"]);
    expect(&mut sim, "a", MIB, MIB, 2);
    assert!(sim.stop(true).dirty.is_empty() && disk_has(&sim, "a", 0, 64 * KIB, 1));
}

#[test]
fn a_clean_stop_leaves_one_record_for_each_dirty_block_and_can_be_cut_anywhere() {
    let check = |sim: &mut Sim| {
        boot(sim, &["a"]);
        expect(sim, "a", 0, 20 * BLOCK, 2);
        expect(sim, "a", 20 * BLOCK, 280 * BLOCK, 1);
    };
    for events in 0.. {
        let mut sim = running(&["a"]);
        put(&mut sim, "a", 0, 300 * BLOCK, 1);
        put_flushed(&mut sim, "a", 0, 20 * BLOCK, 2);
        expect(&mut sim, "a", 8 * MIB, 300 * BLOCK, 0);
        let mut seen = 0..;
        let stopped = sim.stop_unless(false, || seen.next() == Some(events));
        sim.cut_power();
        let volume = inspect(&sim, true).unwrap().volumes.remove(0);
        check(&mut sim);
        if stopped.is_some() {
            assert_eq!(
                (volume.journal_records, volume.cached_bytes),
                (300, 600 * BLOCK)
            );
            return assert!(events > 10);
        }
    }
}

/// Open-CAS/open-cas-linux#537.
#[test]
fn a_start_reads_what_is_cached_whatever_the_size_of_the_device() {
    let reads = |ssd_bytes| {
        let mut sim = machine(1, ssd_bytes);
        boot(&mut sim, &["a"]);
        put_flushed(&mut sim, "a", 0, MIB, 1);
        sim.cut_power();
        let before = sim.disk("ssd").reads;
        boot(&mut sim, &["a"]);
        sim.disk("ssd").reads - before
    };
    assert_eq!(reads(8 << 30), reads(256 << 30));
}
