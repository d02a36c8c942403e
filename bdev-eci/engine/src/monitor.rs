//! The ring that carries requests from one reactor to the analyzer.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::directory::prefetch;
use crate::host::Op;
use crate::units::VolumeId;

/// At a million requests a second, the analyzer may be 130 ms late.
const RING_RECORDS: usize = 1 << 17;

/// One request of a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub len_bytes: u32,
    pub volume: VolumeId,
    pub op: Op,
}

/// The reactor's end. It never blocks: a full ring drops records and counts them.
pub struct Producer {
    ring: rtrb::Producer<Record>,
    dropped: Arc<AtomicU64>,
}

/// The analyzer's end.
pub struct Consumer {
    ring: rtrb::Consumer<Record>,
    dropped: Arc<AtomicU64>,
}

pub fn ring() -> (Producer, Consumer) {
    let (producer, consumer) = rtrb::RingBuffer::new(RING_RECORDS);
    let dropped = Arc::new(AtomicU64::new(0));
    (
        Producer {
            ring: producer,
            dropped: dropped.clone(),
        },
        Consumer {
            ring: consumer,
            dropped,
        },
    )
}

impl Producer {
    /// Starts to load the places of the next `count` records, which the analyzer's core had last.
    #[inline]
    pub(crate) fn prefetch(&mut self, count: usize) {
        if let Ok(mut chunk) = self.ring.write_chunk_uninit(count) {
            chunk.as_mut_slices().0.iter().step_by(2).for_each(prefetch);
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, record: Record) {
        if self.ring.push(record).is_err() {
            self.dropped.store(self.dropped.load(Relaxed) + 1, Relaxed);
        }
    }
}

impl Consumer {
    /// Hands over what is in the ring now, and says how much that was.
    pub(crate) fn drain(&mut self, mut each: impl FnMut(&Record)) -> usize {
        let Ok(chunk) = self.ring.read_chunk(self.ring.slots()) else {
            return 0;
        };
        let (first, second) = chunk.as_slices();
        first.iter().chain(second).for_each(&mut each);
        let count = chunk.len();
        chunk.commit_all();
        count
    }

    pub(crate) fn dropped(&self) -> Arc<AtomicU64> {
        self.dropped.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_drops_and_counts() {
        let (mut producer, mut consumer) = ring();
        for time_ns in 0..RING_RECORDS as u64 + 5 {
            producer.push(Record {
                time_ns,
                offset_bytes: 0,
                len_bytes: 512,
                volume: VolumeId(0),
                op: Op::Read,
            });
        }
        let mut times = 0..;
        assert_eq!(
            consumer.drain(|record| assert_eq!(Some(record.time_ns), times.next())),
            RING_RECORDS
        );
        assert_eq!(consumer.dropped().load(Relaxed), 5);
    }
}
