//! Exact analysis of one trace: every block is remembered, and nothing ages.

use foldhash::HashMap;
use serde::Serialize;

use crate::access::{Class, Classes, blocks_of};
use crate::paper;
use crate::policy::WritePolicy;
use crate::recency::Recency;
use crate::settings::DEFAULT_MIN_BLOCKS;

/// Neighbouring blocks share a map entry, since most requests touch several.
const PAGE_BLOCKS: u64 = 8;
/// A block's state is its stamp, shifted up by one, and whether it was last written.
const UNTOUCHED: u32 = u32::MAX;
/// The share of the possible read hits that the knee of a curve has.
const KNEE_SHARE: f64 = 0.95;

type Page = [u32; PAGE_BLOCKS as usize];

/// What LRU write-back gives at one size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct CurvePoint {
    pub blocks: u64,
    /// Block reads that hit.
    pub read_hits: u64,
    /// Block reads and writes that find their block in the cache.
    pub hits: u64,
}

/// A size and a policy for a trace.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Suggestion {
    /// The paper's demand: max URD + 1, and at least the minimum partition.
    pub urd_blocks: u64,
    /// Centaur's demand: the same from max TRD.
    pub trd_blocks: u64,
    /// The least size with 95% of the possible read hits, and at least the minimum partition.
    pub knee_blocks: u64,
    /// (WAW + WAR) / accesses.
    pub write_ratio: f64,
    /// The paper's policy for that ratio.
    pub policy: WritePolicy,
}

/// Classes, reuse distances and hit curves of one stream of requests.
///
/// An access takes O(log n) time, and memory follows n, the number of distinct blocks.
#[derive(Debug)]
pub struct TraceAnalysis {
    block_bytes: u32,
    pages: HashMap<u64, Page>,
    stack: Stack,
    requests: u64,
}

#[derive(Debug, Default)]
struct Stack {
    recency: Recency,
    classes: Classes,
    /// Re-accesses by distance: reads, then writes. Each ends at its greatest distance.
    by_distance: [Vec<u64>; 2],
}

impl Stack {
    #[inline]
    fn touch(&mut self, state: &mut u32, is_write: bool) {
        let previous = (*state != UNTOUCHED).then_some(*state & 1 == 1);
        self.classes.count(Class::of(is_write, previous), 1);
        if previous.is_some() {
            let distance = self.recency.remove(*state >> 1) as usize;
            let counts = &mut self.by_distance[usize::from(is_write)];
            if distance >= counts.len() {
                counts.resize(distance + 1, 0);
            }
            counts[distance] += 1;
        }
        *state = self.recency.push() << 1 | u32::from(is_write);
    }
}

impl TraceAnalysis {
    /// Stamps have 31 bits, so callers must stop before [`Self::distinct_blocks`] passes this.
    pub const MAX_DISTINCT_BLOCKS: u64 = 700_000_000;

    pub fn new(block_bytes: u32) -> Self {
        Self {
            block_bytes,
            pages: HashMap::default(),
            stack: Stack::default(),
            requests: 0,
        }
    }

    pub fn record(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) {
        self.requests += 1;
        let mut blocks = blocks_of(offset_bytes, len_bytes, self.block_bytes);
        while !blocks.is_empty() {
            if self.stack.recency.is_full() {
                self.renumber();
            }
            let page = self
                .pages
                .entry(blocks.start / PAGE_BLOCKS)
                .or_insert([UNTOUCHED; _]);
            for state in &mut page[(blocks.start % PAGE_BLOCKS) as usize..] {
                self.stack.touch(state, is_write);
                blocks.start += 1;
                if blocks.is_empty() || self.stack.recency.is_full() {
                    break;
                }
            }
        }
    }

    #[cold]
    fn renumber(&mut self) {
        assert!(
            self.distinct_blocks() <= Self::MAX_DISTINCT_BLOCKS,
            "too many distinct blocks"
        );
        let renumbered = self.stack.recency.renumber(0);
        for state in self
            .pages
            .values_mut()
            .flatten()
            .filter(|state| **state != UNTOUCHED)
        {
            *state = renumbered(*state >> 1) << 1 | *state & 1;
        }
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn classes(&self) -> Classes {
        self.stack.classes
    }

    pub fn distinct_blocks(&self) -> u64 {
        self.stack.recency.len().into()
    }

    pub fn memory_bytes(&self) -> usize {
        let counts: usize = self.stack.by_distance.iter().map(Vec::len).sum();
        self.pages.capacity() * 8 / 7 * (size_of::<(u64, Page)>() + 1)
            + counts * size_of::<u64>()
            + self.stack.recency.memory_bytes()
    }

    /// The greatest distance of any re-access.
    pub fn max_trd(&self) -> Option<u64> {
        let [reads, writes] = &self.stack.by_distance;
        (reads.len().max(writes.len()) as u64).checked_sub(1)
    }

    /// The greatest distance of a read after a read or a write.
    pub fn max_urd(&self) -> Option<u64> {
        (self.stack.by_distance[0].len() as u64).checked_sub(1)
    }

    /// The block reads that hit in an LRU write-back cache of this size.
    pub fn lru_read_hits(&self, blocks: u64) -> u64 {
        self.stack.by_distance[0].iter().take(blocks as usize).sum()
    }

    /// The hit curve from one block up to max TRD + 1, with so many points to each doubling.
    pub fn curve(&self, points_per_doubling: u32) -> Vec<CurvePoint> {
        let step = 2f64.powf(1.0 / f64::from(points_per_doubling.max(1)));
        let end = self.max_trd().map_or(1, |distance| distance + 1);
        let mut point = CurvePoint {
            blocks: 0,
            read_hits: 0,
            hits: 0,
        };
        let mut points = Vec::new();
        while point.blocks < end {
            let from = point.blocks;
            point.blocks = ((from as f64 * step).round() as u64).clamp(from + 1, end);
            let [reads, writes] = self.stack.by_distance.each_ref().map(|counts| {
                counts
                    .iter()
                    .take(point.blocks as usize)
                    .skip(from as usize)
                    .sum::<u64>()
            });
            point.read_hits += reads;
            point.hits += reads + writes;
            points.push(point);
        }
        points
    }

    pub fn suggestion(&self, write_threshold: f64) -> Suggestion {
        let classes = self.classes();
        let demand = |distance: Option<u64>| distance.map_or(0, |d| d + 1).max(DEFAULT_MIN_BLOCKS);
        let wanted_hits = KNEE_SHARE * (classes.rar + classes.raw) as f64;
        let mut hits = 0;
        let knee = self.stack.by_distance[0].iter().position(|count| {
            hits += count;
            hits as f64 >= wanted_hits
        });
        Suggestion {
            urd_blocks: demand(self.max_urd()),
            trd_blocks: demand(self.max_trd()),
            knee_blocks: demand(knee.map(|distance| distance as u64)),
            write_ratio: classes.write_ratio(),
            policy: paper::write_policy(classes.write_ratio(), write_threshold),
        }
    }
}
