//! What a simulation reports.

use std::ops::AddAssign;

use eci_analyzer::{CurvePoint, WritePolicy};
use serde::Serialize;

use super::config::Scheme;

#[derive(Clone, Debug, Serialize)]
pub struct Results {
    pub block_bytes: u32,
    /// The modelled time from the first request to the last.
    pub duration_s: f64,
    /// By cache size, then by scheme, each in the order given.
    pub schemes: Vec<SchemeResult>,
    /// One a VM, if history was recorded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hit_curves: Vec<TraceCurve>,
}

/// A trace's exact hit curve under LRU write-back.
#[derive(Clone, Debug, Serialize)]
pub struct TraceCurve {
    pub name: String,
    pub read_blocks: u64,
    pub points: Vec<CurvePoint>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SchemeResult {
    pub scheme: Scheme,
    pub cache_bytes: u64,
    #[serde(flatten)]
    pub figures: Figures,
    /// Blocks that decisions moved into partitions, the first decision apart.
    pub repartitioned_blocks: u64,
    pub vms: Vec<VmResult>,
    /// The decisions, if history was recorded. A long run keeps some hundreds, evenly spread.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Snapshot>,
}

#[derive(Clone, Debug, Serialize)]
pub struct VmResult {
    pub name: String,
    #[serde(flatten)]
    pub figures: Figures,
    /// The last write policy, and how often that changed.
    pub policy: WritePolicy,
    pub policy_changes: u64,
}

/// The partitions that hold from `time_s` on.
#[derive(Clone, Debug, Serialize)]
pub struct Snapshot {
    pub time_s: f64,
    /// Requests of all VMs before it.
    pub requests: u64,
    pub write_price_ms: f64,
    /// One a VM. Under `shared`, the blocks that each happens to hold.
    pub partitions: Vec<Partition>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Partition {
    pub blocks: u64,
    pub policy: WritePolicy,
    pub admission: String,
    pub reason: String,
    /// The VM's totals so far.
    pub read_blocks: u64,
    pub read_hit_blocks: u64,
    pub ssd_write_blocks: u64,
}

/// The outcome for one VM or for all. A ratio with nothing to divide by is 0.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Figures {
    pub requests: u64,
    pub read_blocks: u64,
    pub read_hit_blocks: u64,
    pub read_hit_ratio: f64,
    pub mean_latency_ms: f64,
    pub mean_read_latency_ms: f64,
    /// Guest writes, fills and read-ahead. Metadata is not modelled.
    pub ssd_write_blocks: u64,
    pub read_ahead_blocks: u64,
    /// Writes that went to the HDD, and dirty blocks that were evicted.
    pub hdd_write_blocks: u64,
    /// Averaged over the requests of all VMs.
    pub mean_allocated_blocks: f64,
    /// The paper's performance per cost: requests a second, one at a time, per allocated block.
    pub performance_per_block: f64,
}

/// The sums that [`Figures`] come from.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub reads: u64,
    pub writes: u64,
    pub read_latency_ms: f64,
    pub write_latency_ms: f64,
    pub read_blocks: u64,
    pub read_hit_blocks: u64,
    pub ssd_write_blocks: u64,
    pub read_ahead_blocks: u64,
    pub hdd_write_blocks: u64,
    /// The partition's size, summed over the requests of all VMs.
    pub allocated_blocks: f64,
}

impl Counts {
    pub fn figures(&self, all_requests: u64) -> Figures {
        let ratio = |sum: f64, count: f64| if count > 0.0 { sum / count } else { 0.0 };
        let requests = self.reads + self.writes;
        let mean_latency_ms = ratio(
            self.read_latency_ms + self.write_latency_ms,
            requests as f64,
        );
        let mean_allocated_blocks = ratio(self.allocated_blocks, all_requests as f64);
        Figures {
            requests,
            read_blocks: self.read_blocks,
            read_hit_blocks: self.read_hit_blocks,
            read_hit_ratio: ratio(self.read_hit_blocks as f64, self.read_blocks as f64),
            mean_latency_ms,
            mean_read_latency_ms: ratio(self.read_latency_ms, self.reads as f64),
            ssd_write_blocks: self.ssd_write_blocks,
            read_ahead_blocks: self.read_ahead_blocks,
            hdd_write_blocks: self.hdd_write_blocks,
            mean_allocated_blocks,
            performance_per_block: ratio(1000.0, mean_latency_ms * mean_allocated_blocks),
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.read_latency_ms += other.read_latency_ms;
        self.write_latency_ms += other.write_latency_ms;
        self.read_blocks += other.read_blocks;
        self.read_hit_blocks += other.read_hit_blocks;
        self.ssd_write_blocks += other.ssd_write_blocks;
        self.read_ahead_blocks += other.read_ahead_blocks;
        self.hdd_write_blocks += other.hdd_write_blocks;
        self.allocated_blocks += other.allocated_blocks;
    }
}
