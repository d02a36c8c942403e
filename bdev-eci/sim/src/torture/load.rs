//! The guests.

use std::ops::Range;
use std::time::Duration;

use eci_engine::host::{Op, Request};
use fastrand::Rng;

use super::Torture;
use super::weather::Weather;
use crate::guest::Ticket;
use crate::machine::Sim;
use crate::model::Model;

pub(super) struct Vm {
    number: u64,
    pub name: String,
    pub disk: String,
    pub model: Model,
    /// With when each began.
    in_flight: Vec<(Ticket, u64)>,
    /// Its HDD has had faults in this life.
    pub troubled: bool,
    /// Where its last request ended.
    position_bytes: u64,
}

impl Vm {
    pub fn new(number: u64, name: String, size_bytes: u64, forgetful: bool) -> Vm {
        let mut model = Model::new(number, size_bytes);
        model.forgetful = forgetful;
        Vm {
            number,
            disk: format!("{name}-disk"),
            name,
            model,
            in_flight: Vec::new(),
            troubled: false,
            position_bytes: 0,
        }
    }

    pub fn abandon_requests(&mut self) {
        for (ticket, began) in self.in_flight.drain(..) {
            if !matches!(ticket.op(), Op::Read | Op::Flush) {
                self.model.end_write(&ticket.0.bytes, began, false, false);
            }
        }
        self.troubled = false;
    }

    /// Wipes the disk, as the operator might before restoring a backup.
    pub fn start_afresh(&mut self, sim: &Sim) {
        let size_bytes = sim.disk(&self.disk).size_bytes();
        sim.write_behind_its_back(&self.disk, 0, &vec![0; size_bytes as usize]);
        self.model = Model::new(self.number, size_bytes);
    }
}

/// How the guests behave in one life.
struct Temper {
    depth: usize,
    /// Of reads, writes, flushes, discards and write-zeroes.
    weights: [u32; 5],
    aligned: bool,
    /// They did not negotiate FLUSH.
    durable: bool,
    /// The share of each disk that they use.
    share: f64,
    pause: Duration,
}

impl Temper {
    fn pick(rng: &mut Rng) -> Temper {
        Temper {
            depth: 1 << rng.u32(..6),
            weights: [
                rng.u32(1..40),
                rng.u32(10..60),
                rng.u32(..16),
                rng.u32(..4),
                rng.u32(..4),
            ],
            aligned: rng.bool(),
            durable: rng.u32(..10) == 0,
            share: [0.02, 0.1, 0.4, 1.0][rng.usize(..4)],
            pause: Duration::from_micros(1 << rng.u32(..12)),
        }
    }

    fn op(&self, rng: &mut Rng) -> Op {
        let mut roll = rng.u32(..self.weights.iter().sum::<u32>());
        let at = self
            .weights
            .iter()
            .position(|&weight| roll.checked_sub(weight).map(|rest| roll = rest).is_none());
        [Op::Read, Op::Write, Op::Flush, Op::Discard, Op::WriteZeroes][at.unwrap_or(0)]
    }

    fn bytes(
        &self,
        rng: &mut Rng,
        size_bytes: u64,
        block_bytes: u64,
        position_bytes: u64,
    ) -> Range<u64> {
        let unit = if self.aligned || rng.bool() {
            block_bytes
        } else {
            512
        };
        let start = match rng.u32(..4) {
            0 if position_bytes < size_bytes => position_bytes,
            // The last block may be a partial one.
            1 if rng.u32(..8) == 0 => (size_bytes - 1) / unit * unit,
            _ => rng.u64(..(size_bytes as f64 * self.share) as u64) / unit * unit,
        };
        let most_bytes = match rng.u32(..200) {
            0 => 1200 << 10,
            1..30 => 16 * block_bytes.min(16384),
            _ => block_bytes,
        };
        start..(start + rng.u64(1..=most_bytes).next_multiple_of(unit)).min(size_bytes)
    }
}

