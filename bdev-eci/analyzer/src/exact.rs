//! Exact analysis of one trace: every block is remembered, and nothing ages.

use std::hint::black_box;
use std::ops::Range;

use foldhash::HashMap;

use crate::access::{Class, blocks_of};
use crate::recency::Recency;
use crate::trace_profile::TraceProfile;

/// Neighbouring blocks share a map entry, since most requests touch several.
const PAGE_BLOCKS: u64 = 8;
/// A block's state is its stamp, shifted up by one, and whether it was last written.
const UNTOUCHED: u32 = u32::MAX;
const BATCH_RUNS: usize = 256;
const BATCH_BLOCKS: usize = BATCH_RUNS * PAGE_BLOCKS as usize;

type Page = [u32; PAGE_BLOCKS as usize];

/// The part of a request that lies in one page.
#[derive(Debug)]
struct Run {
    page: u64,
    blocks: Range<u8>,
    is_write: bool,
}

/// Makes a [`TraceProfile`] from a stream of requests.
///
/// An access takes O(log n) time, and memory follows n, the number of distinct blocks.
#[derive(Debug)]
pub struct TraceAnalysis {
    block_bytes: u32,
    pages: HashMap<u64, Page>,
    recency: Recency,
    queue: Vec<Run>,
    /// Those of the batch in hand: reads, then writes.
    distances: [Vec<u32>; 2],
    profile: TraceProfile,
}

impl TraceAnalysis {
    /// Stamps have 31 bits, so callers must stop before [`Self::distinct_blocks`] passes this.
    pub const MAX_DISTINCT_BLOCKS: u64 = 700_000_000;

    pub fn new(block_bytes: u32) -> Self {
        Self {
            block_bytes,
            pages: HashMap::default(),
            recency: Recency::default(),
            queue: Vec::new(),
            distances: Default::default(),
            profile: TraceProfile::default(),
        }
    }

    pub fn record(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) {
        self.profile.requests += 1;
        let mut blocks = blocks_of(offset_bytes, len_bytes, self.block_bytes);
        while !blocks.is_empty() {
            let first = blocks.start % PAGE_BLOCKS;
            let count = (PAGE_BLOCKS - first).min(blocks.end - blocks.start);
            self.queue.push(Run {
                page: blocks.start / PAGE_BLOCKS,
                blocks: first as u8..(first + count) as u8,
                is_write,
            });
            blocks.start += count;
            if self.queue.len() == BATCH_RUNS {
                self.flush();
            }
        }
    }

    /// Those so far, but for the last few hundred requests.
    pub fn distinct_blocks(&self) -> u64 {
        self.profile.distinct_blocks()
    }

    pub fn memory_bytes(&self) -> usize {
        let counts: usize = self.profile.by_distance.iter().map(Vec::len).sum();
        self.pages.capacity() * 8 / 7 * (size_of::<(u64, Page)>() + 1)
            + counts * size_of::<u64>()
            + self.recency.memory_bytes()
    }

    pub fn finish(mut self) -> TraceProfile {
        self.flush();
        self.profile
    }

    /// Plays the queue in three passes. The first and the last only touch memory, at addresses
    /// that do not depend on each other, so the processor waits for many of them at once.
    fn flush(&mut self) {
        for run in &self.queue {
            black_box(
                self.pages
                    .get(&run.page)
                    .map(|page| page[usize::from(run.blocks.end - 1)]),
            );
        }
        if self.recency.room() < BATCH_BLOCKS {
            self.renumber();
        }
        for Run {
            page,
            blocks,
            is_write,
        } in self.queue.drain(..)
        {
            let page = self.pages.entry(page).or_insert([UNTOUCHED; _]);
            for state in &mut page[blocks.start.into()..blocks.end.into()] {
                let previous = (*state != UNTOUCHED).then_some(*state & 1 == 1);
                self.profile.classes.count(Class::of(is_write, previous), 1);
                if previous.is_some() {
                    self.distances[usize::from(is_write)].push(self.recency.remove(*state >> 1));
                }
                *state = self.recency.push() << 1 | u32::from(is_write);
            }
        }
        for (counts, distances) in self.profile.by_distance.iter_mut().zip(&mut self.distances) {
            let len = distances
                .iter()
                .max()
                .map_or(0, |&distance| distance as usize + 1);
            counts.resize(counts.len().max(len), 0);
            distances
                .drain(..)
                .for_each(|distance| counts[distance as usize] += 1);
        }
    }

    #[cold]
    fn renumber(&mut self) {
        let renumbered = self.recency.renumber(BATCH_BLOCKS);
        for state in self
            .pages
            .values_mut()
            .flatten()
            .filter(|state| **state != UNTOUCHED)
        {
            *state = renumbered(*state >> 1) << 1 | *state & 1;
        }
    }
}
