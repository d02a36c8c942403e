//! What the operator sets, for a cache and for each VM.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::policy::{Scheme, WritePolicy};

/// The paper's least partition, for a VM with no minimum of its own.
pub const DEFAULT_MIN_BLOCKS: u64 = 1000;

/// The HDD's transfer rate, at which read-ahead is charged: 150 MB/s.
pub const HDD_BYTES_PER_MS: f64 = 150_000.0;

/// Whether the analyzer may follow only a sample of a VM's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sampling {
    /// Sample as much as it takes to bound memory and CPU time.
    #[default]
    Auto,
    /// Follow every block. Memory then grows with the cache's size.
    Off,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub scheme: Scheme,
    /// The time between decisions, for which `adaptive` hands out the endurance budget.
    pub interval: Duration,
    /// `eci` makes a VM read-only when (WAW + WAR) / accesses reaches this.
    pub write_threshold: f64,
    /// The SSD writes that `adaptive` may spend, metadata included.
    pub budget_bytes_per_day: Option<u64>,
    pub sampling: Sampling,
    /// Replaces the measured latency.
    pub ssd_latency_us: Option<f64>,
    /// Replaces the measured latency of every VM's disk.
    pub hdd_latency_us: Option<f64>,
    /// The length from which `adaptive` treats a run of requests as a stream; 0 for never.
    pub sequential_cutoff_bytes: u64,
    /// Makes `eci` and `centaur` keep every block and every interval, as the paper does. Memory
    /// then has no bound.
    pub keep_history: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            scheme: Scheme::default(),
            interval: Duration::from_secs(10),
            write_threshold: 0.5,
            budget_bytes_per_day: None,
            sampling: Sampling::default(),
            ssd_latency_us: None,
            hdd_latency_us: None,
            sequential_cutoff_bytes: 128 << 20,
            keep_history: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct VmSettings {
    /// A policy fixed by the operator.
    pub policy: Option<WritePolicy>,
    pub min_blocks: Option<u64>,
    pub max_blocks: Option<u64>,
    /// How much this VM's latency counts beside the others'.
    pub weight: f64,
    /// No partition is larger than its disk. 0 if the size is unknown.
    pub disk_blocks: u64,
}

impl Default for VmSettings {
    fn default() -> Self {
        Self {
            policy: None,
            min_blocks: None,
            max_blocks: None,
            weight: 1.0,
            disk_blocks: 0,
        }
    }
}
