//! The analyzer of one cache: follows its VMs and makes its plans.

use std::collections::BTreeMap;

use crate::access::blocks_of;
use crate::paper;
use crate::partition::{Claim, share_out};
use crate::plan::{Choice, Decision, Feedback, Plan};
use crate::policy::Scheme;
use crate::settings::{DEFAULT_MIN_BLOCKS, Sampling, Settings, VmSettings};
use crate::tracker::{Bounds, Tracker};
use crate::vm::Vm;

/// Reuse is followed up to this many times the cache's size.
const HORIZON_CACHES: u64 = 4;

#[derive(Debug)]
pub struct Analyzer {
    capacity_blocks: u64,
    block_bytes: u32,
    settings: Settings,
    vms: BTreeMap<u32, Vm>,
    wants_replan: bool,
}

impl Analyzer {
    pub fn new(capacity_blocks: u64, block_bytes: u32, settings: Settings) -> Self {
        Self {
            capacity_blocks,
            block_bytes,
            settings,
            vms: BTreeMap::new(),
            wants_replan: false,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        let sampled = self.bounds().may_sample;
        self.settings = settings;
        let bounds = self.bounds();
        for vm in self.vms.values_mut() {
            if bounds.may_sample == sampled {
                vm.tracker.set_bounds(bounds);
            } else {
                vm.tracker = Tracker::new(bounds);
            }
        }
    }

    pub fn set_capacity(&mut self, blocks: u64) {
        self.capacity_blocks = blocks;
        self.set_settings(self.settings.clone());
    }

    /// Adds a VM that already has `held_blocks` in the cache.
    pub fn add_vm(&mut self, vm: u32, settings: VmSettings, held_blocks: u64) {
        self.vms
            .insert(vm, Vm::new(settings, held_blocks, self.bounds()));
    }

    pub fn set_vm(&mut self, vm: u32, settings: VmSettings) {
        if let Some(vm) = self.vms.get_mut(&vm) {
            vm.settings = settings;
        }
    }

    pub fn remove_vm(&mut self, vm: u32) {
        self.vms.remove(&vm);
    }

    /// Notes a read or a write. One of an unknown VM is ignored.
    #[inline]
    pub fn record(&mut self, vm: u32, is_write: bool, offset_bytes: u64, len_bytes: u64) {
        let Some(vm) = self.vms.get_mut(&vm) else {
            return;
        };
        if vm.is_idle() {
            vm.is_new = true;
            self.wants_replan = true;
        }
        vm.quiet_intervals = 0;
        vm.record(
            is_write,
            blocks_of(offset_bytes, len_bytes, self.block_bytes),
        );
    }

    /// Ends an interval, and plans the next.
    pub fn decide(&mut self, _feedback: &Feedback) -> Plan {
        let keeps_history = self.keeps_history();
        for vm in self.vms.values_mut() {
            vm.end_interval(keeps_history);
        }
        self.replan()
    }

    /// Plans again without ending the interval: after a join, a leave or a change of settings.
    pub fn replan(&mut self) -> Plan {
        self.wants_replan = false;
        let claims = self.claims();
        let vms: Vec<_> = self.vms.values_mut().collect();
        let choices = match self.settings.scheme {
            Scheme::Static => paper::plan_static(self.capacity_blocks, &vms, &claims),
            _ => paper::plan(self.capacity_blocks, &self.settings, &vms, &claims),
        };
        let decision = |((&id, vm), choice): ((&u32, &mut Vm), Choice)| {
            vm.blocks = choice.blocks;
            Decision {
                vm: id,
                blocks: choice.blocks,
                policy: choice.policy,
                reason: choice.reason,
                urd_blocks: vm.history.max_urd(),
                classes: vm.classes,
            }
        };
        Plan {
            decisions: self.vms.iter_mut().zip(choices).map(decision).collect(),
            write_price_ms: 0.0,
        }
    }

    /// Whether something happened that should not wait for the end of the interval.
    pub fn wants_replan(&self) -> bool {
        self.wants_replan
    }

    /// The memory that is held for a VM.
    pub fn memory_bytes(&self, vm: u32) -> usize {
        self.vms.get(&vm).map_or(0, Vm::memory_bytes)
    }

    fn keeps_history(&self) -> bool {
        self.settings.keep_history && self.settings.scheme != Scheme::Adaptive
    }

    fn bounds(&self) -> Bounds {
        if self.keeps_history() {
            return Bounds {
                horizon_blocks: u64::MAX,
                may_sample: false,
            };
        }
        Bounds {
            horizon_blocks: self.capacity_blocks.saturating_mul(HORIZON_CACHES),
            may_sample: self.settings.sampling == Sampling::Auto,
        }
    }

    /// Each VM's bounds, with minimums that fit together. Those that the operator set come first.
    fn claims(&self) -> Vec<Claim> {
        let mut claims: Vec<_> = self
            .vms
            .values()
            .map(|vm| Claim {
                min: 0,
                ..vm.claim(0)
            })
            .collect();
        for default_min_blocks in [0, DEFAULT_MIN_BLOCKS] {
            let wishes = self.vms.values().zip(&claims).map(|(vm, claim)| Claim {
                min: claim.min,
                max: vm.claim(default_min_blocks).min,
                weight: 1.0,
            });
            let granted = share_out(self.capacity_blocks, &wishes.collect::<Vec<_>>());
            claims
                .iter_mut()
                .zip(granted)
                .for_each(|(claim, min)| claim.min = min);
        }
        claims
    }
}
