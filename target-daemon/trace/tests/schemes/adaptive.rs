//! Isolation, steadiness and speed of response.

use eci_trace::simulate::Scheme::{Adaptive, Shared, Static};

use crate::loads::*;

#[test]
fn a_flat_out_neighbour_costs_a_reader_nothing() {
    // The reader needs more than an equal share, and the neighbour arrives once it is warm.
    let reader = load(26, 5000, random(false, 0..11_000, 1));
    let alone = run(Adaptive, &[&reader]).hit_ratio(15..25, 0);
    let later = || load(1, 1, random(false, 0..1, 1)).then(14, 0, random(false, 0..1, 1));
    for (name, neighbour) in [
        (
            "scan",
            later().then(11, 4000, sequential(false, ENDLESS, 16)),
        ),
        (
            "looping scan",
            later().then(11, 4000, sequential(false, 0..40_000, 16)),
        ),
        (
            "random scan",
            later().then(11, 30_000, random(false, ENDLESS, 1)),
        ),
        (
            "rewrite",
            later().then(11, 30_000, random(true, 0..12_000, 1)),
        ),
    ] {
        let loss = |scheme| alone - run(scheme, &[&reader, &neighbour]).hit_ratio(15..25, 0);
        expect(
            &format!("hit ratio lost to a {name}"),
            loss(Adaptive),
            ..0.02,
        );
        expect("  under shared", loss(Shared), 0.3..);
    }
}

#[test]
fn a_busier_reader_cannot_take_a_slow_ones_fair_share() {
    let slow = load(21, 2000, random(false, 0..4000, 1));
    let busy = load(21, 30_000, random(false, 0..30_000, 1));
    let run = run(Adaptive, &[&slow, &busy]);
    expect(
        "the slow reader's hit ratio",
        run.hit_ratio(12..20, 0),
        0.98..,
    );
    assert!(run.at(20, 1).blocks > 11_000);
}

#[test]
fn a_backup_neither_evicts_the_working_set_nor_wears_the_ssd() {
    for is_write in [false, true] {
        let work = load(21, 8000, random(false, 0..8000, 1));
        let backup = load(10, 0, sequential(false, 0..1, 1)).then(
            10,
            800,
            sequential(is_write, ENDLESS, 16),
        );
        let (both, backup_blocks) = (work.beside(backup), 10.0 * 800.0 * 16.0);
        let costs = |scheme| {
            let run = run(scheme, &[&both]);
            let work_hits = run.at(20, 0).read_hit_blocks - run.at(10, 0).read_hit_blocks;
            (
                work_hits as f64 / 80_000.0,
                run.ssd_blocks(10..20, 0) as f64 / backup_blocks,
            )
        };
        let (adaptive, plain) = (costs(Adaptive), costs(Static));
        expect(
            "the working set's hit ratio beside a backup",
            adaptive.0,
            0.98..,
        );
        expect(
            "SSD writes for each block of the backup",
            adaptive.1,
            ..0.06,
        );
        assert!(plain.0 < 0.7 && plain.1 > 1.0, "{plain:?}");
    }
}

#[test]
fn a_steady_load_moves_no_space_and_changes_no_policy() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut skewed = |write_share: f64, span: f64| {
        let mut rng = rng.fork();
        move || {
            (
                rng.f64() < write_share,
                (span * rng.f64().powi(3)) as u64,
                1 << rng.u32(..3),
            )
        }
    };
    let loads = [
        load(61, 3000, random(false, 0..9000, 1)),
        load(61, 3000, random(false, 1..9001, 1)),
        load(61, 3000, skewed(0.3, 40_000.0)),
        load(61, 1000, skewed(0.6, 10_000.0)),
    ];
    let run = run(Adaptive, &loads.each_ref());
    let (mut most_moved, mut policy_changes) = (0, 0);
    for second in 30..60 {
        let pairs = (0..loads.len()).map(|vm| (run.at(second, vm), run.at(second + 1, vm)));
        most_moved = most_moved.max(
            pairs
                .clone()
                .map(|(old, new)| new.blocks.saturating_sub(old.blocks))
                .sum(),
        );
        policy_changes += pairs
            .filter(|(old, new)| old.admission != new.admission)
            .count();
    }
    expect(
        "the most of the cache moved in an interval",
        most_moved as f64 / CACHE_BLOCKS as f64,
        ..0.01,
    );
    expect(
        "policy changes in 120 decisions",
        policy_changes as f64,
        ..=2.0,
    );
}

#[test]
fn space_follows_a_swap_of_loads_within_three_intervals() {
    let reread = |base| random(false, base..base + 12_000, 1);
    let scan = |base| random(false, base..ENDLESS.end, 1);
    let first = load(6, 30_000, reread(0)).then(6, 30_000, scan(1 << 24));
    let second = load(6, 30_000, scan(1 << 25)).then(6, 30_000, reread(0));
    let run = run(Adaptive, &[&first, &second]);
    assert!(run.at(6, 0).blocks >= 12_000);
    assert!(run.at(9, 1).blocks >= 12_000, "{:?}", run.at(9, 1));
    assert!(
        run.at(7, 1).reason.starts_with("load changed"),
        "{:?}",
        run.at(7, 1)
    );
    expect(
        "hit ratio five intervals after a swap",
        run.hit_ratio(10..11, 1),
        0.9..,
    );
}

#[test]
fn a_lone_vm_has_what_it_wrote_or_read_once() {
    for (is_write, blocks) in [(true, 1), (true, 64), (false, 1), (false, 64)] {
        let once = load(2, 1536 / blocks, sequential(is_write, 0..3072, blocks));
        let again = once.then(3, 1000, random(false, 0..3072, 1));
        expect(
            "hit ratio after one pass",
            run(Adaptive, &[&again]).hit_ratio(2..4, 0),
            0.99..,
        );
    }
}

#[test]
fn a_lone_vm_keeps_write_back_for_long_writes() {
    let run = run(Adaptive, &[&load(10, 400, random(true, 0..12_800, 64))]);
    expect(
        "mean latency of 256 KiB writes, ms",
        run.0.figures.mean_latency_ms,
        ..0.11,
    );
}

#[test]
fn read_ahead_is_used_only_where_it_pays() {
    let runs_of = |requests: u64| {
        let (mut starts, mut number, mut start) = (random(false, ENDLESS, 1), 0, 0);
        load(10, 2000, move || {
            start = if number % requests == 0 {
                starts().1
            } else {
                start + 1
            };
            number += 1;
            (false, start, 1)
        })
    };
    expect(
        "hit ratio of long runs",
        run(Adaptive, &[&runs_of(100)]).hit_ratio(2..9, 0),
        0.9..,
    );
    assert_eq!(run(Adaptive, &[&runs_of(2)]).0.figures.read_ahead_blocks, 0);
}
