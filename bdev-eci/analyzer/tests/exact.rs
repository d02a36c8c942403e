//! Exact analysis against a naive LRU stack.

use eci_analyzer::{
    Analyzer, Classes, Feedback, Sampling, Scheme, Settings, TraceAnalysis, VmSettings, WritePolicy,
};

const BLOCK_BYTES: u64 = 4096;

/// A list of blocks and whether each was last written, the most recent last.
#[derive(Default)]
struct NaiveStack {
    stack: Vec<(u64, bool)>,
    classes: Classes,
    /// Of each re-access: its distance, and whether it wrote.
    reuses: Vec<(u64, bool)>,
}

impl NaiveStack {
    fn record(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) {
        let mut blocks: Vec<_> = (offset_bytes..offset_bytes + len_bytes)
            .step_by(512)
            .map(|at| at / BLOCK_BYTES)
            .collect();
        blocks.dedup();
        for block in blocks {
            let at = self.stack.iter().rposition(|entry| entry.0 == block);
            self.reuses
                .extend(at.map(|at| ((self.stack.len() - 1 - at) as u64, is_write)));
            *match (is_write, at.map(|at| self.stack.remove(at).1)) {
                (false, None) => &mut self.classes.cr,
                (true, None) => &mut self.classes.cw,
                (false, Some(false)) => &mut self.classes.rar,
                (false, Some(true)) => &mut self.classes.raw,
                (true, Some(false)) => &mut self.classes.war,
                (true, Some(true)) => &mut self.classes.waw,
            } += 1;
            self.stack.push((block, is_write));
        }
    }

    fn read_distances(&self) -> impl Iterator<Item = u64> {
        self.reuses
            .iter()
            .filter(|reuse| !reuse.1)
            .map(|reuse| reuse.0)
    }
}

#[test]
fn agrees_with_a_naive_stack() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (disk_sectors, write_share) = (1 << rng.u32(3..16), rng.f64());
        let mut naive = NaiveStack::default();
        let mut exact = TraceAnalysis::new(BLOCK_BYTES as u32);
        let settings = Settings {
            scheme: Scheme::Eci,
            sampling: Sampling::Off,
            ..Settings::default()
        };
        let mut live = Analyzer::new(1 << 20, BLOCK_BYTES as u32, settings);
        live.add_vm(0, VmSettings::default(), 0);
        for _ in 0..rng.u32(..4000) {
            let is_write = rng.f64() < write_share;
            let (offset_bytes, len_bytes) = (rng.u64(..disk_sectors) * 512, rng.u64(..100) * 512);
            naive.record(is_write, offset_bytes, len_bytes);
            exact.record(is_write, offset_bytes, len_bytes);
            live.record(0, is_write, offset_bytes, len_bytes);
        }

        let exact = exact.finish();
        assert_eq!(exact.classes(), naive.classes, "seed {seed}");
        assert_eq!(
            exact.distinct_blocks(),
            naive.stack.len() as u64,
            "seed {seed}"
        );
        assert_eq!(
            exact.max_trd(),
            naive.reuses.iter().map(|reuse| reuse.0).max(),
            "seed {seed}"
        );
        assert_eq!(exact.max_urd(), naive.read_distances().max(), "seed {seed}");
        for point in exact.curve(2) {
            let read_hits = naive
                .read_distances()
                .filter(|&distance| distance < point.blocks)
                .count();
            let hits = naive
                .reuses
                .iter()
                .filter(|reuse| reuse.0 < point.blocks)
                .count();
            assert_eq!(
                (point.read_hits, point.hits),
                (read_hits as u64, hits as u64),
                "seed {seed}"
            );
            assert_eq!(
                exact.lru_read_hits(point.blocks),
                point.read_hits,
                "seed {seed}"
            );
        }
        let decision = live.decide(&Feedback::default()).decisions.remove(0);
        assert_eq!(decision.classes, naive.classes, "seed {seed}");
        assert_eq!(
            decision.urd_blocks,
            exact.max_urd().unwrap_or(0),
            "seed {seed}"
        );
    }
}

#[test]
fn suggests_by_reads_not_by_overwrites() {
    let mut exact = TraceAnalysis::new(BLOCK_BYTES as u32);
    // Two blocks read again after all else, a set of 2,000 read ten times, and 9,000 rewritten.
    exact.record(false, 1 << 30, 2 * BLOCK_BYTES);
    (0..10).for_each(|_| exact.record(false, 0, 2000 * BLOCK_BYTES));
    (0..10).for_each(|_| exact.record(true, 1 << 31, 9000 * BLOCK_BYTES));
    exact.record(false, 1 << 30, 2 * BLOCK_BYTES);
    let suggestion = exact.finish().suggestion(0.5);
    assert_eq!(
        (suggestion.knee_blocks, suggestion.urd_blocks),
        (2000, 11_002)
    );
    assert_eq!(suggestion.policy, WritePolicy::Ro);
}

#[test]
fn memory_follows_distinct_blocks_not_length() {
    let memory_after = |passes| {
        let mut exact = TraceAnalysis::new(BLOCK_BYTES as u32);
        (0..passes).for_each(|_| exact.record(false, 0, 20_000 * BLOCK_BYTES));
        exact.memory_bytes()
    };
    assert_eq!(memory_after(5), memory_after(50));
}
