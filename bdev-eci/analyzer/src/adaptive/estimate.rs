//! What a VM's requests would cost under each policy and size, and which policy costs least.
//!
//! Costs are in misses a request: a miss is one wait for the HDD instead of the SSD.

use super::evidence::{CLASS_BYTES, Evidence, Lanes, class_of};
use super::shadow::{Level, READ_RULES, blocks_at, lane};
use crate::policy::{Fill, Policy, SMALL_BYTES, WritePolicy};

const CLASSES: usize = CLASS_BYTES.len();
/// The policy in force stays unless another costs this share less...
const SWITCH_SHARE: f64 = 0.02;
/// ...and a stricter rule for reads must save this much a read. Where the evidence is even, the
/// generous rule is the one that is ready when reuse begins.
const STRICTNESS_COST: f64 = 0.002;
/// Read-ahead that gains less than this a request has only met runs that came about by chance.
const AHEAD_GAIN_MIN: f64 = 0.001;

/// One of the policies that `adaptive` chooses among.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Candidate {
    /// An index into [`READ_RULES`].
    pub read_rule: usize,
    /// How many size classes of writes are admitted, from the shortest.
    pub write_classes: usize,
    /// How many size classes of sequential reads are read ahead of.
    pub ahead_classes: usize,
}

impl Candidate {
    /// Write-back that admits everything.
    pub const PLAIN: Self = Self {
        read_rule: 0,
        write_classes: CLASSES,
        ahead_classes: 0,
    };

    /// The nearest to a policy that the operator fixed.
    pub fn fixed(write: WritePolicy) -> Self {
        match write {
            WritePolicy::Wb | WritePolicy::Wt => Self::PLAIN,
            WritePolicy::Ro => Self {
                write_classes: 0,
                ..Self::PLAIN
            },
            WritePolicy::Bypass => Self {
                read_rule: READ_RULES.len() - 1,
                write_classes: 0,
                ahead_classes: 0,
            },
        }
    }

    pub fn policy(self, sequential_cutoff_bytes: u64) -> Policy {
        let longest = |classes: usize| classes.checked_sub(1).map(|class| CLASS_BYTES[class]);
        let (small_reads, large_reads) = READ_RULES[self.read_rule];
        Policy {
            write: if self.write_classes == 0 {
                WritePolicy::Ro
            } else {
                WritePolicy::Wb
            },
            small_reads,
            large_reads,
            write_max_bytes: longest(self.write_classes).filter(|&bytes| bytes != u64::MAX),
            read_ahead_max_bytes: longest(self.ahead_classes).unwrap_or(0),
            sequential_cutoff_bytes,
            allowance: None,
        }
    }
}

/// Averages over all of a VM's requests.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    /// Requests that wait for the HDD, and the time that read-ahead adds.
    pub misses: f64,
    /// Reads that the SSD serves.
    pub read_hits: f64,
    pub write_blocks: f64,
    pub fill_blocks: f64,
    /// Further fills that changing to this policy would take.
    pub catch_up_blocks: f64,
}

impl Outcome {
    pub fn ssd_blocks(&self) -> f64 {
        self.write_blocks + self.fill_blocks
    }

    /// `price` is the misses that one SSD block write is worth.
    pub fn cost(&self, price: f64) -> f64 {
        self.misses + price * (self.ssd_blocks() + self.catch_up_blocks)
    }
}

/// The effect of a limit on writes.
#[derive(Clone, Copy, Debug, Default)]
struct WriteLimit {
    admitted: f64,
    blocks: f64,
    /// The two write rules that the limit lies between, and the weight of the second.
    rules: (usize, usize),
    blend: f64,
}

/// The effect of read-ahead up to some size.
#[derive(Clone, Copy, Debug, Default)]
struct Ahead {
    hits: f64,
    transfer_misses: f64,
    extra_blocks: f64,
}

pub(super) struct Estimator<'a> {
    evidence: &'a Evidence,
    pub read_share: f64,
    /// Turns a sampled count of reads or fills into one a request.
    per_sample: f64,
    write_limits: [WriteLimit; CLASSES + 1],
    /// By read rule, then by the number of classes.
    aheads: [[Ahead; CLASSES + 1]; READ_RULES.len()],
}

