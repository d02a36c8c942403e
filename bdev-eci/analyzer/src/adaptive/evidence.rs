//! What a VM's requests and shadows showed: tallied for an interval, then added to an ageing sum.

use super::shadow::{LANES, Level, NEVER, PLAIN_LANE, READ_RULES};

/// The longest request of each size class.
pub(super) const CLASS_BYTES: [u64; 8] = [
    4 << 10,
    8 << 10,
    16 << 10,
    32 << 10,
    64 << 10,
    128 << 10,
    256 << 10,
    u64::MAX,
];

/// The past weighs at most this many times the latest interval: a decay of 0.8 on a steady load.
const MEMORY_INTERVALS: f64 = 4.0;
/// An interval with fewer requests than this is too short to push the past out by itself.
const FULL_INTERVAL_REQUESTS: f64 = 2500.0;
/// A load has changed phase when its share of writes or of hits moves by this, beyond chance.
const PHASE_CHANGE: f64 = 0.4;

#[inline]
pub(super) fn class_of(len_bytes: u64) -> usize {
    let pages = len_bytes.saturating_sub(1) / CLASS_BYTES[0];
    ((u64::BITS - pages.leading_zeros()) as usize).min(CLASS_BYTES.len() - 1)
}

/// Counts that do not depend on the partition's size. Each array is by size class.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub requests: f64,
    pub reads: f64,
    /// What the sampled blocks make of `reads`. Hits and fills are shares of this.
    pub sampled_reads: f64,
    /// Writes short of the sequential cutoff.
    pub writes: [f64; CLASS_BYTES.len()],
    pub write_blocks: [f64; CLASS_BYTES.len()],
    /// Blocks that read-ahead would have fetched, then the misses and their blocks that it covered.
    pub ahead_blocks: [f64; CLASS_BYTES.len()],
    pub covered_reads: [f64; CLASS_BYTES.len()],
    pub covered_blocks: [f64; CLASS_BYTES.len()],
}

impl Totals {
    fn age_and_add(&mut self, kept: f64, new: &Self) {
        let mix = |old: &mut f64, new: f64| *old = aged(*old, kept) + new;
        mix(&mut self.requests, new.requests);
        mix(&mut self.reads, new.reads);
        mix(&mut self.sampled_reads, new.sampled_reads);
        for class in 0..CLASS_BYTES.len() {
            mix(&mut self.writes[class], new.writes[class]);
            mix(&mut self.write_blocks[class], new.write_blocks[class]);
            mix(&mut self.ahead_blocks[class], new.ahead_blocks[class]);
            mix(&mut self.covered_reads[class], new.covered_reads[class]);
            mix(&mut self.covered_blocks[class], new.covered_blocks[class]);
        }
    }
}

/// A count too small to mean anything becomes zero, rather than a slow subnormal number.
#[inline]
fn aged(count: f64, kept: f64) -> f64 {
    if count > 1e-3 { count * kept } else { 0.0 }
}

/// Read requests that hit, and blocks filled, in each lane at one level.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Lanes<T> {
    pub hits: [T; LANES],
    pub fills: [T; LANES],
}

/// One interval's counts.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub totals: Totals,
    /// The reads that had a block in the sample.
    pub samples: u64,
    /// By level, the change from the level below.
    steps: Vec<Lanes<f64>>,
}

impl Tally {
    #[inline]
    fn step(&mut self, level: Level) -> &mut Lanes<f64> {
        let level = usize::from(level);
        if level >= self.steps.len() {
            self.steps.resize(level + 1, Lanes::default());
        }
        &mut self.steps[level]
    }

    /// Counts reads that hit from this level up.
    #[inline]
    pub fn hit(&mut self, lane: usize, level: Level, reads: f64) {
        if level != NEVER {
            self.step(level).hits[lane] += reads;
        }
    }

