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