impl<'a> Estimator<'a> {
    /// `transfer_misses` is the time that the HDD takes to read on by one block.
    pub fn new(evidence: &'a Evidence, transfer_misses: f64) -> Self {
        let totals = &evidence.totals;
        let ratio = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        let read_share = ratio(totals.reads, totals.requests);
        let per_sample = ratio(read_share, totals.sampled_reads);

        let small_classes = class_of(SMALL_BYTES) + 1;
        let write_limits = std::array::from_fn(|classes| {
            let blocks =
                |classes: std::ops::Range<usize>| totals.write_blocks[classes].iter().sum();
            let (rules, span) = if classes < small_classes {
                ((0, 1), 0..small_classes)
            } else {
                ((1, 2), small_classes..CLASSES)
            };
            WriteLimit {
                admitted: ratio(totals.writes[..classes].iter().sum(), totals.requests),
                blocks: ratio(blocks(0..classes), totals.requests),
                rules,
                blend: if classes == CLASSES {
                    1.0
                } else {
                    ratio(blocks(span.start..classes), blocks(span))
                },
            }
        });

        let aheads = READ_RULES.map(|rules| {
            let mut sums = [Ahead::default(); CLASSES + 1];
            for (class, &len_bytes) in CLASS_BYTES.iter().enumerate() {
                let fetched = totals.ahead_blocks[class] * per_sample;
                let filled_anyway = Fill::for_read(rules, len_bytes, false) == Fill::Always;
                let spared = if filled_anyway {
                    totals.covered_blocks[class] * per_sample
                } else {
                    0.0
                };
                sums[class + 1] = Ahead {
                    hits: sums[class].hits + totals.covered_reads[class] * per_sample,
                    transfer_misses: sums[class].transfer_misses + fetched * transfer_misses,
                    extra_blocks: sums[class].extra_blocks + (fetched - spared).max(0.0),
                };
            }
            sums
        });
        Self {
            evidence,
            read_share,
            per_sample,
            write_limits,
            aheads,
        }
    }

    pub fn outcome(&self, level: Level, candidate: Candidate) -> Outcome {
        self.outcome_in(&self.evidence.at(level), candidate)
    }

    #[inline]
    fn outcome_in(&self, lanes: &Lanes<f32>, candidate: Candidate) -> Outcome {
        let limit = &self.write_limits[candidate.write_classes];
        let ahead = &self.aheads[candidate.read_rule][candidate.ahead_classes];
        let blended = |counts: &[f32]| {
            let [low, high] = [limit.rules.0, limit.rules.1]
                .map(|rule| f64::from(counts[lane(candidate.read_rule, rule)]));
            (low + limit.blend * (high - low)) * self.per_sample
        };
        let read_hits = (blended(&lanes.hits) + ahead.hits).min(self.read_share);
        Outcome {
            misses: 1.0 - read_hits - limit.admitted + ahead.transfer_misses,
            read_hits,
            write_blocks: limit.blocks,
            fill_blocks: blended(&lanes.fills) + ahead.extra_blocks,
            catch_up_blocks: 0.0,
        }
    }

    /// The candidates that can be best at this price, the most generous first.
    pub fn shortlist(&self, price: f64) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for (read_rule, aheads) in self.aheads.iter().enumerate() {
            let cost =
                |ahead: &Ahead| ahead.transfer_misses + price * ahead.extra_blocks - ahead.hits;
            let cheapest = aheads
                .iter()
                .enumerate()
                .min_by(|a, b| cost(a.1).total_cmp(&cost(b.1)));
            let ahead_classes = cheapest
                .filter(|(_, ahead)| cost(ahead) < -AHEAD_GAIN_MIN)
                .map_or(0, |(classes, _)| classes);
            let limits = &self.write_limits;
            for write_classes in (0..=CLASSES).rev() {
                if write_classes == CLASSES
                    || limits[write_classes].admitted < limits[write_classes + 1].admitted
                {
                    candidates.push(Candidate {
                        read_rule,
                        write_classes,
                        ahead_classes,
                    });
                }
            }
        }
        candidates
    }

    /// A more generous rule owes its hits to fills that the rule in force did not make. This is
    /// those fills, spread over as many requests as the VM has made: a load is taken to last about
    /// as long again as it has lasted.
    fn catch_up_blocks(&self, level: Level, from: Candidate, to: Candidate) -> f64 {
        let held = |candidate: Candidate| {
            self.evidence.populations[candidate.read_rule].min(blocks_at(level))
        };
        held(to).saturating_sub(held(from)) as f64 / self.evidence.lifetime_requests.max(1.0)
    }

    /// The cheapest of a shortlist at one level, or the incumbent if that is nearly as good.
    pub fn best(
        &self,
        level: Level,
        price: f64,
        shortlist: &[Candidate],
        incumbent: Option<Candidate>,
    ) -> (Candidate, Outcome) {
        let lanes = self.evidence.at(level);
        let outcome = |candidate| Outcome {
            catch_up_blocks: incumbent
                .map_or(0.0, |from| self.catch_up_blocks(level, from, candidate)),
            ..self.outcome_in(&lanes, candidate)
        };
        let cost = |candidate: Candidate| {
            let strictness = STRICTNESS_COST * self.read_share * candidate.read_rule as f64;
            outcome(candidate).cost(price) + strictness
        };
        let mut best = incumbent.map_or((Candidate::PLAIN, f64::INFINITY), |kept| {
            (kept, cost(kept) * (1.0 - SWITCH_SHARE))
        });
        for &candidate in shortlist {
            let cost = cost(candidate);
            if cost < best.1 {
                best = (candidate, cost);
            }
        }
        (best.0, outcome(best.0))
    }
}
