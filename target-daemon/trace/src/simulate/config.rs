//! What to simulate.

use std::fmt;
use std::time::Duration;

use eci_analyzer::Settings;
use serde::Serialize;

/// The live target's schemes, and one that only the simulator has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// One LRU cache for all VMs, write-back
    Shared,
    /// Equal shares, write-back
    Static,
    /// Sizes from the traditional reuse distance, write-back
    Centaur,
    /// The paper's rule: sizes from the useful reuse distance, and RO for write-heavy VMs
    Eci,
    /// Size and policy together, for low latency and few SSD writes
    Adaptive,
}

impl Scheme {
    pub const ALL: [Self; 5] = [
        Self::Shared,
        Self::Static,
        Self::Centaur,
        Self::Eci,
        Self::Adaptive,
    ];

    pub(super) fn live(self) -> Option<eci_analyzer::Scheme> {
        match self {
            Self::Shared => None,
            Self::Static => Some(eci_analyzer::Scheme::Static),
            Self::Centaur => Some(eci_analyzer::Scheme::Centaur),
            Self::Eci => Some(eci_analyzer::Scheme::Eci),
            Self::Adaptive => Some(eci_analyzer::Scheme::Adaptive),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// How traces are interleaved, and when decisions fall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pacing {
    /// One request from each trace in turn, and a decision every so many turns. As in the paper's
    /// runs, a thousand turns count as a minute.
    Turns(u64),
    /// By the traces' own clocks, all starting together, and a decision at this interval. A trace
    /// without times makes a thousand requests a second.
    Clock(Duration),
}

impl Pacing {
    pub(super) const TURN_NS: u64 = 60_000_000;

    pub(super) fn interval_ns(self) -> u64 {
        match self {
            Self::Turns(turns) => turns.max(1).saturating_mul(Self::TURN_NS),
            Self::Clock(interval) => interval.as_nanos().clamp(1, u64::MAX.into()) as u64,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    /// The space for cached blocks.
    pub cache_sizes_bytes: Vec<u64>,
    pub schemes: Vec<Scheme>,
    /// A power of two, from 512.
    pub block_bytes: u32,
    pub pacing: Pacing,
    /// For the analyzer. Its scheme, interval and latencies are taken from the fields here.
    pub settings: Settings,
    pub ssd_latency_ms: f64,
    pub hdd_latency_ms: f64,
    /// Whether to keep what a report needs: partitions over time, and each trace's hit curve.
    pub record_history: bool,
}

impl Config {
    /// Every scheme, with the live target's defaults.
    pub fn live(cache_sizes_bytes: Vec<u64>) -> Self {
        Self {
            cache_sizes_bytes,
            schemes: Scheme::ALL.into(),
            block_bytes: 4096,
            pacing: Pacing::Clock(Settings::default().interval),
            settings: Settings::default(),
            ssd_latency_ms: 0.1,
            hdd_latency_ms: 5.0,
            record_history: false,
        }
    }

    /// Every scheme, with the paper's block size, interval and unbounded history.
    pub fn paper(cache_sizes_bytes: Vec<u64>) -> Self {
        Self {
            block_bytes: 8192,
            pacing: Pacing::Turns(10_000),
            settings: Settings {
                keep_history: true,
                ..Settings::default()
            },
            ..Self::live(cache_sizes_bytes)
        }
    }
}
