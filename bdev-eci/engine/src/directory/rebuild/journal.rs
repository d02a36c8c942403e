//! Applies a journal, in which the last record of a block counts.
//!
//! Records are dealt out by hash bucket, so each job has its chains to itself and meets the records
//! of a block in order. Slots are another matter: one may be freed by a record of one job and taken
//! by a later record of another, which can run first. A record that finds its slot taken therefore
//! waits for a second round, along with whatever follows for its block. What is left after that is
//! applied by one thread, and a contested slot goes to the later record, since the journal holds
//! one that supersedes the earlier.

use std::ops::Range;

use super::Rebuild;
use super::batch::{Batch, CHUNK_RECORDS};
use super::filter::Filter;
use super::table::Stamp;
use crate::directory::table::{Field, prefetch_in_bulk};
use crate::directory::{Flags, SlotTable};
use crate::format::record::{Kind, Record};
use crate::partition::DIRTY_LOGGED;
use crate::units::{Block, Slot};

const KINDS: [Kind; 2] = [Kind::Dirty, Kind::Retire];

/// A record, made ready to apply.
#[derive(Clone, Copy)]
pub(super) struct Step {
    block: Block,
    /// 0 if the block is retired.
    slot: Slot,
    checksum: u32,
    bucket: u32,
    /// The record's number in its batch.
    at: u32,
    partial: bool,
    /// Whether the block may be mapped already.
    search: bool,
}

/// What one job leaves of a round.
#[derive(Default)]
struct Outcome {
    added: i64,
    waiting: Vec<Step>,
}

impl Rebuild {
    /// Applies records that follow the earlier ones.
    pub fn add_journal(&mut self, bytes: &[u8]) -> bool {
        let shares = self.crew.shares();
        if shares == 1 {
            return self.add_in_order(bytes);
        }
        // A row for each part of the records, and in it a list for each share of the buckets.
        let mut steps = std::mem::take(&mut self.steps);
        steps.resize_with(shares * shares, Vec::new);
        steps.iter_mut().for_each(Vec::clear);
        let (batch, regions) = self.batch(bytes);
        batch.prepare_index();
        let rows = batch.parts().zip(steps.chunks_mut(shares));
        let dealt = batch.crew.map(rows, |(part, row)| batch.deal(part, row));

        let first_round = |share| batch.apply_shared(steps.iter().skip(share).step_by(shares));
        let first = batch
            .crew
            .map_beside(|| batch.mark(regions), 0..shares, first_round);
        let second_round = |left: &Outcome| batch.apply_shared([&left.waiting].into_iter());
        let second = batch.crew.map(&first, second_round);
        let last = second.iter().map(|left| batch.apply_alone(&left.waiting));
        let added = first.iter().chain(&second).map(|outcome| outcome.added);
        let added = added.chain(last).sum();

        self.count_dirty(bytes, added);
        self.steps = steps;
        !dealt.contains(&false)
    }

    /// The same on this thread, one record after another. Where records are missing, that still
    /// lets each use of a slot end the one before.
    pub fn add_in_order(&mut self, bytes: &[u8]) -> bool {
        let (batch, regions) = self.batch(bytes);
        let (mut added, mut steps) = (0, Vec::new());
        let sensible = batch.decode(batch.all(), KINDS, |first, records| {
            batch.prepare_steps(first, records, &mut steps);
            added += batch.apply_alone(&steps);
        });
        batch.mark(regions);
        self.count_dirty(bytes, added);
        sensible
    }
}