    /// Counts blocks that are filled from level `fill` up, short of the level that hits.
    #[inline]
    pub fn fill(&mut self, lane: usize, fill: Level, hit: Level, blocks: f64) {
        if fill < hit {
            self.step(fill).fills[lane] += blocks;
            if hit != NEVER {
                self.step(hit).fills[lane] -= blocks;
            }
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.steps.capacity() * size_of::<Lanes<f64>>()
    }
}

/// The aged sum of the tallies.
#[derive(Debug, Default)]
pub(super) struct Evidence {
    pub totals: Totals,
    /// Every request so far, with no ageing.
    pub lifetime_requests: f64,
    /// The blocks that each read rule would hold by now, given the space.
    pub populations: [u64; READ_RULES.len()],
    /// By level. Higher levels are like the last.
    levels: Vec<Lanes<f32>>,
}

impl Evidence {
    pub fn at(&self, level: Level) -> Lanes<f32> {
        self.levels
            .get(usize::from(level))
            .or(self.levels.last())
            .copied()
            .unwrap_or_default()
    }

    /// The levels at which some lane hits more than at the level below.
    pub fn rises(&self) -> impl Iterator<Item = Level> {
        let pairs = self.levels.windows(2).zip(1..);
        pairs
            .filter(|(pair, _)| pair[0].hits != pair[1].hits)
            .map(|(_, level)| level)
    }

    /// Empties a tally into the sum. Returns whether the load had changed phase.
    pub fn absorb(&mut self, tally: &mut Tally) -> bool {
        if tally.totals.requests == 0.0 {
            return false;
        }
        self.lifetime_requests += tally.totals.requests;
        let changed = self.differs_from(tally);
        let memory_requests = if changed {
            tally.totals.requests / 2.0
        } else {
            MEMORY_INTERVALS * tally.totals.requests.max(FULL_INTERVAL_REQUESTS)
        };
        let kept = (memory_requests / self.totals.requests).min(1.0);
        self.totals
            .age_and_add(kept, &std::mem::take(&mut tally.totals));
        tally.samples = 0;

        let last = self.at(NEVER);
        self.levels
            .resize(self.levels.len().max(tally.steps.len()), last);
        let mut sum = Lanes::<f64>::default();
        let mut steps = tally.steps.drain(..);
        for level in &mut self.levels {
            let step = steps.next().unwrap_or_default();
            for lane in 0..LANES {
                sum.hits[lane] += step.hits[lane];
                sum.fills[lane] += step.fills[lane];
                level.hits[lane] = (aged(level.hits[lane].into(), kept) + sum.hits[lane]) as f32;
                level.fills[lane] = (aged(level.fills[lane].into(), kept) + sum.fills[lane]) as f32;
            }
        }
        changed
    }

    /// Compares the share of reads, and the plain hit curve at the size where it differs most.
    fn differs_from(&self, tally: &Tally) -> bool {
        let (old, new) = (&self.totals, &tally.totals);
        if old.requests == 0.0 {
            return false;
        }
        let beyond_chance =
            |change: f64, samples: f64| change > PHASE_CHANGE + 1.5 / samples.sqrt();
        let (old_reads, new_reads) = (old.reads / old.requests, new.reads / new.requests);
        let mut hits = 0.0;
        let mut widest: f64 = 0.0;
        if old.sampled_reads > 0.0 && new.sampled_reads > 0.0 {
            for level in 0..self.levels.len().max(tally.steps.len()) {
                hits += tally
                    .steps
                    .get(level)
                    .map_or(0.0, |step| step.hits[PLAIN_LANE]);
                let old_level = self.levels.get(level).or(self.levels.last());
                let old_hits = old_level.map_or(0.0, |level| level.hits[PLAIN_LANE].into());
                widest = widest.max(
                    (new_reads * hits / new.sampled_reads
                        - old_reads * old_hits / old.sampled_reads)
                        .abs(),
                );
            }
        }
        beyond_chance((new_reads - old_reads).abs(), new.requests)
            || beyond_chance(widest, tally.samples as f64)
    }

    pub fn memory_bytes(&self) -> usize {
        self.levels.capacity() * size_of::<Lanes<f32>>()
    }
}
