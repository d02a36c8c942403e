//! The three loads in the paper's appendix on which its scheme fails. Each phase is one interval.

use eci_trace::simulate::Scheme::{Adaptive, Eci};

use crate::loads::*;

/// Compares the hit ratios in one interval.
#[track_caller]
fn adaptive_succeeds_where_eci_fails(case: &str, load: Load, second: usize) {
    let load = load.then(1, 1, random(false, 0..1, 1));
    let hit_ratio = |scheme| run(scheme, &[&load]).hit_ratio(second..second + 1, 0);
    expect(&format!("{case}, eci"), hit_ratio(Eci), ..0.4);
    expect(&format!("{case}, adaptive"), hit_ratio(Adaptive), 0.95..);
}

/// Sequential reads show no reuse, so the VM has no space when it reads the same blocks again.
#[test]
fn sequential_then_random() {
    let load =
        load(1, 4000, sequential(false, 0..4000, 1)).then(1, 4000, random(false, 0..4000, 1));
    adaptive_succeeds_where_eci_fails("sequential, then random", load, 1);
}

/// Sequential writes flush the working set before it is read again.
#[test]
fn random_then_sequential() {
    let load = load(1, 30_000, random(false, 0..6000, 1))
        .then(1, 2000, sequential(true, ENDLESS, 16))
        .then(1, 3000, random(false, 0..6000, 1));
    adaptive_succeeds_where_eci_fails("random, then sequential", load, 2);
}

/// A run is repeated, so it gets space; another run fills that; then the first comes back.
#[test]
fn semi_sequential() {
    let first = || sequential(false, 0..4000, 4);
    let load = load(2, 1000, first())
        .then(1, 1000, sequential(false, ENDLESS, 4))
        .then(1, 1000, first());
    adaptive_succeeds_where_eci_fails("semi-sequential", load, 3);
}
