//! Ends a rebuild with one pass over the table, which finds the free slots and puts the dirty
//! blocks in order. Keeping that order all along would cost two more cache misses for each record
//! that supersedes another.

use std::ops::Range;

use super::batch::cut;
use super::table::{Stamp, Table};
use super::{Draft, Rebuild};
use crate::directory::lru::List;
use crate::directory::{Flags, Slots};
use crate::mask::Mask;
use crate::units::Slot;

/// A journal is cut into at most this many ages. The blocks of one age go by their slots.
const AGES: usize = 64;

impl Rebuild {
    /// Returns the volumes in the order that they were begun, and the slots that none has. Each
    /// replaces its dirty blocks first, by the age of their records, and then its clean ones.
    pub fn finish(self) -> (Vec<Draft>, Slots) {
        let (table, mut drafts) = (&self.table, self.drafts);
        let age_shifts: Vec<u32> = drafts
            .iter()
            .map(|draft| {
                draft
                    .records
                    .div_ceil(AGES as u64)
                    .next_power_of_two()
                    .ilog2()
            })
            .collect();
        let (stretches, mut free) = (table.stretches(), Slots::default());
        let parts = cut(0..stretches, stretches.div_ceil(self.crew.shares()));
        let mut lists: Vec<List> = Vec::new();
        lists.resize_with(drafts.len() * AGES, List::default);
        for (found, slots) in self.crew.map(parts, |part| sweep(table, part, &age_shifts)) {
            free.append(slots);
            for (list, more) in lists.iter_mut().zip(found) {
                list.append(&table.slots, more);
            }
        }
        let mut lists = lists.into_iter();
        for draft in &mut drafts {
            let mut dirty = List::default();
            for list in lists.by_ref().take(AGES) {
                dirty.append(&table.slots, list);
            }
            draft.directory.lru.prepend(&table.slots, dirty);
        }
        (drafts, free)
    }
}

/// Lists the dirty slots of some stretches by volume and age, and gathers their free ones.
fn sweep(table: &Table, stretches: Range<usize>, age_shifts: &[u32]) -> (Vec<List>, Slots) {
    let (slots, mut lists, mut free) = (&*table.slots, Vec::new(), Slots::default());
    lists.resize_with(age_shifts.len() * AGES, List::default);
    for stretch in stretches {
        let range = table.stretch(stretch);
        if !table.is_used(stretch) {
            free.push_run(range);
            continue;
        }
        for first in range.clone().step_by(64) {
            let (mut unmapped, mut dirty) = (0u64, 0u64);
            for bit in 0..64.min(range.end - first) {
                let entry = slots.entry(Slot(first + bit));
                unmapped |= u64::from(!entry.has(Flags::MAPPED)) << bit;
                dirty |= u64::from(entry.has(Flags::DIRTY)) << bit;
            }
            for run in Mask(unmapped.into()).runs() {
                free.push_run(first + run.start..first + run.end);
            }
            while dirty != 0 {
                let slot = Slot(first + dirty.trailing_zeros());
                let Stamp { volume, record } = Stamp::of(slots.entry(slot));
                let age = (record >> age_shifts[volume]) as usize;
                lists[volume * AGES + age].push_newest(slots, slot);
                dirty &= dirty - 1;
            }
        }
    }
    (lists, free)
}
