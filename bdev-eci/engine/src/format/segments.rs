//! The journal segments that no volume holds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

/// One bit a segment, set while it is taken. Reactors share it without a lock.
pub struct Segments {
    taken: Box<[AtomicU64]>,
    count: u32,
}

impl Segments {
    pub fn new(count: u32) -> Segments {
        Segments {
            taken: (0..count.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            count,
        }
    }

    /// Takes the first free segment.
    pub fn take_any(&self) -> Option<u32> {
        for (word, first) in self.taken.iter().zip((0..).step_by(64)) {
            loop {
                let segment = first + word.load(Relaxed).trailing_ones();
                if segment >= self.count.min(first + 64) {
                    break;
                }
                if self.take(segment) {
                    return Some(segment);
                }
            }
        }
        None
    }

    /// Takes this segment, unless it is taken or does not exist.
    pub fn take(&self, segment: u32) -> bool {
        let bit = 1 << (segment % 64);
        segment < self.count && self.taken[segment as usize / 64].fetch_or(bit, AcqRel) & bit == 0
    }

    /// Only segments that no durable root leads to may be given back.
    pub fn give_back(&self, segments: impl IntoIterator<Item = u32>) {
        for segment in segments {
            self.taken[segment as usize / 64].fetch_and(!(1 << (segment % 64)), AcqRel);
        }
    }
}
