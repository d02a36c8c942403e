//! Fills the table and the directories from records, in bulk and on several threads.
//!
//! The time goes into cache and TLB misses, and one core can wait for only so many at once. So a
//! record touches as few places as it can, and those of many records are prefetched together, in
//! loops that do nothing else: a prefetch holds up the loop until its address is translated.

mod batch;
mod filter;
mod journal;
mod list;
mod sweep;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use batch::Batch;
use table::{Stamp, Table};

use super::{Directory, SlotTable};
use crate::crew::Crew;
use crate::regions::Regions;

/// The map of a cache that is being opened. Records go to the volume that was begun last.
///
/// Each method that takes records says whether they all made sense. Those near one that does not
/// are left out.
pub(crate) struct Rebuild {
    crew: Arc<dyn Crew>,
    table: Table,
    record_bytes: usize,
    drafts: Vec<Draft>,
    /// Kept for their memory.
    steps: Vec<Vec<journal::Step>>,
}

/// One volume's map. Its dirty blocks are in no replacement order until [`Rebuild::finish`].
pub(crate) struct Draft {
    pub directory: Directory,
    pub regions: Regions,
    pub dirty: u64,
    /// The journal's records so far.
    records: u64,
}

impl Rebuild {
    /// `slots` is a new table.
    pub fn new(crew: Arc<dyn Crew>, slots: Arc<SlotTable>, record_bytes: usize) -> Rebuild {
        Rebuild {
            crew,
            table: Table::new(slots),
            record_bytes,
            drafts: Vec::new(),
            steps: Vec::new(),
        }
    }

    /// Begins a volume. Its index does not grow meanwhile, so more than `entries` blocks at any one
    /// time make it slow.
    pub fn begin(&mut self, seed: u64, entries: u64) {
        let mut directory = Directory::new(self.table.slots.clone(), seed);
        let entries = entries.min(self.table.slots.slots().into());
        directory.index.reserve(entries as usize);
        self.drafts.push(Draft {
            directory,
            regions: Regions::new(),
            dirty: 0,
            records: 0,
        });
    }

    pub fn draft(&mut self) -> &mut Draft {
        self.drafts.last_mut().expect("a volume was begun")
    }

    /// Gives the volume up, and frees its slots.
    pub fn abandon(&mut self) {
        let Draft { directory, .. } = self.drafts.pop().expect("a volume was begun");
        for slot in (0..).map_while(|bucket| directory.bucket(bucket)).flatten() {
            self.table.slots.entry(slot).vacate();
        }
    }

    /// What applying `bytes` to the volume takes.
    fn batch<'a>(&'a mut self, bytes: &'a [u8]) -> (Batch<'a>, &'a mut Regions) {
        let volume = self.drafts.len() - 1;
        let draft = &mut self.drafts[volume];
        let batch = Batch {
            crew: &*self.crew,
            table: &self.table,
            index: &draft.directory.index,
            bytes,
            record_bytes: self.record_bytes,
            first: Stamp {
                volume,
                record: draft.records,
            },
        };
        (batch, &mut draft.regions)
    }

    /// Ends a batch of the journal, which changed the number of dirty blocks by `added`.
    fn count_dirty(&mut self, bytes: &[u8], added: i64) {
        let records = (bytes.len() / self.record_bytes) as u64;
        let draft = self.draft();
        draft.directory.index.count(added);
        draft.dirty = draft.dirty.strict_add_signed(added);
        draft.records += records;
    }
}
