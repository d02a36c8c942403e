//! Divides the cache: first by what each VM gains from space, then what is left over.

use super::bidder::{Bidder, Price};
use super::estimate::{Candidate, Outcome};
use super::shadow::{Level, blocks_at, level_of};
use crate::partition::{Claim, Offer, best_sizes, share_out};

/// To take space from its holder, a VM must gain this share more from it. This stops flapping.
const INCUMBENT_BONUS: f64 = 0.25;
/// A VM asks for space only at a gain of this many misses a request for the whole cache, or more.
const RENT: f64 = 0.005;
/// Space is taken from a VM only while its hit ratio stays within this of what its fair share
/// would give it, and is given back once that falls twice as far.
const ISOLATION_SLACK: f64 = 0.01;
/// What a new or waking VM gets even if others would gain from it: this part of its fair share.
const WELCOME_DIVISOR: u64 = 8;
/// Room to grow in, as a part of what a VM needs, if it is to be had for nothing.
const HEADROOM_DIVISOR: u64 = 8;

/// A change of up to this part of a partition may be noise in the estimates.
const TRIM_DIVISOR: u64 = 8;
/// A plan of such changes alone moves at most this part of the cache.
const TRIM_STEP_DIVISOR: u64 = 128;

pub(super) struct Size {
    pub blocks: u64,
    /// The part that the VM gains from, or that it is entitled to.
    pub needed_blocks: u64,
    /// The size that it would ask for if it were alone.
    pub wanted_blocks: u64,
}

pub(super) fn sizes(capacity_blocks: u64, bidders: &[Bidder], price: Price) -> Vec<Size> {
    // Raises sizes towards goals, by weight, as far as the cache goes.
    let raise = |sizes: Vec<u64>, goal: &dyn Fn(usize, &Bidder) -> u64| {
        let claims = bidders
            .iter()
            .zip(sizes)
            .enumerate()
            .map(|(at, (bidder, min))| Claim {
                min,
                max: goal(at, bidder).clamp(min, bidder.claim.max),
                weight: bidder.claim.weight,
            });
        share_out(capacity_blocks, &claims.collect::<Vec<_>>())
    };
    let if_active = |_, bidder: &Bidder| if bidder.vm.is_idle() { 0 } else { u64::MAX };
    let fair = raise(
        bidders.iter().map(|bidder| bidder.claim.min).collect(),
        &if_active,
    );

    let offers: Vec<_> = bidders
        .iter()
        .zip(&fair)
        .map(|(bidder, &fair)| offers(capacity_blocks, bidder, fair, price))
        .collect();
    let needs = best_sizes(capacity_blocks, &offers);

    // Nobody is known to gain from the rest, so it goes where it is likeliest to be of use.
    let mut sizes = raise(needs.clone(), &|_, bidder| {
        if bidder.vm.is_new {
            bidder.vm.warm_blocks
        } else {
            0
        }
    });
    sizes = raise(sizes, &|at, bidder| match bidder.vm.is_new {
        true => fair[at],
        false => needs[at] + needs[at] / HEADROOM_DIVISOR,
    });
    sizes = raise(sizes, &|at, bidder| {
        if_active(at, bidder).min(bidder.vm.blocks)
    });
    sizes = raise(sizes, &|_, bidder| bidder.vm.blocks);
    sizes = raise(sizes, &if_active);
    damp(capacity_blocks, bidders, &mut sizes);

    let size = |((blocks, needed_blocks), offers): ((u64, u64), &Vec<Offer>)| Size {
        blocks,
        needed_blocks,
        wanted_blocks: offers.last().map_or(0, |offer| offer.blocks),
    };
    sizes
        .into_iter()
        .zip(needs)
        .zip(&offers)
        .map(size)
        .collect()
}

