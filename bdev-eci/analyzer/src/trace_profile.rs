//! The result of an exact analysis.

use serde::Serialize;

use crate::access::Classes;
use crate::paper;
use crate::policy::WritePolicy;
use crate::settings::DEFAULT_MIN_BLOCKS;

/// The share of the possible read hits that the knee of a curve has.
const KNEE_SHARE: f64 = 0.95;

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
#[derive(Debug, Default)]
pub struct TraceProfile {
    pub(crate) requests: u64,
    pub(crate) classes: Classes,
    /// Re-accesses by distance: reads, then writes. Each ends at its greatest distance.
    pub(crate) by_distance: [Vec<u64>; 2],
}

impl TraceProfile {
    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn classes(&self) -> Classes {
        self.classes
    }

    pub fn distinct_blocks(&self) -> u64 {
        self.classes.cr + self.classes.cw
    }

    /// The greatest distance of any re-access.
    pub fn max_trd(&self) -> Option<u64> {
        let [reads, writes] = &self.by_distance;
        (reads.len().max(writes.len()) as u64).checked_sub(1)
    }

    /// The greatest distance of a read after a read or a write.
    pub fn max_urd(&self) -> Option<u64> {
        (self.by_distance[0].len() as u64).checked_sub(1)
    }

    /// The block reads that hit in an LRU write-back cache of this size.
    pub fn lru_read_hits(&self, blocks: u64) -> u64 {
        self.by_distance[0].iter().take(blocks as usize).sum()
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
            let [reads, writes] = self.by_distance.each_ref().map(|counts| {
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
        let knee = self.by_distance[0].iter().position(|count| {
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
