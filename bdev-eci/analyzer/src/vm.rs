//! What the analyzer knows of one VM.

use crate::access::{Classes, blocks_of};
use crate::adaptive::{Frame, Profile};
use crate::paper::History;
use crate::partition::Claim;
use crate::policy::WritePolicy;
use crate::settings::VmSettings;
use crate::tracker::{Bounds, Tracker};

/// A VM with no request for this many intervals is idle: others may take its space.
const IDLE_INTERVALS: u32 = 6;
/// How many times dearer an access is once it misses the processor's cache.
const LARGE_WORK: u64 = 10;

/// How closely every VM is followed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watch {
    pub frame: Frame,
    /// Whether to run `adaptive`'s shadow caches.
    pub shadows: bool,
    pub keeps_history: bool,
    /// Having done this much work for a VM in an interval, sample half as much.
    pub quota: u64,
    /// Up to this size, the trackers of all VMs fit in the processor's cache together.
    pub small_entries: usize,
}

#[derive(Debug)]
pub(crate) struct Vm {
    pub settings: VmSettings,
    /// Its partition in the last plan.
    pub blocks: u64,
    /// What it had in the cache when it joined.
    pub warm_blocks: u64,
    pub classes: Classes,
    pub profile: Profile,
    pub history: History,
    pub tracker: Tracker,
    /// Requests in this interval.
    requests: u64,
    /// Done for it in this interval, in accesses to a small tracker.
    work: u64,
    /// Whole intervals since its last request.
    pub quiet_intervals: u32,
    /// It has not yet had a whole interval since it joined or woke.
    pub is_new: bool,
}

impl Vm {
    pub fn new(settings: VmSettings, held_blocks: u64, bounds: Bounds) -> Self {
        Self {
            settings,
            blocks: held_blocks,
            warm_blocks: held_blocks,
            profile: Profile::default(),
            classes: Classes::default(),
            history: History::default(),
            tracker: Tracker::new(bounds),
            requests: 0,
            work: 0,
            quiet_intervals: 0,
            is_new: true,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.quiet_intervals >= IDLE_INTERVALS
    }

    #[inline]
    pub fn record(&mut self, watch: &Watch, is_write: bool, offset_bytes: u64, len_bytes: u64) {
        self.requests += 1;
        let frame = &watch.frame;
        let mut blocks = blocks_of(offset_bytes, len_bytes, frame.block_bytes);
        let pending = watch.shadows.then(|| {
            self.profile
                .begin(frame, is_write, offset_bytes, len_bytes, &blocks)
        });
        while let Some(run) = self.tracker.next_run(&mut blocks) {
            let is_small = self.tracker.len() <= watch.small_entries;
            self.work += (run.end - run.start) * if is_small { 1 } else { LARGE_WORK };
            let shift = self.tracker.shift();
            for block in run {
                let touch = self.tracker.touch(block, is_write);
                self.history.count(touch, is_write, shift);
                if let Some(pending) = &pending {
                    self.profile.touch(frame, pending, touch, shift);
                }
            }
            if self.tracker.is_full() {
                self.tracker.make_room(|slot| self.profile.forget(slot));
            }
            if self.work > watch.quota {
                // Some quota is given back, to find out whether halving was enough.
                self.work = watch.quota - watch.quota / 4;
                self.tracker.sample_less(|slot| self.profile.forget(slot));
            }
        }
        if let Some(pending) = &pending {
            self.profile.finish(pending, self.blocks);
        }
    }

    /// Hands `adaptive` the requests so far of an interval of this length.
    pub fn sum_up(&mut self, interval_s: f64) {
        self.profile
            .sum_up(self.requests as f64 / interval_s, self.tracker.shift());
    }

    pub fn end_interval(&mut self, watch: &Watch, elapsed_s: f64) {
        self.classes += self.history.end_interval(watch.keeps_history);
        self.sum_up(elapsed_s);
        if std::mem::take(&mut self.requests) == 0 {
            self.quiet_intervals = self.quiet_intervals.saturating_add(1);
            return;
        }
        self.is_new = false;
        self.warm_blocks = 0;
        if std::mem::take(&mut self.work) < watch.quota / 4 {
            self.tracker.sample_more();
        }
    }

    /// The sizes that the operator allows, given the minimum for a VM that has none.
    pub fn claim(&self, default_min_blocks: u64) -> Claim {
        let settings = &self.settings;
        let max = match (settings.policy, settings.disk_blocks) {
            (Some(WritePolicy::Bypass), _) => 0,
            (_, 0) => u64::MAX,
            (_, disk_blocks) => disk_blocks,
        }
        .min(settings.max_blocks.unwrap_or(u64::MAX));
        let weight = if settings.weight.is_nan() {
            1.0
        } else {
            settings.weight.clamp(1e-6, 1e6)
        };
        Claim {
            min: settings.min_blocks.unwrap_or(default_min_blocks).min(max),
            max,
            weight,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.tracker.memory_bytes()
            + self.profile.memory_bytes()
            + self.history.memory_bytes()
    }
}