impl Batch<'_> {
    #[inline]
    fn prepare_steps(&self, first: usize, records: &[Record], steps: &mut Vec<Step>) {
        let (full, index) = (self.table.slots.full_mask(), self.index);
        steps.clear();
        steps.extend(records.iter().enumerate().map(|(nth, record)| Step {
            block: record.block,
            slot: record.slot,
            checksum: record.checksum,
            bucket: index.bucket_of(record.block) as u32,
            at: (first + nth) as u32,
            partial: record.mask != full,
            search: true,
        }));
    }

    /// Deals records out to a power of two of lists.
    fn deal(&self, part: Range<usize>, lists: &mut [Vec<Step>]) -> bool {
        // Neighbouring buckets stay together, and yet a checkpoint that comes in the order of the
        // buckets keeps every job busy.
        let (shift, mut steps) = ((self.index.buckets().ilog2() / 2).min(10), Vec::new());
        self.decode(part, KINDS, |first, records| {
            self.prepare_steps(first, records, &mut steps);
            for &step in &steps {
                lists[(step.bucket >> shift) as usize & (lists.len() - 1)].push(step);
            }
        })
    }

    /// Applies the steps of one share of the buckets, while other jobs have the other shares.
    fn apply_shared<'a>(&self, lists: impl Iterator<Item = &'a Vec<Step>> + Clone) -> Outcome {
        let mut outcome = Outcome::default();
        let mut held_up = Filter::new(lists.clone().map(Vec::len).sum());
        for steps in lists {
            self.for_each(steps, |step, head| {
                outcome.added -= i64::from(step.search && self.unlink(head, step.block));
                let behind = !outcome.waiting.is_empty() && held_up.may_have(step.bucket);
                if behind {
                    outcome.waiting.push(Step {
                        search: true,
                        ..*step
                    });
                } else if step.slot.0 == 0 {
                    // Retiring the block took no more than that.
                } else if self.link(head, step) {
                    outcome.added += 1;
                } else {
                    held_up.add(step.bucket);
                    outcome.waiting.push(Step {
                        search: false,
                        ..*step
                    });
                }
            });
        }
        outcome
    }

    /// Applies steps while nothing else runs. Returns the change in the number of blocks.
    fn apply_alone(&self, steps: &[Step]) -> i64 {
        let mut added = 0;
        self.for_each(steps, |step, head| {
            added -= i64::from(step.search && self.unlink(head, step.block));
            if step.slot.0 == 0 {
                return;
            }
            let entry = self.table.slots.entry(step.slot);
            let (theirs, ours) = (Stamp::of(entry), self.stamp(step.at as usize));
            // If another volume has the slot, that is for good, and this record is superseded.
            if entry.has(Flags::DIRTY)
                && theirs.volume == ours.volume
                && theirs.record < ours.record
            {
                added -= i64::from(self.unlink(self.index.head_of(entry.block()), entry.block()));
            }
            added += i64::from(self.link(head, step));
        });
        added
    }

    /// Calls `apply` on each step and the head of its chain, with all that it needs prefetched.
    #[inline]
    fn for_each(&self, steps: &[Step], mut apply: impl FnMut(&Step, &Field)) {
        let slots = &*self.table.slots;
        let mut heads = [self.index.head(0); CHUNK_RECORDS];
        for steps in steps.chunks(CHUNK_RECORDS) {
            for (head, step) in heads.iter_mut().zip(steps) {
                *head = self.index.head(step.bucket as usize);
            }
            heads[..steps.len()]
                .iter()
                .for_each(|&head| prefetch_in_bulk(head));
            steps
                .iter()
                .for_each(|step| slots.entry(step.slot).prefetch_in_bulk());
            prefetch_chains(slots, steps, &heads);
            steps
                .iter()
                .zip(heads)
                .for_each(|(step, head)| apply(step, head));
        }
    }

    /// Maps the step's block, unless its slot is taken.
    #[inline(always)]
    fn link(&self, head: &Field, step: &Step) -> bool {
        let (slots, entry) = (&self.table.slots, self.table.slots.entry(step.slot));
        if !entry.claim(step.block, DIRTY_LOGGED.and(Flags::MAPPED)) {
            return false;
        }
        entry.checksum.set(step.checksum);
        entry.chain.set(head.get());
        head.set(step.slot.0);
        self.stamp(step.at as usize).put(entry);
        if step.partial {
            let record = self
                .record(step.at as usize)
                .expect("it was decoded before");
            slots.set_mask(step.slot, record.mask);
        }
        true
    }

    /// Frees the slot of `block`, if the chain has it.
    #[inline(always)]
    fn unlink(&self, head: &Field, block: Block) -> bool {
        let mut link = head;
        while let Some(slot) = Slot::from_link(link.get()) {
            let entry = self.table.slots.entry(slot);
            if entry.block() == block {
                link.set(entry.chain.get());
                entry.vacate();
                return true;
            }
            link = &entry.chain;
        }
        false
    }
}

/// Walks all the steps' chains side by side, each as far as its block.
fn prefetch_chains(slots: &SlotTable, steps: &[Step], heads: &[&Field]) {
    let (mut walks, mut count) = ([(0, Block(0)); CHUNK_RECORDS], 0);
    // Counting instead of branching drops the walks that have ended, whose order nothing predicts.
    for (step, head) in steps.iter().zip(heads) {
        walks[count] = (head.get(), step.block);
        count += usize::from((walks[count].0 != 0) & step.search);
    }
    while count > 0 {
        for &(link, _) in &walks[..count] {
            slots.entry(Slot(link)).prefetch_in_bulk();
        }
        for at in 0..std::mem::take(&mut count) {
            let (link, block) = walks[at];
            let entry = slots.entry(Slot(link));
            walks[count] = (entry.chain.get(), block);
            count += usize::from((walks[count].0 != 0) & (entry.block() != block));
        }
    }
}
