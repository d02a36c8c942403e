//! The simulator's own bookkeeping.

use eci_trace::simulate::{Config, Error, Pacing, Scheme};

use crate::loads::*;

#[test]
fn counts_a_worked_example() {
    // Two blocks of cache. Write 0 and 1; read 1 and 2, which evicts 0; read 2; read 0, evicting 1.
    let mut accesses = [(true, 0, 2), (false, 1, 2), (false, 2, 1), (false, 0, 1)].into_iter();
    let config = Config {
        cache_sizes_bytes: vec![2 * BLOCK_BYTES],
        ..config(Scheme::Static)
    };
    let figures = try_run(&config, &[&load(1, 4, || accesses.next().unwrap())])
        .unwrap()
        .0
        .figures;
    assert_eq!((figures.read_blocks, figures.read_hit_blocks), (4, 2));
    assert_eq!((figures.ssd_write_blocks, figures.hdd_write_blocks), (4, 2));
    expect("mean latency", figures.mean_latency_ms, 2.549..2.551);
    expect(
        "performance per block",
        figures.performance_per_block,
        196.0..196.1,
    );
}

#[test]
fn a_vm_whose_trace_has_ended_holds_nothing_unless_shares_are_fixed() {
    let loads = [
        &load(1, 150, random(false, 0..100, 1)),
        &load(1, 400, random(false, 0..100, 1)),
    ];
    for (scheme, blocks_after) in [(Scheme::Centaur, 0), (Scheme::Static, CACHE_BLOCKS / 2)] {
        let run = try_run(
            &Config {
                pacing: Pacing::Turns(100),
                ..config(scheme)
            },
            &loads,
        )
        .unwrap();
        assert_eq!(run.0.history.len(), 4);
        assert!(run.at(1, 0).blocks > 0);
        assert_eq!(run.at(2, 0).blocks, blocks_after);
    }
}

#[test]
fn a_pause_of_years_takes_a_few_decisions_and_a_long_run_keeps_a_short_history() {
    let read = || random(false, 0..10, 1);
    let paused = load(1, 5, read())
        .then(100_000_000, 0, read())
        .then(1, 5, read());
    assert!(run(Scheme::Adaptive, &[&paused]).0.history.len() < 20);
    let history = run(Scheme::Eci, &[&load(3000, 1, read())]).0.history;
    assert!((256..=512).contains(&history.len()));
    assert!(history[history.len() - 1].time_s > 2990.0);
}

#[test]
fn what_cannot_be_modelled_is_refused() {
    let near = load(1, 1, random(false, 0..1, 1));
    let sized = |bytes| Config {
        cache_sizes_bytes: vec![bytes],
        ..config(Scheme::Shared)
    };
    assert!(matches!(try_run(&sized(4096), &[]), Err(Error::NoTrace)));
    assert!(matches!(
        try_run(&sized(4096), &[&near, &near]),
        Err(Error::CacheTooSmall { .. })
    ));
    assert!(matches!(
        try_run(&sized(u64::MAX), &[&near]),
        Err(Error::CacheTooLarge { .. })
    ));
    let far = load(1, 1, || (true, 1 << 45, 1));
    assert!(matches!(
        try_run(&sized(4096), &[&far]),
        Err(Error::DiskTooLarge { .. })
    ));
}
