//! What the analyzer is told at the end of an interval, and what it answers.

use std::time::Duration;

use crate::access::Classes;
use crate::policy::Policy;

/// What the cache measured in the interval that ends.
#[derive(Clone, Debug, Default)]
pub struct Feedback {
    pub elapsed: Duration,
    /// Metadata included.
    pub ssd_written_bytes: u64,
    pub vms: Vec<VmFeedback>,
}

#[derive(Clone, Debug, Default)]
pub struct VmFeedback {
    pub vm: u32,
    pub ssd_written_bytes: u64,
    /// Mean read latencies of the devices; `None` if there was no read.
    pub ssd_latency_us: Option<f64>,
    pub hdd_latency_us: Option<f64>,
}

/// A decision for every VM, in order of their numbers. The sizes add up to the capacity at most.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub decisions: Vec<Decision>,
    /// The latency that the plan gives up to save the SSD one block write.
    pub write_price_ms: f64,
}

#[derive(Clone, Debug)]
pub struct Decision {
    pub vm: u32,
    pub blocks: u64,
    pub policy: Policy,
    /// Why this size and policy, for people.
    pub reason: String,
    /// The greatest useful reuse distance of recent intervals.
    pub urd_blocks: u64,
    /// Since the VM joined. Estimates while its blocks are sampled.
    pub classes: Classes,
}

/// A scheme's part of a [`Decision`].
#[derive(Clone, Debug)]
pub(crate) struct Choice {
    pub blocks: u64,
    pub policy: Policy,
    pub reason: String,
}
