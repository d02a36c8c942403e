//! The choices that the analyzer makes for a VM, and the schemes that make them.

use serde::{Deserialize, Serialize};

/// How partitions and policies are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// Size and policy together, for the lowest latency within the endurance budget.
    #[default]
    Adaptive,
    /// The paper's rule: sizes from URD, and RO for write-heavy VMs.
    Eci,
    /// Sizes from TRD, always write-back.
    Centaur,
    /// Equal shares, always write-back.
    Static,
}

/// Where a VM's writes go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WritePolicy {
    /// Write-back: to the SSD, and to the HDD later.
    #[default]
    Wb,
    /// Write-through: to both.
    Wt,
    /// Read-only cache: to the HDD, invalidating what they overlap. Reads fill the cache.
    Ro,
    /// To the HDD, and reads do not fill the cache.
    Bypass,
}

/// The longest request that counts as small. Short requests gain the most per block written.
pub(crate) const SMALL_BYTES: u64 = 16 << 10;

/// When a block that a read missed is written to the SSD.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fill {
    #[default]
    Always,
    /// Only if the block was touched a short while ago: a ghost list remembers.
    SecondTouch,
    Never,
}

/// The SSD block writes that a VM may cause until the next grant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// Spending counts from zero again when this changes.
    pub grant: u64,
    pub blocks: u64,
    /// The part of `blocks` that guest writes must leave for fills.
    pub reserved_for_fills: u64,
}

/// Everything that decides which of a VM's blocks enter the cache. The default lets in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub write: WritePolicy,
    /// For reads of up to 16 KiB.
    pub small_reads: Fill,
    pub large_reads: Fill,
    /// Longer writes go round the cache.
    pub write_max_bytes: Option<u64>,
    /// Sequential reads up to this long are read ahead of. 0 turns that off.
    pub read_ahead_max_bytes: u64,
    /// Once a run of requests is this long, its writes go round the cache, and its reads fill it
    /// on a second touch at best. 0 turns that off.
    pub sequential_cutoff_bytes: u64,
    pub allowance: Option<Allowance>,
}

impl Policy {
    /// A write policy with no admission filter.
    pub fn plain(write: WritePolicy) -> Self {
        Self {
            write,
            ..Self::default()
        }
    }

    /// Which blocks the policy lets in, in a few words.
    pub fn describe_admission(&self) -> String {
        if self.write == WritePolicy::Bypass {
            return "nothing".into();
        }
        let reads = match (self.small_reads, self.large_reads) {
            (Fill::Always, Fill::Always) => "all reads",
            (Fill::Always, Fill::SecondTouch) => "small or repeated reads",
            (Fill::Always, Fill::Never) => "small reads",
            (Fill::SecondTouch, Fill::Always) => "large or repeated reads",
            (Fill::SecondTouch, Fill::SecondTouch) => "repeated reads",
            (Fill::SecondTouch, Fill::Never) => "small repeated reads",
            (Fill::Never, Fill::Always) => "large reads",
            (Fill::Never, Fill::SecondTouch) => "large repeated reads",
            (Fill::Never, Fill::Never) => "no reads",
        };
        let writes = match (self.write, self.write_max_bytes) {
            (WritePolicy::Ro, _) => "no writes".into(),
            (_, Some(bytes)) => format!("writes to {} KiB", bytes >> 10),
            (_, None) => "all writes".into(),
        };
        let ahead = if self.read_ahead_max_bytes > 0 {
            ", read-ahead"
        } else {
            ""
        };
        format!("{reads}, {writes}{ahead}")
    }

    /// Whether a request that follows `run_bytes` of its run is past the cutoff.
    #[inline]
    pub(crate) fn is_stream(cutoff_bytes: u64, run_bytes: u64) -> bool {
        cutoff_bytes != 0 && run_bytes >= cutoff_bytes
    }
}

impl Fill {
    /// The rule for one read, given the rules for small and for large ones.
    #[inline]
    pub(crate) fn for_read((small, large): (Self, Self), len_bytes: u64, is_stream: bool) -> Self {
        match (is_stream, large) {
            (true, Self::Always) => Self::SecondTouch,
            (false, _) if len_bytes <= SMALL_BYTES => small,
            _ => large,
        }
    }
}