/// Goes only part of the way to `sizes` if they are close to those in force. Noise then cancels
/// out over the next plans, and a real drift still arrives.
fn damp(capacity_blocks: u64, bidders: &[Bidder], sizes: &mut [u64]) {
    let held = || bidders.iter().map(|bidder| bidder.vm.blocks);
    let is_trim = |(bidder, &blocks): (&Bidder, &u64)| {
        let held = bidder.vm.blocks;
        !bidder.vm.is_new
            && (bidder.claim.min..=bidder.claim.max).contains(&held)
            && blocks.abs_diff(held) <= held / TRIM_DIVISOR
    };
    let moved: u64 = (sizes.iter().zip(held()))
        .map(|(blocks, held)| blocks.saturating_sub(held))
        .sum();
    let step = capacity_blocks / TRIM_STEP_DIVISOR;
    if moved > step
        && held().sum::<u64>() <= capacity_blocks
        && bidders.iter().zip(&*sizes).all(is_trim)
    {
        for (blocks, held) in sizes.iter_mut().zip(held()) {
            // Rounded down, so that the sum stays within the cache.
            let change = (i128::from(*blocks) - i128::from(held)) * i128::from(step);
            *blocks = (i128::from(held) + change.div_euclid(moved.into())) as u64;
        }
    }
}

/// A VM's least size, then each larger one that it would gain from.
fn offers(capacity_blocks: u64, bidder: &Bidder, fair_blocks: u64, price: Price) -> Vec<Offer> {
    let vm = bidder.vm;
    if vm.is_idle() {
        return vec![Offer {
            blocks: bidder.claim.min,
            gain: 0.0,
        }];
    }
    let (shortlist, price) = (bidder.shortlist(price), bidder.price(price));
    let least_blocks = bidder.claim.min.max(if vm.is_new {
        fair_blocks / WELCOME_DIVISOR
    } else {
        0
    });
    let curve = curve(bidder, least_blocks, |level| {
        bidder
            .estimator
            .best(level, price, &shortlist, None)
            .1
            .cost(price)
    });
    let cost_at = |blocks: u64| {
        curve[curve
            .partition_point(|point| point.0 <= blocks)
            .saturating_sub(1)]
        .1
    };

    let (fair_cost, held_cost) = (cost_at(fair_blocks), cost_at(vm.blocks));
    let slack = ISOLATION_SLACK * bidder.estimator.read_share;
    let tolerable = (fair_cost + slack).max(if held_cost <= fair_cost + 2.0 * slack {
        held_cost
    } else {
        0.0
    });
    let mut offers: Vec<Offer> = Vec::new();
    let mut best = f64::NEG_INFINITY;
    for &(blocks, cost) in curve.iter().filter(|point| point.1 <= tolerable) {
        let gain = -cost - RENT * blocks as f64 / capacity_blocks.max(1) as f64;
        if gain > best {
            best = gain;
            offers.push(Offer {
                blocks,
                gain: bidder.stake() * (gain - INCUMBENT_BONUS * cost.max(held_cost)),
            });
        }
    }
    offers
}

/// The cost at the least size, then at each allowed size where it falls to a new low.
fn curve(bidder: &Bidder, least_blocks: u64, cost: impl Fn(Level) -> f64) -> Vec<(u64, f64)> {
    let mut curve = vec![(least_blocks, cost(level_of(least_blocks)))];
    let allowed =
        |level: &Level| (least_blocks + 1..=bidder.claim.max).contains(&blocks_at(*level));
    for level in bidder.rises().filter(allowed) {
        let cost = cost(level);
        if cost < curve[curve.len() - 1].1 {
            curve.push((blocks_at(level), cost));
        }
    }
    curve
}

/// What each VM would get from plain write-back LRU, with the best division for that.
pub(super) fn plain_outcomes(capacity_blocks: u64, bidders: &[Bidder]) -> Vec<Outcome> {
    let outcome = |bidder: &Bidder, level| {
        bidder
            .estimator
            .outcome(level, bidder.forced.unwrap_or(Candidate::PLAIN))
    };
    let offers = bidders.iter().map(|bidder| {
        let curve = curve(bidder, bidder.claim.min, |level| {
            bidder.waiting_ms(outcome(bidder, level))
        });
        curve
            .into_iter()
            .map(|(blocks, ms)| Offer { blocks, gain: -ms })
            .collect()
    });
    let sizes = best_sizes(capacity_blocks, &offers.collect::<Vec<_>>());
    bidders
        .iter()
        .zip(sizes)
        .map(|(bidder, blocks)| outcome(bidder, level_of(blocks)))
        .collect()
}
