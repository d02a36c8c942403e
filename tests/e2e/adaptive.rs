//! `adaptive` on the live target: the endurance budget, and what neighbours cost a reader.

use std::time::Instant;

use eci_engine::stats::Stats;
use eci_frontend::{Disk, Request};
use serde_json::json;

use crate::harness::{GIB, KIB, MIB, Target, Variant, wait_for};

on_every_runtime!(
    overload_stays_within_the_budget,
    flat_out_neighbours_cost_a_reader_nothing
);

const BLOCK_BYTES: u64 = 4 * KIB;
/// The decisions that each measurement spans.
const INTERVALS: u64 = 20;

fn read(offset_bytes: u64, len_bytes: u64) -> Request {
    Request::Read {
        offset_bytes,
        len_bytes: len_bytes as u32,
    }
}

fn write(offset_bytes: u64, len_bytes: u64) -> Request {
    Request::Write {
        offset_bytes,
        len_bytes: len_bytes as u32,
    }
}

fn any_block(rng: &mut fastrand::Rng, span_bytes: u64) -> u64 {
    rng.u64(..span_bytes / BLOCK_BYTES) * BLOCK_BYTES
}

/// Sends `count` requests, as many at a time as the queue takes.
fn send(disk: &mut Disk, count: usize, mut next: impl FnMut() -> Request) {
    let queue = disk.queue();
    for _ in 0..count {
        if queue.is_full() {
            queue.kick().unwrap();
            queue.wait().unwrap().check().unwrap();
        }
        queue.submit(next()).unwrap();
    }
    queue.kick().unwrap();
    while queue.in_flight() > 0 {
        queue.wait().unwrap().check().unwrap();
    }
}

/// Repeats `round` until so many more decisions have been made.
fn for_intervals(target: &Target, intervals: u64, mut round: impl FnMut()) -> Stats {
    let end = target.stats().caches[0].decisions + intervals;
    wait_for("decisions", || {
        round();
        let stats = target.stats();
        let decisions = stats.caches[0].decisions;
        if decisions >= end {
            Ok(stats)
        } else {
            Err(format!("{decisions} of {end}"))
        }
    })
}

fn overload_stays_within_the_budget(variant: Variant) {
    const BUDGET_BYTES_PER_S: u64 = 400 * KIB;
    let mut target = Target::new(variant, "cache: {interval: 100ms, device: {size: 64MiB}}")
        .vm("hot", 8 * MIB, "")
        .vm("wide", GIB, "")
        .started();
    let (mut hot, mut wide) = (target.connect("hot"), target.connect("wide"));
    let mut rng = fastrand::Rng::with_seed(1);
    let endurance = json!({"bytes_per_day": BUDGET_BYTES_PER_S * 86_400});
    target.rpc(
        "bdev_eci_set_cache",
        json!({"name": "cache0", "endurance": endurance}),
    );

    // Flushes make metadata a large part of what is written.
    let mut round = || {
        for _ in 0..4 {
            send(&mut hot, 16, || {
                write(any_block(&mut rng, 8 * MIB), BLOCK_BYTES)
            });
            hot.queue().flush().unwrap();
            send(&mut wide, 16, || {
                write(any_block(&mut rng, 64 * MIB), 4 * BLOCK_BYTES)
            });
            send(&mut wide, 16, || {
                read(any_block(&mut rng, 64 * MIB), BLOCK_BYTES)
            });
        }
    };
    let before = for_intervals(&target, INTERVALS / 2, &mut round);
    let start = Instant::now();
    let after = for_intervals(&target, 3 * INTERVALS, &mut round);
    let budget_bytes = BUDGET_BYTES_PER_S as f64 * start.elapsed().as_secs_f64();

    let used = (after.caches[0].ssd_written_bytes - before.caches[0].ssd_written_bytes) as f64
        / budget_bytes;
    let offered = |stats: &Stats| {
        stats
            .volumes
            .iter()
            .map(|volume| volume.requests.write.bytes)
            .sum::<u64>()
    };
    let overload = (offered(&after) - offered(&before)) as f64 / budget_bytes;
    println!("guests wrote {overload:.1} times the budget, and the SSD took {used:.3} of it");
    assert!(
        overload > 1.5,
        "the load was only {overload} times the budget"
    );
    assert!(used < 1.1, "{used} of the budget was written");
    assert!(used > 0.5, "only {used} of the budget was put to use");
    assert!(
        after
            .volumes
            .iter()
            .all(|volume| volume.reason.contains("budget")),
        "{after:#?}"
    );
    target.stop();
}

fn flat_out_neighbours_cost_a_reader_nothing(variant: Variant) {
    // Twice an equal share.
    const WORKING_BYTES: u64 = 32 * MIB;
    let mut target = Target::new(variant, "cache: {interval: 200ms, device: {size: 64MiB}}")
        .vm("reader", GIB, "")
        .vm("scanner", 1024 * GIB, "")
        .vm("rewriter", 48 * MIB, "")
        .started();
    let [mut reader, mut scanner, mut rewriter] =
        ["reader", "scanner", "rewriter"].map(|vm| target.connect(vm));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut reread = || {
        send(&mut reader, 1024, || {
            read(any_block(&mut rng, WORKING_BYTES), BLOCK_BYTES)
        })
    };
    wait_for("the reader to be warm", || {
        reread();
        let volume = target.volume("reader");
        if volume.hit_ratio > 0.999 {
            Ok(())
        } else {
            Err(format!("{volume:#?}"))
        }
    });

    let before = target.volume("reader");
    let (mut rng, mut scanned_bytes) = (fastrand::Rng::with_seed(2), 0);
    let last = for_intervals(&target, INTERVALS, || {
        reread();
        send(&mut scanner, 256, || {
            scanned_bytes += 64 * KIB;
            read(scanned_bytes, 64 * KIB)
        });
        send(&mut rewriter, 2048, || {
            write(any_block(&mut rng, 48 * MIB), BLOCK_BYTES)
        });
    });
    let after = target.volume("reader");
    let hit_ratio = (after.read_hit_blocks - before.read_hit_blocks) as f64
        / (after.read_blocks - before.read_blocks) as f64;
    println!(
        "beside a scan of {} MiB the reader's hit ratio was {hit_ratio:.4}",
        scanned_bytes / MIB
    );
    assert!(hit_ratio > 0.98, "{hit_ratio}: {last:#?}");
    target.stop();
}
