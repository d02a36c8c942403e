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

/// Everything that decides which of a VM's blocks enter the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub write: WritePolicy,
    /// A stream that has run for longer than this goes round the cache. 0 turns that off.
    pub sequential_cutoff_bytes: u64,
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
        match (self.write, self.sequential_cutoff_bytes) {
            (WritePolicy::Bypass, _) => "nothing",
            (_, 0) => "all",
            _ => "all but streams",
        }
        .into()
    }
}
