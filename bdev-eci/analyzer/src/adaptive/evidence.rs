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
/// The new phase is confirmed, and the old forgotten, if the next interval is as close as this.
const PHASE_CONFIRMED: f64 = 0.1;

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

/// What tells one phase of a load from another, as shares of its requests.
#[derive(Debug)]
struct Shape {
    reads: f64,
    /// Under plain write-back, by level. `None` if no read was sampled.
    hits: Option<Vec<f64>>,
}

impl Shape {
    fn new(totals: &Totals, sampled_hits: impl Iterator<Item = f64>) -> Self {
        let reads = totals.reads / totals.requests;
        let hits = sampled_hits.map(|hits| reads * hits / totals.sampled_reads);
        Self {
            reads,
            hits: (totals.sampled_reads > 0.0).then(|| hits.collect()),
        }
    }

    /// Whether the reads, or the hits at some level, differ by more than `threshold`. Given the
    /// requests and the samples behind this shape, that must be beyond what chance would do.
    fn differs(&self, other: &Self, threshold: f64, counts: Option<(f64, f64)>) -> bool {
        let (requests, samples) = counts.unwrap_or((f64::INFINITY, f64::INFINITY));
        let apart = |a: f64, b: f64, count: f64| (a - b).abs() > threshold + 1.5 / count.sqrt();
        let at =
            |hits: &[f64], level: usize| hits.get(level).or(hits.last()).copied().unwrap_or(0.0);
        apart(self.reads, other.reads, requests)
            || self
                .hits
                .as_ref()
                .zip(other.hits.as_ref())
                .is_some_and(|(a, b)| {
                    (0..a.len().max(b.len()))
                        .any(|level| apart(at(a, level), at(b, level), samples))
                })
    }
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

    fn shape(&self) -> Shape {
        let hits = self.steps.iter().scan(0.0, |sum, step| {
            *sum += step.hits[PLAIN_LANE];
            Some(*sum)
        });
        Shape::new(&self.totals, hits)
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
    /// The last interval that had requests, if it was unlike those before it.
    change: Option<Shape>,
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

    /// Empties a tally into the sum.
    pub fn absorb(&mut self, tally: &mut Tally) {
        if tally.totals.requests == 0.0 {
            return;
        }
        self.lifetime_requests += tally.totals.requests;
        let shape = tally.shape();
        let samples = (tally.totals.requests, tally.samples as f64);
        let confirmed = self
            .change
            .take()
            .is_some_and(|change| !shape.differs(&change, PHASE_CONFIRMED, None));
        let changed =
            self.totals.requests > 0.0 && shape.differs(&self.shape(), PHASE_CHANGE, Some(samples));
        let memory_requests = if confirmed {
            0.0
        } else if changed {
            self.change = Some(shape);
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
    }

    pub fn changed_phase(&self) -> bool {
        self.change.is_some()
    }

    fn shape(&self) -> Shape {
        Shape::new(
            &self.totals,
            self.levels
                .iter()
                .map(|level| level.hits[PLAIN_LANE].into()),
        )
    }

    pub fn memory_bytes(&self) -> usize {
        self.levels.capacity() * size_of::<Lanes<f32>>()
    }
}
