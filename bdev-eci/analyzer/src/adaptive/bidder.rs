//! One VM as the planner sees it: its estimates, and what they are worth in milliseconds.

use super::estimate::{Candidate, Estimator, Outcome};
use super::shadow::{Level, level_of};
use crate::partition::Claim;
use crate::settings::{HDD_BYTES_PER_MS, Settings};
use crate::vm::Vm;

/// Until the devices have been measured.
const DEFAULT_SSD_LATENCY_US: f64 = 100.0;
const DEFAULT_HDD_LATENCY_US: f64 = 5000.0;

/// What an SSD block write is taken to cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Price {
    /// In misses: the thrift that is practised even with no budget.
    pub thrift: f64,
    /// In weighted milliseconds: what holds the budget. The greater of the two counts.
    pub budget_ms: f64,
}

pub(super) struct Bidder<'a> {
    pub vm: &'a Vm,
    pub claim: Claim,
    pub estimator: Estimator<'a>,
    pub requests_per_s: f64,
    pub ssd_ms: f64,
    /// What a miss adds to that.
    pub miss_ms: f64,
    /// The only policy to consider, if there is no choice.
    pub forced: Option<Candidate>,
}

impl<'a> Bidder<'a> {
    pub fn new(vm: &'a Vm, claim: Claim, settings: &Settings, block_bytes: u32) -> Self {
        let profile = &vm.profile;
        let latency_ms = |set: Option<f64>, measured: Option<f64>, default: f64| {
            set.filter(|us| !us.is_nan())
                .or(measured)
                .unwrap_or(default)
                .clamp(0.1, 1e8)
                / 1000.0
        };
        let ssd_ms = latency_ms(
            settings.ssd_latency_us,
            profile.ssd_latency_us,
            DEFAULT_SSD_LATENCY_US,
        );
        let hdd_ms = latency_ms(
            settings.hdd_latency_us,
            profile.hdd_latency_us,
            DEFAULT_HDD_LATENCY_US,
        );
        // A disk that answers from its own cache for a while should not lose ours altogether.
        let miss_ms = (hdd_ms - ssd_ms).max(ssd_ms);
        Self {
            vm,
            claim,
            estimator: Estimator::new(
                &profile.evidence,
                f64::from(block_bytes) / HDD_BYTES_PER_MS / miss_ms,
            ),
            requests_per_s: if vm.is_idle() {
                0.0
            } else {
                profile.requests_per_s
            },
            ssd_ms,
            miss_ms,
            forced: vm
                .settings
                .policy
                .map(Candidate::fixed)
                .or(profile.is_on_trial().then_some(Candidate::PLAIN)),
        }
    }

    /// The weighted milliseconds a second that one miss a request amounts to.
    pub fn stake(&self) -> f64 {
        self.claim.weight * self.miss_ms * self.requests_per_s
    }

    /// The price in this VM's misses.
    pub fn price(&self, price: Price) -> f64 {
        price
            .thrift
            .max(price.budget_ms / (self.claim.weight * self.miss_ms))
    }

    pub fn shortlist(&self, price: Price) -> Vec<Candidate> {
        self.forced.map_or_else(
            || self.estimator.shortlist(self.price(price)),
            |only| vec![only],
        )
    }

    /// The policy to run with this partition.
    pub fn choose(&self, blocks: u64, price: Price) -> (Candidate, Outcome) {
        let incumbent = self.vm.profile.incumbent.filter(|_| self.forced.is_none());
        self.estimator.best(
            level_of(blocks),
            self.price(price),
            &self.shortlist(price),
            incumbent,
        )
    }

    pub fn rises(&self) -> impl Iterator<Item = Level> {
        self.vm.profile.evidence.rises()
    }

    /// Weighted milliseconds of waiting a second.
    pub fn waiting_ms(&self, outcome: Outcome) -> f64 {
        self.claim.weight * self.requests_per_s * self.ssd_ms + self.stake() * outcome.misses
    }
}
