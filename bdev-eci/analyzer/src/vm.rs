//! What the analyzer knows of one VM.

use std::ops::Range;

use crate::access::Classes;
use crate::paper::History;
use crate::partition::Claim;
use crate::policy::WritePolicy;
use crate::settings::VmSettings;
use crate::tracker::{Bounds, Tracker};

/// A VM with no request for this many intervals is idle: others may take its space.
const IDLE_INTERVALS: u32 = 6;

#[derive(Debug)]
pub(crate) struct Vm {
    pub settings: VmSettings,
    /// Its partition in the last plan.
    pub blocks: u64,
    pub classes: Classes,
    pub history: History,
    pub tracker: Tracker,
    /// Requests in this interval.
    pub requests: u64,
    /// Block accesses that were followed in this interval.
    pub followed: u64,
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
            classes: Classes::default(),
            history: History::default(),
            tracker: Tracker::new(bounds),
            requests: 0,
            followed: 0,
            quiet_intervals: 0,
            is_new: true,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.quiet_intervals >= IDLE_INTERVALS
    }

    #[inline]
    pub fn record(&mut self, is_write: bool, mut blocks: Range<u64>) {
        self.requests += 1;
        while let Some(run) = self.tracker.next_run(&mut blocks) {
            self.followed += run.end - run.start;
            for block in run {
                let touch = self.tracker.touch(block, is_write);
                self.history
                    .count(touch, is_write, 1 << self.tracker.shift());
            }
            if self.tracker.is_full() {
                self.tracker.make_room(|_| {});
            }
        }
    }

    pub fn end_interval(&mut self, keep_history: bool) {
        self.classes += self.history.end_interval(keep_history);
        self.followed = 0;
        if std::mem::take(&mut self.requests) == 0 {
            self.quiet_intervals = self.quiet_intervals.saturating_add(1);
        } else {
            self.is_new = false;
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
        size_of::<Self>() + self.tracker.memory_bytes() + self.history.memory_bytes()
    }
}
