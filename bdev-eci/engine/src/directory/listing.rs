//! Lists a directory's slots in an order that is quick to load again.
//!
//! In the exact order of use, each entry that a rebuild writes lies on another page of the table,
//! and translating its address costs more than the rest of the work. So the order is kept only
//! between bands of the list. Within a band, the slots come one window of the table at a time.

use std::iter::Flatten;
use std::vec::IntoIter;

use super::Directory;
use crate::units::Slot;

const BANDS: u64 = 64;
/// The page tables of this many entries stay in the processor's cache.
const WINDOW_SHIFT: u32 = 20;

/// A walk from the least recently used slots on. The directory does not change meanwhile.
pub(crate) struct Listing {
    cursor: Option<Slot>,
    visited: u64,
    window_shift: u32,
    /// The band that is being gathered, by window.
    windows: Vec<Vec<Slot>>,
    /// What is left of the band before it.
    ready: Flatten<IntoIter<Vec<Slot>>>,
}

impl Listing {
    pub fn new(directory: &Directory) -> Listing {
        Listing {
            cursor: directory.oldest(),
            visited: 0,
            window_shift: WINDOW_SHIFT,
            windows: Vec::new(),
            ready: Vec::new().into_iter().flatten(),
        }
    }

    /// Visits one slot, and may give one to `take`. Returns false once all have been given.
    #[inline]
    pub fn step(&mut self, directory: &Directory, take: impl FnOnce(Slot)) -> bool {
        if let Some(slot) = self.ready.next() {
            take(slot);
            return true;
        }
        let Some(slot) = self.cursor else {
            return false;
        };
        let window = (slot.0 >> self.window_shift) as usize;
        if window >= self.windows.len() {
            self.windows.resize_with(window + 1, Vec::new);
        }
        self.windows[window].push(slot);
        self.cursor = directory.newer(slot);
        self.visited += 1;
        if self.cursor.is_none() || self.visited.is_multiple_of(directory.len().div_ceil(BANDS)) {
            self.ready = std::mem::take(&mut self.windows).into_iter().flatten();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::directory::{Flags, SlotTable};
    use crate::units::Block;

    /// The slots in the order of their use, and as they are listed.
    fn list(len: u32, window_shift: u32) -> (Vec<Slot>, Vec<Slot>) {
        let mut used: Vec<Slot> = (1..=len).map(Slot).collect();
        fastrand::Rng::with_seed(len.into()).shuffle(&mut used);
        let mut directory = Directory::new(Arc::new(SlotTable::new(len, 4096).unwrap()), 0);
        for &slot in &used {
            directory.insert(Block(slot.0.into()), slot, Flags::CLEAN);
        }
        let (mut listing, mut listed) = (Listing::new(&directory), Vec::new());
        listing.window_shift = window_shift;
        while listing.step(&directory, |slot| listed.push(slot)) {}
        (used, listed)
    }

    #[test]
    fn each_band_keeps_its_slots_and_gives_them_by_window() {
        for len in [0, 1, 63, 64, 65, 6400, 10_007] {
            let (mut expected, listed) = list(len, 8);
            for band in expected.chunks_mut(len.div_ceil(64).max(1) as usize) {
                band.sort_by_key(|slot| slot.0 >> 8);
            }
            assert_eq!(listed, expected, "{len} slots");
        }
    }

    #[test]
    fn a_table_of_one_window_keeps_its_order() {
        let (used, listed) = list(10_007, WINDOW_SHIFT);
        assert_eq!(listed, used);
    }
}
