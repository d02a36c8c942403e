//! Puts a decision into words.

use super::bidder::Bidder;
use super::estimate::{Candidate, Outcome};
use super::shadow::level_of;
use super::sizing::Size;

pub(super) fn explain(
    bidder: &Bidder,
    size: &Size,
    outcome: Outcome,
    block_bytes: u32,
    budget_binds: bool,
) -> String {
    let vm = bidder.vm;
    if vm.is_idle() {
        return "idle: keeps only what no other VM wants".into();
    }
    let amount = |blocks: u64| match blocks as f64 * f64::from(block_bytes) / f64::from(1 << 20) {
        mib if mib < 10_240.0 => format!("{mib:.0} MiB"),
        mib => format!("{:.0} GiB", mib / 1024.0),
    };
    let read_share = bidder.estimator.read_share;
    let hits = || {
        format!(
            "{:.0}% of reads hit",
            100.0 * outcome.read_hits / read_share
        )
    };
    let why_size = if vm.is_new {
        "new or waking: a starting share".into()
    } else if read_share == 0.0 {
        "no reads: holds only spare space".into()
    } else if size.wanted_blocks > size.blocks {
        format!(
            "{}; could use {}, but others gain more",
            hits(),
            amount(size.wanted_blocks)
        )
    } else if size.needed_blocks <= bidder.claim.min {
        format!("{}; more space would not help", hits())
    } else {
        format!("{} with {}", hits(), amount(size.needed_blocks))
    };

    let plain_blocks = bidder
        .estimator
        .outcome(level_of(size.blocks), Candidate::PLAIN)
        .ssd_blocks();
    let saved = 1.0 - outcome.ssd_blocks() / plain_blocks;
    let why_policy = if vm.settings.policy.is_some() {
        "policy set by the operator".into()
    } else if bidder.forced.is_some() {
        "admits all until its load is known".into()
    } else if saved >= 0.005 {
        format!("its filter saves {:.0}% of SSD writes", 100.0 * saved)
    } else {
        "its SSD writes are worth their price".into()
    };

    let phase = if vm.profile.evidence.changed_phase() {
        "load changed: "
    } else {
        ""
    };
    let budget = if budget_binds {
        "; the endurance budget binds"
    } else {
        ""
    };
    format!("{phase}{why_size}; {why_policy}{budget}")
}
