//! One VM's LRU stack, in bounded memory.
//!
//! Two things bound it. Blocks so deep that no partition could hold them are forgotten. And if
//! that is not enough, only a sample of the disk's regions is followed, and distances and counts
//! are scaled up by the sampling rate.

use std::ops::Range;

use foldhash::HashMap;

use crate::access::Class;
use crate::recency::Recency;

/// Blocks are sampled in aligned runs of this many, so that most requests are seen whole.
const REGION_BLOCKS: u64 = 16;
/// The blocks followed when sampling: as many as a hash table of 65,536 buckets holds.
const SAMPLED_ENTRIES: usize = 57_344;
const MAX_SHIFT: u32 = 32;

/// How much a [`Tracker`] may remember.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// Blocks deeper in the stack than this may be forgotten.
    pub horizon_blocks: u64,
    pub may_sample: bool,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    slot: u32,
    /// The stamp, shifted up by one, and whether the block was last written.
    state: u32,
}

/// What the stack knew of an access.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Touch {
    /// A small number that is this block's until it is forgotten.
    pub slot: usize,
    pub class: Class,
    /// The distinct other blocks touched since its previous access, scaled up for sampling.
    pub distance: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Tracker {
    bounds: Bounds,
    /// One region in `2^shift` is followed.
    shift: u32,
    entries: HashMap<u64, Entry>,
    free_slots: Vec<u32>,
    recency: Recency,
}

impl Tracker {
    pub fn new(bounds: Bounds) -> Self {
        Self {
            bounds,
            shift: 0,
            entries: HashMap::default(),
            free_slots: Vec::new(),
            recency: Recency::default(),
        }
    }

    pub fn set_bounds(&mut self, bounds: Bounds) {
        self.bounds = bounds;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Each access that is followed stands for `2^shift` accesses.
    #[inline]
    pub fn shift(&self) -> u32 {
        self.shift
    }

    /// Takes the next run of followed blocks off the front of `blocks`.
    #[inline]
    pub fn next_run(&self, blocks: &mut Range<u64>) -> Option<Range<u64>> {
        while !blocks.is_empty() {
            let start = blocks.start;
            blocks.start = (start | (REGION_BLOCKS - 1))
                .saturating_add(1)
                .min(blocks.end);
            if is_sampled(start, self.shift) {
                return Some(start..blocks.start);
            }
        }
        None
    }

    /// Whether [`Self::make_room`] must come before the next run.
    #[inline]
    pub fn is_full(&self) -> bool {
        let limit = if self.bounds.may_sample {
            SAMPLED_ENTRIES as u64
        } else {
            self.bounds
                .horizon_blocks
                .saturating_mul(2)
                .max(SAMPLED_ENTRIES as u64)
        };
        self.entries.len() as u64 + REGION_BLOCKS > limit
    }

    #[inline]
    pub fn touch(&mut self, block: u64, is_write: bool) -> Touch {
        if self.recency.is_full() {
            self.renumber();
        }
        let next_slot = self.entries.len() as u32;
        let mut previous = true;
        let entry = self.entries.entry(block).or_insert_with(|| {
            previous = false;
            Entry {
                slot: self.free_slots.pop().unwrap_or(next_slot),
                state: 0,
            }
        });
        let class = Class::of(is_write, previous.then_some(entry.state & 1 == 1));
        let distance =
            previous.then(|| u64::from(self.recency.remove(entry.state >> 1)) << self.shift);
        entry.state = self.recency.push() << 1 | u32::from(is_write);
        Touch {
            slot: entry.slot as usize,
            class,
            distance,
        }
    }

    /// Frees a quarter of the entries or more, and reports each slot that it frees.
    #[cold]
    pub fn make_room(&mut self, mut forgotten: impl FnMut(usize)) {
        let goal = self.entries.len() / 4 * 3;
        self.sweep(&mut forgotten);
        while self.bounds.may_sample && self.entries.len() > goal && self.shift < MAX_SHIFT {
            self.sample_less(&mut forgotten);
        }
    }

    /// Halves the sampling rate, and reports each slot that this frees.
    pub fn sample_less(&mut self, forgotten: impl FnMut(usize)) {
        self.shift = (self.shift + 1).min(MAX_SHIFT);
        self.sweep(forgotten);
    }

    /// Doubles the sampling rate, if there is room for twice the entries that matter.
    pub fn sample_more(&mut self) {
        let needed = (self.entries.len() as u64).min(self.bounds.horizon_blocks >> self.shift);
        if needed < SAMPLED_ENTRIES as u64 / 4 {
            self.shift = self.shift.saturating_sub(1);
        }
    }

    /// Forgets the blocks that are out of the sample or beyond the horizon.
    fn sweep(&mut self, mut forgotten: impl FnMut(usize)) {
        // Draining and refilling leaves no tombstones, which would make the table grow.
        let mut entries: Vec<_> = self.entries.drain().collect();
        entries.sort_unstable_by_key(|(_, entry)| std::cmp::Reverse(entry.state));
        let deepest = self.bounds.horizon_blocks >> self.shift;
        for (block, entry) in entries {
            if is_sampled(block, self.shift) && self.entries.len() as u64 <= deepest {
                self.entries.insert(block, entry);
            } else {
                self.recency.remove(entry.state >> 1);
                self.free_slots.push(entry.slot);
                forgotten(entry.slot as usize);
            }
        }
    }

    #[cold]
    fn renumber(&mut self) {
        let renumbered = self.recency.renumber(0);
        for entry in self.entries.values_mut() {
            entry.state = renumbered(entry.state >> 1) << 1 | entry.state & 1;
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.entries.capacity() * 8 / 7 * (size_of::<(u64, Entry)>() + 1)
            + self.free_slots.capacity() * size_of::<u32>()
            + self.recency.memory_bytes()
    }
}

/// By how much a distance from a sample may fall short. It is added to the sizes that VMs ask for,
/// because an LRU cache that is just too small for a loop never hits.
#[inline]
pub(crate) fn sampling_error(distance: u64, shift: u32) -> u64 {
    if shift == 0 {
        0
    } else {
        (REGION_BLOCKS << shift).min(distance)
    }
}

/// Multiplying by the golden ratio spreads the sample evenly: any stretch of the disk holds its
/// share of sampled regions to within a few, where a random hash would be off by a square root.
#[inline]
fn is_sampled(block: u64, shift: u32) -> bool {
    (block / REGION_BLOCKS + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) <= u64::MAX >> shift
}