impl Torture {
    /// Keeps the guests, the operator and the weather busy until the life ends.
    pub(super) fn serve(&mut self) {
        let (temper, mut next_request) = (Temper::pick(&mut self.rng), self.sim.now());
        let meddling = 1 << self.rng.u32(6..11);
        for _ in 0..self.events_left {
            if self.sim.now() >= next_request {
                self.request(&temper);
                let full = self.vms.iter().all(|vm| vm.in_flight.len() >= temper.depth);
                next_request = self.sim.now()
                    + temper.pause.mul_f64(self.rng.f64())
                    + Duration::from_micros(u64::from(full) * 500);
                // Now and then the guests fall silent, and the timers get their turn.
                if self.rng.u32(..400) == 0 {
                    next_request += Duration::from_secs(6);
                }
            }
            if self.rng.u32(..meddling) == 0 {
                self.meddle();
            }
            if self.rng.u32(..300) == 0 {
                self.change_weather();
            }
            self.sim.step(next_request);
            self.collect();
        }
    }

    fn request(&mut self, temper: &Temper) {
        let at = self.rng.usize(..self.vms.len());
        let vm = &mut self.vms[at];
        let Some(size_bytes) = self
            .sim
            .served_bytes(&vm.name)
            .filter(|_| vm.in_flight.len() < temper.depth)
        else {
            return;
        };
        let (op, bytes) = (
            temper.op(&mut self.rng),
            temper.bytes(
                &mut self.rng,
                size_bytes,
                self.block_bytes,
                vm.position_bytes,
            ),
        );
        let (data, began) = match op {
            Op::Read | Op::Flush => (Vec::new(), vm.model.begin()),
            _ => vm.model.begin_write(&bytes, op != Op::Write),
        };
        tracing::debug!(
            vm = vm.name,
            began,
            "{op:?} of sectors {:?}",
            bytes.start / 512..bytes.end / 512
        );
        vm.position_bytes = bytes.end;
        vm.in_flight.push((
            self.sim.submit(&vm.name, op, bytes, data, temper.durable),
            began,
        ));
        self.tally.requests += 1;
        self.collect();
    }

    /// Checks the requests and calls that have ended.
    pub(super) fn collect(&mut self) {
        for vm in &mut self.vms {
            if vm
                .in_flight
                .iter()
                .all(|(ticket, _)| ticket.result().is_none())
            {
                continue;
            }
            let oldest = vm
                .in_flight
                .iter()
                .map(|&(_, began)| began)
                .min()
                .unwrap_or(u64::MAX);
            let ended: Vec<_> = vm
                .in_flight
                .extract_if(.., |(ticket, _)| ticket.result().is_some())
                .collect();
            let failures = ended
                .iter()
                .filter(|(ticket, _)| ticket.result() != Some(Ok(())));
            for (ticket, _) in failures {
                // A failing HDD is no business of the other VMs.
                let excused = vm.troubled
                    || !matches!(
                        self.weather,
                        Weather::Fair | Weather::BadHdd | Weather::ForgetfulHdd
                    );
                assert!(
                    excused,
                    "{} got {:?} for a {:?} of {:?}",
                    vm.name,
                    ticket.result(),
                    ticket.op(),
                    ticket.0.bytes
                );
                self.tally.failed_requests += 1;
                if vm.model.forgetful {
                    vm.model.doubt_unflushed();
                }
            }
            for (ticket, began) in ended {
                let (succeeded, bytes) = (ticket.result() == Some(Ok(())), &ticket.0.bytes);
                tracing::debug!(vm = vm.name, began, succeeded, "{:?} ends", ticket.op());
                match ticket.op() {
                    Op::Read if succeeded => {
                        vm.model
                            .check(bytes.start, &ticket.take_data(), began)
                            .unwrap_or_else(|broken| panic!("{broken}"));
                        self.tally.sectors_checked += ticket.len_bytes() / 512;
                    }
                    Op::Flush if succeeded => vm.model.end_flush(began, oldest),
                    Op::Read | Op::Flush => {}
                    op => {
                        let done = op != Op::Discard || self.sim.disk(&vm.disk).can_zero;
                        vm.model
                            .end_write(bytes, began, succeeded && done, ticket.is_durable());
                    }
                }
            }
        }
        self.collect_calls();
    }

    /// Waits for every request and call. None may hang, whatever the devices do.
    pub(super) fn settle(&mut self) {
        let patience = self.sim.now() + Duration::from_secs(3600);
        while !self.calls.is_empty() || self.vms.iter().any(|vm| !vm.in_flight.is_empty()) {
            assert!(self.sim.now() < patience, "a request or a call hangs");
            self.sim.step(patience);
            self.collect();
        }
    }
}
