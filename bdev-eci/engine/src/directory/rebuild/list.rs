//! Applies records that name each block once. Nothing is looked up and their order does not count,
//! so each job takes a part of them.

use std::ops::Range;

use super::Rebuild;
use super::batch::{Batch, CHUNK_RECORDS};
use crate::directory::lru::List;
use crate::directory::table::prefetch_in_bulk;
use crate::directory::{Entry, Flags};
use crate::format::record::Kind;
use crate::partition::DIRTY_LOGGED;
use crate::units::Slot;

impl Rebuild {
    /// Adds clean blocks, oldest first. They come after all of the volume's dirty blocks.
    pub fn add_warm(&mut self, bytes: &[u8]) -> bool {
        let (batch, _) = self.batch(bytes);
        batch.prepare_index();
        let added = batch.crew.map(batch.parts(), |part| {
            let mut list = List::default();
            let enlist = |_, slot, _: &Entry| list.push_newest(&batch.table.slots, slot);
            (batch.add_each(part, Kind::Clean, enlist), list)
        });
        let (directory, mut all_sensible) = (&mut self.draft().directory, true);
        for (sensible, list) in added {
            directory.index.count(list.len() as i64);
            directory.lru.append(&directory.table, list);
            all_sensible &= sensible;
        }
        all_sensible
    }

    /// Adds records of a journal in which none supersedes another.
    pub fn add_dirty(&mut self, bytes: &[u8]) -> bool {
        let (batch, regions) = self.batch(bytes);
        batch.prepare_index();
        let add = |part| {
            let mut added = 0;
            let stamp = |at, _, entry: &Entry| {
                batch.stamp(at).put(entry);
                added += 1;
            };
            (batch.add_each(part, Kind::Dirty, stamp), added)
        };
        let parts = batch
            .crew
            .map_beside(|| batch.mark(regions), batch.parts(), add);
        self.count_dirty(bytes, parts.iter().map(|(_, added)| added).sum());
        parts.iter().all(|&(sensible, _)| sensible)
    }
}

impl Batch<'_> {
    /// Maps each block whose slot is free, and gives `added` the record's number and the slot.
    #[inline]
    fn add_each(
        &self,
        part: Range<usize>,
        kind: Kind,
        mut added: impl FnMut(usize, Slot, &Entry),
    ) -> bool {
        let (slots, index) = (&*self.table.slots, self.index);
        let flags = match kind {
            Kind::Dirty => DIRTY_LOGGED.and(Flags::MAPPED),
            _ => Flags::MAPPED,
        };
        let (full, mut heads) = (slots.full_mask(), [index.head(0); CHUNK_RECORDS]);
        self.decode(part, [kind; 2], |first, records| {
            for (head, record) in heads.iter_mut().zip(records) {
                *head = index.head_of(record.block);
            }
            heads[..records.len()]
                .iter()
                .for_each(|&head| prefetch_in_bulk(head));
            for record in records {
                slots.entry(record.slot).prefetch_in_bulk();
            }
            for ((record, head), at) in records.iter().zip(&heads).zip(first..) {
                let entry = slots.entry(record.slot);
                if entry.claim(record.block, flags) {
                    entry.chain.set(head.swap(record.slot.0));
                    entry.checksum.set(record.checksum);
                    if record.mask != full {
                        slots.set_mask(record.slot, record.mask);
                    }
                    added(at, record.slot, entry);
                }
            }
        })
    }
}
