//! The paper's scheme, `eci`, and its baselines `centaur` and `static`.

use crate::access::Classes;
use crate::histogram::Histogram;
use crate::partition::{Claim, Offer, best_sizes, share_out};
use crate::plan::Choice;
use crate::policy::{Policy, Scheme, WritePolicy};
use crate::settings::Settings;
use crate::tracker::{Touch, sampling_error};
use crate::vm::Vm;

/// The partition of a VM that has no history yet.
const START_BLOCKS: u64 = 10_000;
/// A greatest distance counts for this many intervals with requests.
const WINDOW_INTERVALS: usize = 8;
/// What is left of the hit curve's weights after such an interval.
const DECAY: f64 = 0.7;

pub(crate) fn write_policy(write_ratio: f64, threshold: f64) -> WritePolicy {
    if write_ratio >= threshold {
        WritePolicy::Ro
    } else {
        WritePolicy::Wb
    }
}

/// The distances of one kind of re-access.
#[derive(Debug, Default)]
struct Distances {
    histogram: Histogram,
    /// The greatest distance + 1 of this interval, then of each earlier one.
    demands: [u64; WINDOW_INTERVALS + 1],
}

impl Distances {
    #[inline]
    fn add(&mut self, distance: u64, accesses: u64) {
        self.histogram.add(distance, accesses as f64);
        self.demands[0] = self.demands[0].max(distance + 1);
    }

    fn age(&mut self) {
        self.histogram.scale(DECAY);
        self.demands.rotate_right(1);
        self.demands[0] = 0;
    }

    fn demand(&self) -> u64 {
        self.demands.into_iter().max().unwrap_or(0)
    }
}

/// What the paper's rules need to know of a VM.
#[derive(Debug, Default)]
pub(crate) struct History {
    interval: Classes,
    /// Of the last interval that had accesses.
    write_ratio: Option<f64>,
    /// Aged as the histograms are.
    accesses: f64,
    useful: Distances,
    total: Distances,
}

impl History {
    #[inline]
    pub fn count(&mut self, touch: Touch, is_write: bool, shift: u32) {
        let accesses = 1 << shift;
        self.interval.count(touch.class, accesses);
        if let Some(distance) = touch.distance {
            let distance = distance + sampling_error(distance, shift);
            self.total.add(distance, accesses);
            if !is_write {
                self.useful.add(distance, accesses);
            }
        }
    }

    /// Returns the interval's accesses.
    pub fn end_interval(&mut self, keep_history: bool) -> Classes {
        let classes = std::mem::take(&mut self.interval);
        if classes.total() > 0 {
            self.write_ratio = Some(classes.write_ratio());
            self.accesses += classes.total() as f64;
            if !keep_history {
                self.accesses *= DECAY;
                self.useful.age();
                self.total.age();
            }
        }
        classes
    }

    pub fn max_urd(&self) -> u64 {
        self.useful.demand().saturating_sub(1)
    }

    /// The paper's h(c), at each size where it rises.
    fn curve(&self, distances: &Distances) -> impl Iterator<Item = (u64, f64)> {
        let accesses = (self.accesses + self.interval.total() as f64).max(f64::MIN_POSITIVE);
        distances
            .histogram
            .steps()
            .map(move |(blocks, hits)| (blocks, hits / accesses))
    }

