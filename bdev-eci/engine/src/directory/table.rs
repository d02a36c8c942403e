//! What RAM holds about each slot of the SSD.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use crate::mask::Mask;
use crate::units::{Block, Slot};

/// One entry for each slot, shared by all reactors.
///
/// Only the volume that owns a slot touches its entry, and slots change hands by message, which
/// orders the accesses. The atomics are therefore plain loads and stores, there to make the sharing
/// safe. Only the threads that rebuild the table contend for entries, with [`Entry::claim`].
/// Zeroed memory is a valid empty table, so pages cost RAM only once they are used.
pub struct SlotTable {
    entries: Box<[Entry]>,
    /// The valid sectors of slots that are [`Flags::PARTIAL`].
    masks: Box<[AtomicU8]>,
    mask_bytes: usize,
    full: Mask,
}

impl SlotTable {
    /// A table for slots 1 to `slots`, or `None` if the address space has no room for it.
    pub fn new(slots: u32, block_bytes: u32) -> Option<SlotTable> {
        let mask_bytes = Self::mask_bytes(block_bytes);
        let len = slots as usize + 1;
        Some(SlotTable {
            entries: bytemuck::try_zeroed_slice_box(len).ok()?,
            masks: bytemuck::try_zeroed_slice_box(len * mask_bytes).ok()?,
            mask_bytes,
            full: Mask::of(0..block_bytes / 512),
        })
    }

    pub(crate) fn mask_bytes(block_bytes: u32) -> usize {
        (block_bytes as usize / 512).div_ceil(8)
    }

    pub fn slots(&self) -> u32 {
        (self.entries.len() - 1) as u32
    }

    #[inline]
    pub(crate) fn entry(&self, slot: Slot) -> &Entry {
        &self.entries[slot.0 as usize]
    }

    pub(super) fn full_mask(&self) -> Mask {
        self.full
    }

    /// The sectors of the block that the slot holds.
    #[inline]
    pub(crate) fn mask(&self, slot: Slot) -> Mask {
        if !self.entry(slot).has(Flags::PARTIAL) {
            return self.full;
        }
        let bytes = self.mask_cells(slot).iter().rev();
        Mask(bytes.fold(0, |mask, byte| mask << 8 | u128::from(byte.load(Relaxed))))
    }

    #[inline]
    pub(crate) fn set_mask(&self, slot: Slot, mask: Mask) {
        if mask == self.full {
            return self.entry(slot).clear(Flags::PARTIAL);
        }
        self.entry(slot).set(Flags::PARTIAL);
        for (cell, byte) in self.mask_cells(slot).iter().zip(mask.0.to_le_bytes()) {
            cell.store(byte, Relaxed);
        }
    }

    fn mask_cells(&self, slot: Slot) -> &[AtomicU8] {
        &self.masks[slot.0 as usize * self.mask_bytes..][..self.mask_bytes]
    }
}

/// The state of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u64);

impl Flags {
    pub const CLEAN: Flags = Flags(0);
    /// The HDD may lack its sectors.
    pub const DIRTY: Flags = Flags(1 << 40);
    /// A record on the SSD may name it, so it must not be overwritten. Every dirty slot is, and a
    /// cleaned one stays so until its retirement is durable.
    pub(crate) const LOGGED: Flags = Flags(1 << 41);
    /// Only some sectors are valid.
    pub(crate) const PARTIAL: Flags = Flags(1 << 42);
    /// A directory leads to it.
    pub(crate) const MAPPED: Flags = Flags(1 << 43);
    /// Replacement chose it while it was logged, and it waits for the cleaner.
    pub(crate) const OVERDUE: Flags = Flags(1 << 44);
    /// It is dirty, and the last attempt to write it back failed.
    pub(crate) const STUCK: Flags = Flags(1 << 45);
    /// It is dirty, and failed its checksum.
    pub(crate) const DAMAGED: Flags = Flags(1 << 46);

    pub const fn and(self, other: Flags) -> Flags {
        Flags(self.0 | other.0)
    }
}

const PIN: u64 = 1 << 48;

#[derive(Zeroable)]
pub(crate) struct Entry {
    /// The block in 40 bits, then 8 of flags, then 16 that count the users of the slot's data.
    word: AtomicU64,
    pub checksum: Field,
    /// The next slot in the same hash bucket.
    pub chain: Field,
    pub newer: Field,
    pub older: Field,
}

impl Entry {
    /// One entry in four lies across two cache lines.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.word);
        prefetch(&self.older);
    }

    #[inline]
    pub fn prefetch_in_bulk(&self) {
        prefetch_in_bulk(&self.word);
        prefetch_in_bulk(&self.older);
    }

    #[inline]
    pub fn reset(&self, block: Block, flags: Flags) {
        self.word.store(block.0 | flags.0, Relaxed);
    }

    /// Takes a vacant entry, which other threads may want too. `flags` is not empty.
    #[inline]
    pub fn claim(&self, block: Block, flags: Flags) -> bool {
        let word = block.0 | flags.0;
        self.word
            .compare_exchange(0, word, Acquire, Relaxed)
            .is_ok()
    }

    /// Ends a claim.
    #[inline]
    pub fn vacate(&self) {
        self.word.store(0, Release);
    }

    /// Writes to the entry without changing it, whoever has it.
    pub fn touch(&self) {
        let _ = self.word.compare_exchange(0, 0, Relaxed, Relaxed);
    }

    #[inline]
    pub fn block(&self) -> Block {
        Block(self.word.load(Relaxed) & (Block::LIMIT - 1))
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.word.load(Relaxed) & flags.0 != 0
    }

    #[inline]
    pub fn set(&self, flags: Flags) {
        self.word.store(self.word.load(Relaxed) | flags.0, Relaxed);
    }

    #[inline]
    pub fn clear(&self, flags: Flags) {
        self.word.store(self.word.load(Relaxed) & !flags.0, Relaxed);
    }

    /// Keeps the slot from being reused. A volume runs too few requests at once to overflow this.
    #[inline]
    pub fn pin(&self) {
        self.word.store(self.word.load(Relaxed) + PIN, Relaxed);
    }

    #[inline]
    pub fn unpin(&self) {
        self.word.store(self.word.load(Relaxed) - PIN, Relaxed);
    }

    /// Whether nothing leads to the slot and nothing uses it.
    #[inline]
    pub fn is_unused(&self) -> bool {
        let word = self.word.load(Relaxed);
        word < PIN && word & Flags::MAPPED.0 == 0
    }
}

#[derive(Zeroable)]
pub(crate) struct Field(AtomicU32);

impl Field {
    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn swap(&self, value: u32) -> u32 {
        self.0.swap(value, Relaxed)
    }
}

/// Starts to load `value` into the processor's cache.
#[inline]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_to(value, false);
}

/// The same for one of hundreds. The second level of the cache can wait for more lines at once.
#[inline]
pub(super) fn prefetch_in_bulk<T>(value: &T) {
    prefetch_to(value, true);
}

#[inline(always)]
fn prefetch_to<T>(value: &T, second_level: bool) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        match second_level {
            false => _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()),
            true => _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(value).cast()),
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (value, second_level);
}
