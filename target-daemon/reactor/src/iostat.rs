//! A bdev's I/O counters, for `bdev_get_iostat`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::{Map, Value};

/// The kinds of I/O that SPDK counts.
#[derive(Clone, Copy)]
pub enum Counted {
    Read,
    Write,
    Unmap,
}

/// Counters for each reactor. Only that reactor writes them, so it needs no atomic addition.
pub struct IoStats(Box<[PerReactor]>);

#[derive(Default)]
#[repr(align(64))]
struct PerReactor([Counters; 3]);

#[derive(Default)]
struct Counters {
    operations: AtomicU64,
    bytes: AtomicU64,
    total_ns: AtomicU64,
    max_ns: AtomicU64,
    /// 0 until the first operation.
    min_ns: AtomicU64,
}

impl IoStats {
    pub fn new(reactors: usize) -> Self {
        Self((0..reactors).map(|_| PerReactor::default()).collect())
    }

    #[inline]
    pub fn count(&self, reactor: usize, kind: Counted, len_bytes: u64, latency_ns: u64) {
        let counters = &self.0[reactor].0[kind as usize];
        let add = |cell: &AtomicU64, n| cell.store(cell.load(Relaxed).wrapping_add(n), Relaxed);
        add(&counters.operations, 1);
        add(&counters.bytes, len_bytes);
        add(&counters.total_ns, latency_ns);
        if latency_ns > counters.max_ns.load(Relaxed) {
            counters.max_ns.store(latency_ns, Relaxed);
        }
        if latency_ns <= counters.min_ns.load(Relaxed).wrapping_sub(1) {
            counters.min_ns.store(latency_ns.max(1), Relaxed);
        }
    }

    /// Call on `reactor`. Clears the extremes, and with `totals` the rest too.
    pub fn reset(&self, reactor: usize, totals: bool) {
        for counters in &self.0[reactor].0 {
            counters.max_ns.store(0, Relaxed);
            counters.min_ns.store(0, Relaxed);
            if totals {
                counters.operations.store(0, Relaxed);
                counters.bytes.store(0, Relaxed);
                counters.total_ns.store(0, Relaxed);
            }
        }
    }

    /// One reactor's counters or the sum of all, under SPDK's keys. A tick is a nanosecond.
    pub fn to_json(&self, reactor: Option<usize>) -> Map<String, Value> {
        let reactors = reactor.map_or(&self.0[..], |index| &self.0[index..=index]);
        let mut json = Map::new();
        let names = [
            ("read", "read"),
            ("write", "written"),
            ("unmap", "unmapped"),
            // No bdev here can copy, but SPDK's scripts expect the keys.
            ("copy", "copied"),
        ];
        for (kind, (verb, participle)) in names.into_iter().enumerate() {
            let values = |field: fn(&Counters) -> &AtomicU64| {
                let counters = reactors
                    .iter()
                    .filter_map(move |reactor| reactor.0.get(kind));
                counters.map(move |counters| field(counters).load(Relaxed))
            };
            let sum = |field| values(field).fold(0, u64::wrapping_add);
            let max = values(|c| &c.max_ns).max().unwrap_or(0);
            let min = values(|c| &c.min_ns)
                .filter(|&ns| ns > 0)
                .min()
                .unwrap_or(0);
            json.extend([
                (format!("bytes_{participle}"), sum(|c| &c.bytes).into()),
                (format!("num_{verb}_ops"), sum(|c| &c.operations).into()),
                (format!("{verb}_latency_ticks"), sum(|c| &c.total_ns).into()),
                (format!("max_{verb}_latency_ticks"), max.into()),
                (format!("min_{verb}_latency_ticks"), min.into()),
            ]);
        }
        json
    }
}
