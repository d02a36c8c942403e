//! The price on SSD writes when no budget binds.
//!
//! No fixed price suits every load: one that halves the writes of a file server for nothing would
//! send all of a database's long writes to the HDD. So the price is chosen from a ladder, to match
//! the latency of plain write-back with half of its writes, or to come as near to that as it can.

use super::bidder::{Bidder, Price};
use super::estimate::Outcome;
use super::sizing::plain_outcomes;

/// At the top of the ladder, writing this much to the SSD must save one miss.
const TOP_BYTES_PER_MISS: f64 = 65_536.0;
const RUNG_FACTOR: f64 = 0.75;
const RUNGS: usize = 17;
/// The goals, as shares of what plain write-back would give.
const LATENCY_GOAL: f64 = 1.0;
const WRITES_GOAL: f64 = 0.5;
/// What a point of writes is worth in points of latency, over its goal and under it.
const WRITES_OVER_WORTH: f64 = 0.5;
const WRITES_UNDER_WORTH: f64 = 0.02;
/// The rung in use stays unless another is better by this much.
const SWITCH_MARGIN: f64 = 0.002;
/// The past weighs at most this many times the latest interval.
const PAST_INTERVALS: f64 = 9.0;

/// Of all VMs together, a second.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    waiting_ms: f64,
    ssd_blocks: f64,
}

impl Load {
    fn of(bidders: &[Bidder], outcomes: impl Iterator<Item = Outcome>) -> Self {
        bidders
            .iter()
            .zip(outcomes)
            .fold(Self::default(), |sum, (bidder, outcome)| Self {
                waiting_ms: sum.waiting_ms + bidder.waiting_ms(outcome),
                ssd_blocks: sum.ssd_blocks
                    + bidder.requests_per_s * (outcome.ssd_blocks() + outcome.catch_up_blocks),
            })
    }

    fn age_and_add(&mut self, kept: f64, new: Self) {
        self.waiting_ms = kept * self.waiting_ms + new.waiting_ms;
        self.ssd_blocks = kept * self.ssd_blocks + new.ssd_blocks;
    }
}

#[derive(Debug, Default)]
pub(super) struct Thrift {
    rung: usize,
    /// Aged sums of what plain write-back, and each rung, would have given.
    plain: Load,
    rungs: [Load; RUNGS],
}

impl Thrift {
    /// The misses that an SSD block write is worth.
    pub fn price(&self, block_bytes: u32) -> f64 {
        price_at(self.rung, block_bytes)
    }

    /// Adds an interval's estimates, and moves to the best rung.
    pub fn review(
        &mut self,
        capacity_blocks: u64,
        block_bytes: u32,
        bidders: &[Bidder],
        sizes: &[u64],
    ) {
        let mut plain = Load::of(
            bidders,
            plain_outcomes(capacity_blocks, bidders).into_iter(),
        );
        if plain.waiting_ms == 0.0 {
            return;
        }
        let loads: [Load; RUNGS] = std::array::from_fn(|rung| {
            let price = Price {
                thrift: price_at(rung, block_bytes),
                budget_ms: 0.0,
            };
            Load::of(
                bidders,
                bidders
                    .iter()
                    .zip(sizes)
                    .map(|(bidder, &blocks)| bidder.choose(blocks, price).1),
            )
        });
        plain.ssd_blocks = plain.ssd_blocks.max(f64::MIN_POSITIVE);
        let kept = (PAST_INTERVALS * plain.waiting_ms / self.plain.waiting_ms).min(1.0);
        self.plain.age_and_add(kept, plain);
        self.rungs
            .iter_mut()
            .zip(loads)
            .for_each(|(sum, load)| sum.age_and_add(kept, load));

        let shortfall = |rung: usize| {
            let latency = self.rungs[rung].waiting_ms / self.plain.waiting_ms;
            let writes = self.rungs[rung].ssd_blocks / self.plain.ssd_blocks;
            let margin = if rung == self.rung {
                0.0
            } else {
                SWITCH_MARGIN
            };
            (latency - LATENCY_GOAL).max(0.0)
                + WRITES_OVER_WORTH * (writes - WRITES_GOAL).max(0.0)
                + WRITES_UNDER_WORTH * writes
                + margin
        };
        self.rung = (0..RUNGS)
            .min_by(|&a, &b| shortfall(a).total_cmp(&shortfall(b)))
            .unwrap_or(0);
    }
}

fn price_at(rung: usize, block_bytes: u32) -> f64 {
    f64::from(block_bytes) / TOP_BYTES_PER_MISS * RUNG_FACTOR.powi(rung as i32)
}
