//! Follows one VM for `adaptive`: feeds its shadows, and keeps its request rate and latencies.

use std::ops::Range;

use super::estimate::Candidate;
use super::evidence::{Evidence, Tally, class_of};
use super::shadow::{Context, LANES, Level, PLAIN_LANE, Shadows, level_of};
use crate::plan::VmFeedback;
use crate::policy::Policy;
use crate::streams::{Run, Streams};
use crate::tracker::Touch;

/// The weight of the latest interval in a falling request rate. A rising one counts at once.
const RATE_GAIN: f64 = 0.2;
const LATENCY_GAIN: f64 = 0.3;
/// A new VM admits everything until a decision finds that it has made this many requests...
const TRIAL_REQUESTS: f64 = 1000.0;
/// ...and once they come to this much, that decision does not wait for the interval to end.
const TRIAL_BYTES: u64 = 128 << 20;

/// What every profile needs to know of the cache.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Frame {
    pub capacity_blocks: u64,
    pub block_bytes: u32,
    pub cutoff_bytes: u64,
}

/// A request on its way through the shadows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pending {
    is_write: bool,
    len_bytes: u64,
    is_stream: bool,
    blocks: u64,
    /// Whether read-ahead would have fetched it already, and if not, how far it would read on.
    covered: bool,
    ahead_blocks: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Profile {
    streams: Streams,
    /// For each run, the block up to which read-ahead would have fetched.
    fetched_to: [u64; Streams::COUNT],
    shadows: Shadows,
    /// Of the read in hand: the accesses that its sampled blocks stand for, and for each lane the
    /// least level that has them all.
    sampled_blocks: u64,
    hit_levels: [Level; LANES],
    tally: Tally,
    requested_bytes: u64,
    pub(super) evidence: Evidence,
    pub(super) requests_per_s: f64,
    pub(super) ssd_latency_us: Option<f64>,
    pub(super) hdd_latency_us: Option<f64>,
    /// The policy in force, once there was evidence to choose one by.
    pub(super) incumbent: Option<Candidate>,
}

impl Profile {
    #[inline]
    pub fn begin(
        &mut self,
        frame: &Frame,
        is_write: bool,
        offset_bytes: u64,
        len_bytes: u64,
        blocks: &Range<u64>,
    ) -> Pending {
        let run = self.streams.observe(is_write, offset_bytes, len_bytes);
        let mut pending = Pending {
            is_write,
            len_bytes,
            is_stream: Policy::is_stream(frame.cutoff_bytes, run.before_bytes),
            blocks: blocks.end - blocks.start,
            covered: false,
            ahead_blocks: 0,
        };
        self.requested_bytes = self.requested_bytes.saturating_add(len_bytes);
        let totals = &mut self.tally.totals;
        totals.requests += 1.0;
        match (is_write, pending.is_stream) {
            (true, true) => {}
            (true, false) => {
                totals.writes[class_of(len_bytes)] += 1.0;
                totals.write_blocks[class_of(len_bytes)] += pending.blocks as f64;
            }
            (false, true) => totals.reads += 1.0,
            (false, false) => {
                totals.reads += 1.0;
                self.read_ahead(frame, run, blocks.end, &mut pending);
            }
        }
        pending
    }

    /// Plays read-ahead as if nothing else were cached.
    #[inline]
    fn read_ahead(&mut self, frame: &Frame, run: Run, end_block: u64, pending: &mut Pending) {
        if run.before_bytes == 0 {
            return;
        }
        let fetched_to = &mut self.fetched_to[usize::from(run.index)];
        if !run.is_new && end_block <= *fetched_to {
            pending.covered = true;
        } else {
            pending.ahead_blocks = run
                .read_ahead_bytes(pending.len_bytes)
                .div_ceil(frame.block_bytes.into());
            *fetched_to = end_block.saturating_add(pending.ahead_blocks);
        }
    }

    /// Plays one of the request's blocks that the tracker follows.
    #[inline]
    pub fn touch(&mut self, frame: &Frame, pending: &Pending, touch: Touch, shift: u32) {
        let top = level_of(frame.capacity_blocks);
        let context = Context {
            len_bytes: pending.len_bytes,
            is_stream: pending.is_stream,
            shift,
            top,
        };
        if pending.is_write {
            return self.shadows.write(touch, context);
        }
        self.sampled_blocks += 1 << shift;
        self.shadows.read(touch, context, |lane, hit, fill| {
            self.hit_levels[lane] = self.hit_levels[lane].max(hit);
            self.tally.fill(lane, fill, hit, (1u64 << shift) as f64);
        });
    }

    #[inline]
    pub fn finish(&mut self, pending: &Pending, partition_blocks: u64) {
        if self.sampled_blocks == 0 {
            return;
        }
        let reads = std::mem::take(&mut self.sampled_blocks) as f64 / pending.blocks as f64;
        let hit_levels = std::mem::take(&mut self.hit_levels);
        for (lane, &level) in hit_levels.iter().enumerate() {
            self.tally.hit(lane, level, reads);
        }
        self.tally.samples += 1;
        let totals = &mut self.tally.totals;
        totals.sampled_reads += reads;
        if hit_levels[PLAIN_LANE] > level_of(partition_blocks) {
            let class = class_of(pending.len_bytes);
            totals.ahead_blocks[class] += reads * pending.ahead_blocks as f64;
            if pending.covered {
                totals.covered_reads[class] += reads;
                totals.covered_blocks[class] += reads * pending.blocks as f64;
            }
        }
    }

    /// The tracker has dropped the block that had this slot.
    pub fn forget(&mut self, slot: usize) {
        self.shadows.forget(slot);
    }

    #[inline]
    pub fn is_on_trial(&self) -> bool {
        self.evidence.lifetime_requests < TRIAL_REQUESTS
    }

    /// Whether the VM is on trial, and has shown enough to be judged.
    #[inline]
    pub fn is_ripe(&self) -> bool {
        self.is_on_trial()
            && self.tally.totals.requests >= TRIAL_REQUESTS
            && self.requested_bytes >= TRIAL_BYTES
    }

    /// Adds what was seen since the last call to the evidence. `rate` is in requests a second.
    pub fn sum_up(&mut self, rate: f64, shift: u32) {
        self.evidence.populations = self
            .shadows
            .populations()
            .map(|blocks| u64::from(blocks) << shift);
        self.requests_per_s =
            rate.max(self.requests_per_s + RATE_GAIN * (rate - self.requests_per_s));
        self.evidence.absorb(&mut self.tally);
    }

    pub fn measure(&mut self, feedback: &VmFeedback) {
        let smooth = |mean: &mut Option<f64>, sample: Option<f64>| {
            if let Some(sample) = sample.filter(|us| us.is_finite() && *us > 0.0) {
                *mean = Some(mean.map_or(sample, |mean| mean + LATENCY_GAIN * (sample - mean)));
            }
        };
        smooth(&mut self.ssd_latency_us, feedback.ssd_latency_us);
        smooth(&mut self.hdd_latency_us, feedback.hdd_latency_us);
    }

    pub fn memory_bytes(&self) -> usize {
        self.shadows.memory_bytes() + self.tally.memory_bytes() + self.evidence.memory_bytes()
    }
}
