//! Moves a step's blocks to and from their slots. Neighbouring slots share one I/O.

use std::ops::Range;

use super::Volume;
use super::health::Kind;
use super::plan::{Item, Outcome, Plan};
use crate::checksum::crc32c;
use crate::device::Ticket;
use crate::host::{Host, Io, IoError, SECTOR_BYTES};
use crate::mask::Mask;
use crate::units::Slot;

/// Why blocks are written to the SSD.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    WriteBack,
    WriteThrough,
    Fill,
}

impl<H: Host> Volume<H> {
    /// Where item `at` lies in a step's buffer.
    #[inline]
    pub(super) fn block_range(&self, at: usize) -> Range<usize> {
        at * self.block_bytes()..(at + 1) * self.block_bytes()
    }

    #[inline]
    pub(super) fn full_mask(&self) -> Mask {
        Mask::of(0..self.layout.block_bytes() / SECTOR_BYTES as u32)
    }

    /// Starts one I/O for each run of the slots that `slot_of` picks. `start` gets its place on
    /// the SSD and in the step's buffer.
    #[inline]
    pub(super) fn start_runs(
        &self,
        plan: &mut Plan,
        slot_of: impl Fn(&Item) -> Option<Slot>,
        mut start: impl FnMut(u64, Range<usize>) -> Ticket,
    ) {
        let mut at = 0;
        while let Some(item) = plan.items.get(at) {
            let Some(first) = slot_of(item) else {
                at += 1;
                continue;
            };
            let follows = |&(item, slot): &(&Item, u32)| slot_of(item) == Some(Slot(slot));
            let count = plan.items[at..]
                .iter()
                .zip(first.0..=u32::MAX)
                .take_while(follows)
                .count();
            let range = at * self.block_bytes()..(at + count) * self.block_bytes();
            plan.items[at].run = Some((start(self.layout.slot_offset(first), range), count));
            at += count;
        }
    }

    /// Awaits those I/Os, and sets the outcome of their items. With a `kind`, they count towards
    /// the health of the SSD.
    #[inline]
    pub(super) async fn finish_runs(&self, plan: &mut Plan, kind: Option<Kind>) {
        for at in 0..plan.items.len() {
            let Some((ticket, count)) = plan.items[at].run.take() else {
                continue;
            };
            let result = self.ssd.finish(&self.shard, ticket).await;
            if let Some(kind) = kind {
                self.note_ssd(kind, result);
            }
            let outcome = if result.is_ok() {
                Outcome::Good
            } else {
                Outcome::Failed
            };
            plan.items[at..at + count]
                .iter_mut()
                .for_each(|item| item.outcome = outcome);
        }
    }

    /// Reads the pinned copies that `wanted` picks into `buffer`, and checks them. A mismatch
    /// counts as damage when a second read confirms it.
    pub(super) async fn fetch(
        &self,
        plan: &mut Plan,
        buffer: &mut [u8],
        wanted: impl Fn(&Item) -> bool,
    ) {
        for before in [Outcome::NotTried, Outcome::Mismatch] {
            let slot_of = |item: &Item| {
                Some(item.cached?.slot).filter(|_| item.outcome == before && wanted(item))
            };
            self.start_runs(plan, slot_of, |offset_bytes, range| {
                self.ssd.start(
                    &self.shard,
                    Io::Read {
                        offset_bytes,
                        into: &mut buffer[range],
                    },
                )
            });
            self.finish_runs(plan, Some(Kind::Read)).await;
            if self.verify(plan, |range| crc32c(&buffer[range])) {
                return;
            }
        }
        for item in plan
            .items
            .iter()
            .filter(|item| item.outcome == Outcome::Mismatch)
        {
            if let Some(cached) = item.cached {
                self.note_damage(item.block, cached);
            }
        }
    }

    /// Checks the blocks that were read. Says whether none of them mismatched.
    #[inline]
    pub(super) fn verify(&self, plan: &mut Plan, crc_of: impl Fn(Range<usize>) -> u32) -> bool {
        let (partition, mut intact) = (self.partition.borrow(), true);
        for (at, item) in plan.items.iter_mut().enumerate() {
            if let (Outcome::Good, Some(cached)) = (item.outcome, item.cached)
                && !partition.matches(cached.slot, crc_of(self.block_range(at)))
            {
                item.outcome = Outcome::Mismatch;
                intact = false;
            }
        }
        intact
    }

    /// Takes a slot for each item that `wanted` picks, as far as there are any to be had now.
    #[inline]
    pub(super) fn take_slots(&self, plan: &mut Plan, wanted: impl Fn(&Item) -> bool) {
        let partition = &mut *self.partition.borrow_mut();
        let count = (plan.items.iter().filter(|item| wanted(item)).count() as u64)
            .min(self.capacity(partition));
        partition.make_room(count);
        for item in plan
            .items
            .iter_mut()
            .filter(|item| wanted(item))
            .take(count as usize)
        {
            item.fresh = partition.take_slot(count > 1);
        }
    }

    /// Writes each item that has a fresh slot from `buffer`, and maps its sectors there: all of
    /// the items, or after an error none. The caller holds the blocks' contents.
    #[inline]
    pub(super) async fn store(
        &self,
        plan: &mut Plan,
        buffer: &[u8],
        cause: Cause,
    ) -> Result<(), IoError> {
        self.start_runs(
            plan,
            |item| item.fresh,
            |offset_bytes, range| {
                self.ssd.start(
                    &self.shard,
                    Io::Write {
                        offset_bytes,
                        from: &buffer[range],
                    },
                )
            },
        );
        self.finish_runs(plan, Some(Kind::Write)).await;
        let fresh = || plan.items.iter().filter(|item| item.fresh.is_some());
        let (count, written) = (
            fresh().count() as u64,
            fresh().filter(|item| item.outcome == Outcome::Good).count() as u64,
        );
        match cause {
            Cause::Fill => {
                self.counters.borrow_mut().stats.ssd_written.read_fill += self.layout.bytes(written)
            }
            _ => {
                self.counters.borrow_mut().stats.ssd_written.guest_write +=
                    self.layout.bytes(written)
            }
        }
        if written < count {
            return Err(IoError::Failed);
        }
        self.journal_room(count).await?;

        let partition = &mut *self.partition.borrow_mut();
        if partition.dirty == 0 && cause == Cause::WriteBack {
            self.sweep.start_aging(self.now_ns());
        }
        for (at, item) in plan.items.iter_mut().enumerate() {
            if let Some(slot) = item.fresh.take() {
                partition.install(
                    item.block,
                    slot,
                    item.mask,
                    &buffer[self.block_range(at)],
                    cause == Cause::WriteBack,
                );
            }
        }
        Ok(())
    }
}
