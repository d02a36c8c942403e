//! The order in which a partition gives blocks up.

use super::table::{Flags, SlotTable};
use crate::units::Slot;

/// Least recently used first, except that a slot which the journal still needs cannot go. Those
/// step aside into the overdue list, where the cleaner finds them, and go first once it has.
#[derive(Default)]
pub(super) struct Lru {
    recent: List,
    overdue: List,
}

impl Lru {
    #[inline]
    pub fn insert(&mut self, table: &SlotTable, slot: Slot) {
        self.recent.push_newest(table, slot);
    }

    #[inline]
    pub fn remove(&mut self, table: &SlotTable, slot: Slot) {
        let entry = table.entry(slot);
        if entry.has(Flags::OVERDUE) {
            entry.clear(Flags::OVERDUE);
            self.overdue.remove(table, slot);
        } else {
            self.recent.remove(table, slot);
        }
    }

    #[inline]
    pub fn touch(&mut self, table: &SlotTable, slot: Slot) {
        self.remove(table, slot);
        self.insert(table, slot);
    }

    /// The slot to evict next. Gives up, for now, after setting `steps` logged slots aside.
    #[inline]
    pub fn victim(&mut self, table: &SlotTable, steps: usize) -> Option<Slot> {
        for _ in 0..=steps {
            let slot = Slot::from_link(self.recent.oldest)?;
            if !table.entry(slot).has(Flags::LOGGED) {
                return Some(slot);
            }
            self.recent.remove(table, slot);
            self.overdue.push_newest(table, slot);
            table.entry(slot).set(Flags::OVERDUE);
        }
        None
    }

    /// Notes that `slot` is no longer logged.
    pub fn released(&mut self, table: &SlotTable, slot: Slot) {
        if table.entry(slot).has(Flags::OVERDUE) {
            self.remove(table, slot);
            self.recent.push_oldest(table, slot);
        }
    }

    /// Adds slots that were used before all but the overdue.
    pub fn prepend(&mut self, table: &SlotTable, older: List) {
        let newer = std::mem::replace(&mut self.recent, older);
        self.recent.append(table, newer);
    }

    /// Adds slots that were used after all others.
    pub fn append(&mut self, table: &SlotTable, newer: List) {
        self.recent.append(table, newer);
    }

    pub fn has_candidates(&self) -> bool {
        self.recent.len > 0
    }

    pub fn overdue_len(&self) -> usize {
        self.overdue.len
    }

    pub fn overdue<'a>(&self, table: &'a SlotTable) -> impl Iterator<Item = Slot> + use<'a> {
        let oldest = Slot::from_link(self.overdue.oldest);
        std::iter::successors(oldest, |&slot| {
            Slot::from_link(table.entry(slot).newer.get())
        })
    }

    /// The slot after `previous`, or the first, from oldest to newest and without the overdue.
    pub fn after(&self, table: &SlotTable, previous: Option<Slot>) -> Option<Slot> {
        Slot::from_link(previous.map_or(self.recent.oldest, |slot| table.entry(slot).newer.get()))
    }
}

#[derive(Default)]
pub(super) struct List {
    newest: u32,
    oldest: u32,
    len: usize,
}

impl List {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn append(&mut self, table: &SlotTable, newer: List) {
        if newer.len > 0 {
            self.join(table, self.newest, newer.oldest);
            self.newest = newer.newest;
            self.len += newer.len;
        }
    }

    #[inline]
    pub fn push_newest(&mut self, table: &SlotTable, slot: Slot) {
        let older = self.newest;
        self.join(table, older, slot.0);
        self.join(table, slot.0, 0);
        self.len += 1;
    }

    fn push_oldest(&mut self, table: &SlotTable, slot: Slot) {
        let newer = self.oldest;
        self.join(table, slot.0, newer);
        self.join(table, 0, slot.0);
        self.len += 1;
    }

    #[inline]
    fn remove(&mut self, table: &SlotTable, slot: Slot) {
        let entry = table.entry(slot);
        self.join(table, entry.older.get(), entry.newer.get());
        self.len -= 1;
    }

    /// Makes two slots neighbours; 0 stands for an end of the list.
    #[inline]
    fn join(&mut self, table: &SlotTable, older: u32, newer: u32) {
        match Slot::from_link(older) {
            Some(slot) => table.entry(slot).newer.set(newer),
            None => self.oldest = newer,
        }
        match Slot::from_link(newer) {
            Some(slot) => table.entry(slot).older.set(older),
            None => self.newest = older,
        }
    }
}
