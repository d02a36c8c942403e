//! Applies a [`Policy`] to one volume's requests. Runs on the reactor.

mod streams;

use std::ops::Range;

use crate::policy::Policy;
use streams::Streams;

/// What [`Admission::begin`] found out about a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Verdict {
    sequential: bool,
}

impl Verdict {
    /// Whether the request belongs to a stream that has passed the sequential cutoff.
    pub fn is_sequential(self) -> bool {
        self.sequential
    }
}

/// Decides which of a volume's blocks enter the cache.
#[derive(Debug)]
pub struct Admission {
    policy: Policy,
    streams: Streams,
}

impl Admission {
    pub fn new(_block_bytes: u32) -> Self {
        Self {
            policy: Policy::default(),
            streams: Streams::default(),
        }
    }

    /// Takes on a decision.
    pub fn configure(&mut self, policy: Policy, _partition_blocks: u64) {
        self.policy = policy;
    }

    /// To be called for every read and write, hits too.
    #[inline]
    pub fn begin(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) -> Verdict {
        let cutoff = self.policy.sequential_cutoff_bytes;
        Verdict {
            sequential: cutoff != 0
                && self.streams.observe(is_write, offset_bytes, len_bytes) >= cutoff,
        }
    }

    /// Whether a write goes to the SSD. If not, it goes to the HDD and invalidates.
    #[inline]
    pub fn admit_write(
        &mut self,
        verdict: Verdict,
        _blocks: Range<u64>,
        _all_cached: bool,
    ) -> bool {
        !verdict.sequential
    }

    /// Whether a block that a read missed is filled.
    #[inline]
    pub fn admit_fill(&mut self, verdict: Verdict, _block: u64) -> bool {
        !verdict.sequential
    }

    /// By how many blocks to extend a read that missed.
    #[inline]
    pub fn read_ahead_blocks(&mut self, _verdict: Verdict) -> u32 {
        0
    }

    /// Notes that replacement dropped a block.
    #[inline]
    pub fn evicted(&mut self, _block: u64) {}
}
