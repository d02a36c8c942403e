//! The endurance budget.

use eci_trace::simulate::Scheme::Adaptive;

use crate::loads::*;

fn run_with_budget(blocks_per_s: u64, loads: &[&Load]) -> Run {
    let mut config = config(Adaptive);
    config.settings.budget_bytes_per_day = Some(blocks_per_s * BLOCK_BYTES * 86_400);
    try_run(&config, loads).unwrap()
}

#[test]
fn overload_spends_the_budget_and_no_more() {
    let small = load(31, 8000, random(true, 0..6000, 1));
    let large = load(31, 600, random(true, 0..64_000, 16));
    let thrashing = load(31, 8000, random(false, 0..30_000, 1));
    for blocks_per_s in [100, 3000] {
        for loads in [&[&small][..], &[&large], &[&small, &large, &thrashing]] {
            let run = run_with_budget(blocks_per_s, loads);
            for seconds in [0..30, 20..30] {
                let written: u64 = (0..loads.len())
                    .map(|vm| run.ssd_blocks(seconds.clone(), vm))
                    .sum();
                let budget = blocks_per_s * seconds.len() as u64;
                expect(
                    "share of the budget written",
                    written as f64 / budget as f64,
                    0.9..1.1,
                );
            }
        }
    }
}

#[test]
fn the_budget_goes_to_the_writes_that_gain_most() {
    let reader = load(31, 4000, random(false, 0..5000, 1));
    let small = load(31, 1000, random(true, 0..6000, 1));
    let large = load(31, 1000, random(true, 0..64_000, 8));
    let run = run_with_budget(3000, &[&reader, &small, &large]);
    expect("the reader's hit ratio", run.hit_ratio(20..30, 0), 0.98..);
    assert_eq!(run.ssd_blocks(20..30, 1), 10_000);
    assert!(run.at(30, 2).reason.contains("budget"));
    assert!(run.0.history[30].write_price_ms > 0.5);
}

#[test]
fn a_budget_that_does_not_bind_costs_no_latency() {
    let reader = load(20, 1000, random(false, 0..3000, 1));
    let bursts = load(10, 500, random(true, 0..6000, 1)).then(2, 8000, random(true, 0..6000, 1));
    let free = run(Adaptive, &[&reader, &bursts]).0.figures;
    // The burst is four times the budget's rate, and is paid from what was saved before it.
    assert_eq!(run_with_budget(2500, &[&reader, &bursts]).0.figures, free);
}