    fn distances(&self, scheme: Scheme) -> (&'static str, &Distances) {
        if scheme == Scheme::Eci {
            ("URD", &self.useful)
        } else {
            ("TRD", &self.total)
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.useful.histogram.memory_bytes() + self.total.histogram.memory_bytes()
    }
}

/// `static`: shares by weight alone.
pub(crate) fn plan_static(capacity_blocks: u64, vms: &[&mut Vm], claims: &[Claim]) -> Vec<Choice> {
    let choice = |(vm, blocks): (&&mut Vm, u64)| Choice {
        blocks,
        policy: Policy::plain(vm.settings.policy.unwrap_or_default()),
        reason: format!("a fixed share among {} VMs", vms.len()),
    };
    vms.iter()
        .zip(share_out(capacity_blocks, claims))
        .map(choice)
        .collect()
}

/// `eci` and `centaur`: each VM's demand if all fit, else the division with the lowest latency.
pub(crate) fn plan(
    capacity_blocks: u64,
    settings: &Settings,
    vms: &[&mut Vm],
    claims: &[Claim],
) -> Vec<Choice> {
    let scheme = settings.scheme;
    let demands = demands(capacity_blocks, scheme, vms, claims);
    let feasible = demands
        .iter()
        .map(|demand| demand.max)
        .fold(0, u64::saturating_add)
        <= capacity_blocks;
    let sizes = if feasible {
        // Space that nobody asks for stays with the idle or new VM whose blocks are in it.
        let keeps = vms
            .iter()
            .zip(claims)
            .zip(&demands)
            .map(|((vm, claim), demand)| {
                let held = if vm.is_idle() || vm.is_new {
                    vm.blocks.min(claim.max)
                } else {
                    0
                };
                Claim {
                    min: demand.max,
                    max: demand.max.max(held),
                    ..*demand
                }
            });
        share_out(capacity_blocks, &keeps.collect::<Vec<_>>())
    } else {
        let offers = vms
            .iter()
            .zip(&demands)
            .map(|(vm, demand)| offers(&vm.history, scheme, demand));
        let best = best_sizes(capacity_blocks, &offers.collect::<Vec<_>>());
        // What lies between the steps of the curves can only help.
        let rest = demands
            .iter()
            .zip(best)
            .map(|(demand, min)| Claim { min, ..*demand });
        share_out(capacity_blocks, &rest.collect::<Vec<_>>())
    };
    let choice = |(vm, blocks): (&&mut Vm, u64)| {
        let (write, why_policy) = policy(settings, vm);
        let why_size = explain_size(scheme, vm, blocks, feasible);
        Choice {
            blocks,
            policy: Policy::plain(write),
            reason: format!("{why_size}; {why_policy}"),
        }
    };
    vms.iter().zip(sizes).map(choice).collect()
}

/// For each VM, the least that it gets and, as `max`, its demand.
fn demands(capacity_blocks: u64, scheme: Scheme, vms: &[&mut Vm], claims: &[Claim]) -> Vec<Claim> {
    let start_blocks = START_BLOCKS.min(capacity_blocks / vms.len().max(1) as u64);
    let starts = vms.iter().zip(claims).map(|(vm, claim)| {
        let start = if vm.is_new && !vm.is_idle() {
            start_blocks
        } else {
            0
        };
        Claim {
            max: start.clamp(claim.min, claim.max),
            ..*claim
        }
    });
    let floors = share_out(capacity_blocks, &starts.collect::<Vec<_>>());
    let demand = |((vm, claim), min): ((&&mut Vm, &Claim), u64)| {
        let wanted = if vm.is_idle() {
            0
        } else {
            vm.history.distances(scheme).1.demand()
        };
        Claim {
            min,
            max: wanted.clamp(min, claim.max),
            weight: claim.weight,
        }
    };
    vms.iter().zip(claims).zip(floors).map(demand).collect()
}

/// Eq. 2's latency falls in step with h(c), so the greatest weighted sum of h(c) minimises it.
fn offers(history: &History, scheme: Scheme, demand: &Claim) -> Vec<Offer> {
    let distances = history.distances(scheme).1;
    let mut offers = vec![Offer {
        blocks: demand.min,
        gain: 0.0,
    }];
    for (blocks, hit_ratio) in history.curve(distances) {
        // The last step is at the greatest distance, though its bucket ends later.
        let blocks = blocks.min(distances.demand());
        let gain = demand.weight * hit_ratio;
        if blocks <= demand.min {
            offers[0].gain = gain;
        } else if blocks <= demand.max {
            offers.push(Offer { blocks, gain });
        }
    }
    offers
}

fn policy(settings: &Settings, vm: &Vm) -> (WritePolicy, String) {
    match (vm.settings.policy, settings.scheme, vm.history.write_ratio) {
        (Some(fixed), ..) => (fixed, "policy set by the operator".into()),
        (None, Scheme::Eci, Some(ratio)) => {
            let write = write_policy(ratio, settings.write_threshold);
            let verb = if write == WritePolicy::Ro {
                "reaches"
            } else {
                "is under"
            };
            (
                write,
                format!(
                    "write ratio {ratio:.2} {verb} {:.2}",
                    settings.write_threshold
                ),
            )
        }
        _ => (WritePolicy::Wb, "write-back".into()),
    }
}

fn explain_size(scheme: Scheme, vm: &Vm, blocks: u64, feasible: bool) -> String {
    let (metric, distances) = vm.history.distances(scheme);
    match distances.demand() {
        _ if vm.is_idle() => "idle: keeps only what no other VM wants".into(),
        _ if vm.is_new => "starting size".into(),
        0 => format!("no reuse that counts for {metric}: the minimum size"),
        demand if blocks >= demand => format!("max {metric} of {} blocks fits", demand - 1),
        demand if feasible => format!(
            "max {metric} of {} blocks is over its maximum size",
            demand - 1
        ),
        demand => format!(
            "max {metric} is {} blocks; demands exceed the cache, so sized by hit curve",
            demand - 1
        ),
    }
}
