//! The slot table as it is during a rebuild.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::directory::{Entry, SlotTable};
use crate::units::Slot;

/// The entries of this many slots lie in two huge pages at most.
const STRETCH_SLOTS: u32 = 1 << 16;

/// The entry of a free slot is vacant, and that of a dirty one holds a [`Stamp`].
pub(super) struct Table {
    pub slots: Arc<SlotTable>,
    /// The stretches that some record named. The others are never touched, and take no RAM.
    used: Vec<AtomicBool>,
}

impl Table {
    pub fn new(slots: Arc<SlotTable>) -> Table {
        let stretches = 0..=slots.slots() / STRETCH_SLOTS;
        Table {
            slots,
            used: stretches.map(|_| AtomicBool::new(false)).collect(),
        }
    }

    /// Comes before any other use of the slot's entry.
    #[inline]
    pub fn prepare(&self, slot: Slot) {
        let stretch = (slot.0 / STRETCH_SLOTS) as usize;
        if !self.is_used(stretch) {
            self.start_using(stretch);
        }
    }

    #[cold]
    fn start_using(&self, stretch: usize) {
        if !self.used[stretch].swap(true, Relaxed) {
            // Memory that is read before it is written gets no huge pages from older kernels.
            let slots = self.stretch(stretch);
            self.slots.entry(Slot(slots.start)).touch();
            self.slots.entry(Slot(slots.end - 1)).touch();
        }
    }

    pub fn stretches(&self) -> usize {
        self.used.len()
    }

    #[inline]
    pub fn is_used(&self, stretch: usize) -> bool {
        self.used[stretch].load(Relaxed)
    }

    /// The numbers of its slots.
    pub fn stretch(&self, stretch: usize) -> Range<u32> {
        let first = stretch as u32 * STRETCH_SLOTS;
        first.max(1)
            ..first
                .saturating_add(STRETCH_SLOTS)
                .min(self.slots.slots() + 1)
    }
}

/// Which record put a dirty block in its slot. It takes the place of the entry's list links.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub volume: usize,
    pub record: u64,
}

impl Stamp {
    /// More than enough for the few records a slot that the journal's region holds.
    const RECORD_BITS: u32 = 48;

    #[inline]
    pub fn of(entry: &Entry) -> Stamp {
        let bits = u64::from(entry.older.get()) << 32 | u64::from(entry.newer.get());
        Stamp {
            volume: (bits >> Self::RECORD_BITS) as usize,
            record: bits & ((1 << Self::RECORD_BITS) - 1),
        }
    }

    #[inline]
    pub fn put(self, entry: &Entry) {
        let bits = (self.volume as u64) << Self::RECORD_BITS | self.record;
        entry.older.set((bits >> 32) as u32);
        entry.newer.set(bits as u32);
    }
}
