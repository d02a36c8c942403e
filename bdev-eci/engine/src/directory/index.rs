//! From block to slot: a chained hash table that grows and shrinks a bucket at a time.
//!
//! Linear hashing never rehashes in bulk, so a partition of any size changes without a pause. The
//! chains run through the slot table, which leaves 4 bytes a bucket here.

use std::hint::select_unpredictable;

use super::table::{Field, SlotTable, prefetch};
use crate::units::{Block, Slot};

const BUCKETS_MIN: usize = 16;

pub(super) struct Index {
    chunks: Vec<Box<[Field]>>,
    chunk_shift: u32,
    buckets: usize,
    len: usize,
    /// Unknown to the guest, which could otherwise aim all of its blocks at one chain.
    seed: u64,
    /// While set, entries never move to a lower bucket.
    pub scanned: bool,
}

impl Index {
    /// A growing index keeps 4 buckets for each 5 entries.
    pub const BYTES_PER_ENTRY: f64 = 4.0 * 4.0 / 5.0;

    pub fn new(slots: u32, seed: u64) -> Index {
        // Small enough that hundreds of nearly empty volumes waste little, and at most a huge page.
        let chunk_shift = (slots.max(1).ilog2().saturating_sub(7)).clamp(8, 19);
        let mut index = Index {
            chunks: Vec::new(),
            chunk_shift,
            buckets: BUCKETS_MIN,
            len: 0,
            seed,
            scanned: false,
        };
        index.fit_chunks();
        index
    }

    /// Sizes an empty index for `entries`.
    pub fn reserve(&mut self, entries: usize) {
        if self.len == 0 {
            self.buckets = (entries * 4).div_ceil(5).max(BUCKETS_MIN);
            self.fit_chunks();
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Counts entries that were linked or unlinked through [`Index::head`].
    pub fn count(&mut self, added: i64) {
        self.len = self.len.strict_add_signed(added as isize);
    }

    /// The first head of each allocation.
    pub fn first_heads(&self) -> impl ExactSizeIterator<Item = &Field> {
        self.chunks.iter().map(|chunk| &chunk[0])
    }

    pub fn buckets(&self) -> usize {
        self.buckets
    }

    /// Neighbouring blocks get neighbouring buckets, so a long request touches few cache lines.
    #[inline]
    pub fn bucket_of(&self, block: Block) -> usize {
        let fold = |value: u64| {
            let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
            (product >> 64) as u64 ^ product as u64
        };
        let hash = fold(fold(block.0 >> 3 ^ self.seed)).wrapping_add(block.0 & 7) as usize;
        let mask = self.buckets.next_power_of_two() - 1;
        hash & select_unpredictable(hash & mask < self.buckets, mask, mask >> 1)
    }

    #[inline]
    pub fn head(&self, bucket: usize) -> &Field {
        &self.chunks[bucket >> self.chunk_shift][bucket & ((1 << self.chunk_shift) - 1)]
    }

    #[inline]
    pub fn head_of(&self, block: Block) -> &Field {
        self.head(self.bucket_of(block))
    }

    #[inline]
    pub fn chain<'a>(
        &self,
        table: &'a SlotTable,
        bucket: usize,
    ) -> impl Iterator<Item = Slot> + use<'a> {
        let first = Slot::from_link(self.head(bucket).get());
        std::iter::successors(first, |&slot| {
            Slot::from_link(table.entry(slot).chain.get())
        })
    }

    #[inline]
    pub fn find(&self, table: &SlotTable, block: Block) -> Option<Slot> {
        self.chain(table, self.bucket_of(block))
            .find(|&slot| table.entry(slot).block() == block)
    }

    #[inline]
    pub fn prefetch_bucket(&self, block: Block) {
        prefetch(self.head_of(block));
    }

    /// Where a search for `block` has got after `steps`, found without a branch. It is the unused
    /// entry 0 if the chain has ended.
    #[inline]
    pub fn probe(&self, table: &SlotTable, block: Block, steps: usize) -> Slot {
        let mut link = self.head_of(block).get();
        for _ in 0..steps {
            let entry = table.entry(Slot(link));
            link = select_unpredictable(entry.block() == block, link, entry.chain.get());
        }
        Slot(link)
    }

    #[inline]
    pub fn prefetch_at(&self, table: &SlotTable, bucket: usize, depth: usize) {
        let mut link = self.head(bucket.min(self.buckets - 1)).get();
        for _ in 0..depth {
            // The unused entry 0 links to itself, which saves a branch that cannot be predicted.
            link = table.entry(Slot(link)).chain.get();
        }
        table.entry(Slot(link)).prefetch();
    }

    #[inline]
    pub fn insert(&mut self, table: &SlotTable, slot: Slot) {
        self.link(table, slot);
        self.len += 1;
        if self.len * 4 > self.buckets * 5 {
            self.split(table);
        }
    }

    /// Puts `new` in the place of `old`, which holds the same block.
    #[inline]
    pub fn replace(&mut self, table: &SlotTable, old: Slot, new: Slot) {
        table.entry(new).chain.set(table.entry(old).chain.get());
        self.redirect(table, old, new.0);
    }

    #[inline]
    pub fn remove(&mut self, table: &SlotTable, slot: Slot) {
        self.redirect(table, slot, table.entry(slot).chain.get());
        self.len -= 1;
        for _ in 0..4 {
            if self.len * 2 >= self.buckets || self.buckets <= BUCKETS_MIN || self.scanned {
                break;
            }
            self.merge(table);
        }
    }

    #[inline]
    fn link(&mut self, table: &SlotTable, slot: Slot) {
        let entry = table.entry(slot);
        let head = self.head_of(entry.block());
        entry.chain.set(head.get());
        head.set(slot.0);
    }

    /// Makes whatever links to `slot` link to `target`.
    #[inline]
    fn redirect(&mut self, table: &SlotTable, slot: Slot, target: u32) {
        let bucket = self.bucket_of(table.entry(slot).block());
        if self.head(bucket).get() == slot.0 {
            return self.head(bucket).set(target);
        }
        let before = self
            .chain(table, bucket)
            .find(|&at| table.entry(at).chain.get() == slot.0);
        table
            .entry(before.expect("a mapped slot is in its bucket"))
            .chain
            .set(target);
    }

    fn split(&mut self, table: &SlotTable) {
        let source = self.buckets - (1 << self.buckets.ilog2());
        self.buckets += 1;
        self.fit_chunks();
        self.relink(table, source);
    }

    fn merge(&mut self, table: &SlotTable) {
        self.buckets -= 1;
        self.relink(table, self.buckets);
        // One spare chunk keeps a size on the boundary from allocating over and over.
        self.chunks.truncate((self.buckets >> self.chunk_shift) + 2);
    }

    fn relink(&mut self, table: &SlotTable, bucket: usize) {
        let mut link = self.head(bucket).get();
        self.head(bucket).set(0);
        while let Some(slot) = Slot::from_link(link) {
            link = table.entry(slot).chain.get();
            self.link(table, slot);
        }
    }

    fn fit_chunks(&mut self) {
        while self.chunks.len() << self.chunk_shift < self.buckets {
            self.chunks
                .push(bytemuck::zeroed_slice_box(1 << self.chunk_shift));
        }
    }
}
