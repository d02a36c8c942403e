//! The loads, and how each is measured.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use eci_frontend::Queue;
use serde_json::json;

use super::contender::{Contender, MIB, Setup, Site, Target, vm_name};
use super::traffic::{BLOCK_BYTES, Order, Outcome, Sample, Traffic, Until};

/// Well beyond a processor's caches, and well within the SSD.
pub const WORKING_SET_BYTES: u64 = 128 * MIB;
pub const SSD_BYTES: u64 = 512 * MIB;
pub const SEQUENTIAL_BYTES: u32 = 128 << 10;
/// Many short turns, so that a change in the machine's speed touches every target alike.
pub const TURNS: u32 = 7;
const IDLE_TIME: Duration = Duration::from_secs(3);
const REPARTITION_PATIENCE: Duration = Duration::from_secs(60);

/// In the order that they run: those that leave dirty data come after those that it would disturb.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Load {
    /// 4 KiB random read hits at depth 1
    #[value(name = "hit-1")]
    Hit1,
    /// The same at depth 32
    #[value(name = "hit-32")]
    Hit32,
    /// 128 KiB sequential read hits at depth 8
    Sequential,
    /// A connected guest that sends nothing
    Idle,
    /// 4 KiB random writes at depth 32
    Write,
    /// The same with a flush after every 32
    WriteFlush,
    /// 70% reads and 30% writes
    Mixed,
    /// Random reads of a disk eight times the cache
    Miss,
    /// Read hits from 16 VMs, each at depth 32
    #[value(name = "vms-16")]
    Vms16,
    /// The same from 64
    #[value(name = "vms-64")]
    Vms64,
    /// SSD bytes for each guest byte, on first writes
    Wear,
    /// The latency of hits while their partition shrinks
    Repartition,
    /// Skewed 70/30 on a slow HDD (SPDK only)
    SlowHdd,
}

/// What a load yields. Most yield only a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    Rate(Load),
    Fairness(Load),
    IdlePercent,
    Wear,
    WearWithFlushes,
    SteadyP99Us,
    RepartitionP99Us,
}

impl Load {
    /// Loads of one group share a start of the target.
    pub fn group(self) -> Self {
        if self <= Self::Mixed {
            Self::Hit1
        } else {
            self
        }
    }

    /// How often it is measured after each start.
    pub fn turns(self) -> u32 {
        match self {
            Self::Idle | Self::Wear | Self::Repartition => 1,
            _ => TURNS,
        }
    }

    pub fn suits(self, target: Target, on_tmpfs: bool) -> bool {
        match self {
            _ if target == Target::SpdkPassthru => on_tmpfs && self <= Self::Hit32,
            Self::Idle => on_tmpfs && target == Target::Embedded,
            Self::Vms16 | Self::Vms64 => on_tmpfs,
            Self::Wear => on_tmpfs && target.caches(),
            Self::Repartition => on_tmpfs && target.is_ours(),
            Self::SlowHdd => on_tmpfs && target.is_spdk(),
            _ => true,
        }
    }

    fn setup(self) -> Setup {
        let shared = |vms| Setup::new(vms, WORKING_SET_BYTES / vms as u64, SSD_BYTES);
        match self {
            Self::Miss => Setup::new(1, 512 * MIB, 64 * MIB),
            Self::Vms16 => shared(16),
            Self::Vms64 => shared(64),
            Self::Repartition => Setup::new(2, 256 * MIB, SSD_BYTES),
            Self::SlowHdd => Setup {
                slow: true,
                ..Setup::new(1, 512 * MIB, 128 * MIB)
            },
            _ => shared(1),
        }
    }
}

/// A started target, with its guests. It is paused between its turns.
pub struct Trial {
    contender: Contender,
    queues: Vec<Queue>,
    time: Duration,
    figures: Vec<(Figure, f64)>,
}

impl Trial {
    /// Starts `target` for the loads of `group`, each measurement of which lasts `time`.
    pub fn start(target: Target, site: &Site, group: Load, time: Duration) -> anyhow::Result<Self> {
        let contender = Contender::start(target, site, group.setup())?;
        let queues = match group {
            Load::Hit1 => contender.connect(32, SEQUENTIAL_BYTES)?,
            Load::SlowHdd => contender.connect(256, BLOCK_BYTES)?,
            _ => contender.connect(32, BLOCK_BYTES)?,
        };
        let mut trial = Self {
            contender,
            queues,
            time,
            figures: Vec::new(),
        };
        match group {
            Load::Hit1 | Load::Vms16 | Load::Vms64 => trial.warm()?,
            Load::Miss => trial.fill_cache(trial.reads())?,
            Load::SlowHdd => trial.fill_cache(Traffic {
                order: Order::Skewed,
                depth: 256,
                ..trial.reads()
            })?,
            _ => {}
        }
        trial.contender.pause()?;
        Ok(trial)
    }

    /// Measures `load` once.
    pub fn turn(&mut self, load: Load) -> anyhow::Result<Vec<(Figure, f64)>> {
        self.contender.resume()?;
        self.run(load).with_context(|| format!("{load:?}"))?;
        self.contender.pause()?;
        Ok(std::mem::take(&mut self.figures))
    }

    fn reads(&self) -> Traffic {
        Traffic::reads(self.contender.setup.disk_bytes)
    }

    fn run(&mut self, load: Load) -> anyhow::Result<()> {
        let reads = self.reads();
        let writes = Traffic {
            write_percent: 100,
            ..reads
        };
        let outcome = match load {
            Load::Hit1 => self.time_hits(Traffic { depth: 1, ..reads })?,
            Load::Hit32 | Load::Vms16 | Load::Vms64 => self.time_hits(reads)?,
            Load::Sequential => {
                let order = Order::Sequential;
                self.time_hits(Traffic {
                    order,
                    request_bytes: SEQUENTIAL_BYTES,
                    depth: 8,
                    ..reads
                })?
            }
            Load::Write => self.time(writes)?,
            Load::WriteFlush => self.time(Traffic {
                flush_every: Some(32),
                ..writes
            })?,
            Load::Mixed => self.time(Traffic {
                write_percent: 30,
                ..reads
            })?,
            Load::Miss => self.time(reads)?,
            Load::SlowHdd => self.time(Traffic {
                order: Order::Skewed,
                depth: 4,
                write_percent: 30,
                ..reads
            })?,
            Load::Idle => return self.idle(),
            Load::Wear => return self.wear(writes),
            Load::Repartition => return self.repartition(),
        };
        self.figures.push((Figure::Rate(load), outcome.rate()));
        if self.queues.len() > 1 {
            self.figures
                .push((Figure::Fairness(load), outcome.fairness()));
        }
        Ok(())
    }

    fn time(&mut self, traffic: Traffic) -> anyhow::Result<Outcome> {
        traffic.run(&mut self.queues, Until::Elapsed(self.time / 5), None)?;
        traffic.run(&mut self.queues, Until::Elapsed(self.time), None)
    }

    /// Like `time`, and fails if more than one read in a thousand went to the HDD.
    fn time_hits(&mut self, traffic: Traffic) -> anyhow::Result<Outcome> {
        let before = self.missed_bytes()?;
        let outcome = self.time(traffic)?;
        let read_bytes = outcome.completed.iter().sum::<u64>() * u64::from(traffic.request_bytes);
        let missed_bytes = self.missed_bytes()? - before;
        ensure!(
            missed_bytes <= read_bytes / 1000,
            "{missed_bytes} of {read_bytes} bytes missed the cache"
        );
        Ok(outcome)
    }

    fn missed_bytes(&self) -> anyhow::Result<u64> {
        if self.contender.target.caches() {
            self.contender.missed_bytes()
        } else {
            Ok(0)
        }
    }

    /// Reads the disks until they are wholly cached.
    fn warm(&mut self) -> anyhow::Result<()> {
        if self.contender.target.is_ours() {
            // So as not to wait for the analyzer's first decision.
            for vm in (0..self.queues.len()).map(vm_name) {
                self.reserve(&vm, self.contender.setup.disk_bytes * 3, 0)?;
            }
        }
        // First in order, as a guest would that is going to read in order.
        let in_order = Traffic {
            order: Order::Sequential,
            ..self.reads()
        };
        let blocks = in_order.span_bytes / u64::from(BLOCK_BYTES);
        in_order.run(&mut self.queues, Until::Sent(blocks), None)?;
        for _ in 0..20 {
            let before = self.missed_bytes()?;
            self.reads().cover(&mut self.queues)?;
            if self.missed_bytes()? == before {
                return Ok(());
            }
        }
        bail!("the working set does not stay in the cache")
    }

    fn reserve(&self, vm: &str, min_bytes: u64, max_bytes: u64) -> anyhow::Result<()> {
        let params = json!({"name": vm, "min_size": min_bytes, "max_size": max_bytes});
        self.contender.call("bdev_eci_set", params).map(drop)
    }

    /// Reads twice the cache's size, so that it is full or holds all that is hot.
    fn fill_cache(&mut self, traffic: Traffic) -> anyhow::Result<()> {
        if self.contender.target.is_ours() {
            self.reserve(&vm_name(0), self.contender.setup.ssd_bytes / 8 * 7, 0)?;
        }
        if self.contender.target.caches() {
            let requests = 2 * self.contender.setup.ssd_bytes / u64::from(BLOCK_BYTES);
            traffic.run(&mut self.queues, Until::Sent(requests), None)?;
        }
        Ok(())
    }

    fn idle(&mut self) -> anyhow::Result<()> {
        std::thread::sleep(IDLE_TIME / 10);
        let (before, started) = (self.contender.cpu_time()?, Instant::now());
        std::thread::sleep(IDLE_TIME);
        let share = (self.contender.cpu_time()? - before).div_duration_f64(started.elapsed());
        self.figures.push((Figure::IdlePercent, share * 100.0));
        Ok(())
    }

    /// Writes each block of half the disk once. The closing flush has the metadata counted too.
    fn wear(&mut self, writes: Traffic) -> anyhow::Result<()> {
        let span_bytes = writes.span_bytes / 2;
        if self.contender.target.is_ours() {
            self.reserve(&vm_name(0), writes.span_bytes * 3, 0)?;
        }
        for (figure, start_bytes, flush_every) in [
            (Figure::Wear, 0, None),
            (Figure::WearWithFlushes, span_bytes, Some(32)),
        ] {
            let before = self.contender.ssd_written_bytes()?;
            Traffic {
                start_bytes,
                span_bytes,
                flush_every,
                ..writes
            }
            .cover(&mut self.queues)?;
            self.queues[0].flush()?;
            let written_bytes = self.contender.ssd_written_bytes()? - before;
            // A few blocks may be there already, but a write that went round the cache proves nothing.
            ensure!(
                written_bytes >= span_bytes,
                "some writes did not reach the SSD"
            );
            self.figures
                .push((figure, written_bytes as f64 / span_bytes as f64));
        }
        Ok(())
    }

    /// A VM reads an eighth of its cached disk, first in peace and then while the rest, half of
    /// it dirty, is taken from it and given to its neighbour.
    fn repartition(&mut self) -> anyhow::Result<()> {
        let (all, [vm, neighbour]) = (self.reads(), [0, 1].map(vm_name));
        let (kept_bytes, half_bytes) = (all.span_bytes / 4, all.span_bytes / 2);
        let hot = Traffic {
            span_bytes: all.span_bytes / 8,
            ..all
        };
        self.reserve(&vm, all.span_bytes * 3 / 2, 0)?;
        all.cover(&mut self.queues[..1])?;
        let dirtying = Traffic {
            start_bytes: half_bytes,
            span_bytes: half_bytes,
            write_percent: 100,
            ..all
        };
        dirtying.cover(&mut self.queues[..1])?;
        hot.cover(&mut self.queues[..1])?;

        let cached_bytes = |contender: &Contender| {
            let volumes = contender.stats()?.volumes;
            volumes
                .iter()
                .find(|v| v.name == vm)
                .map(|v| v.cached_bytes)
                .context("the VM has gone")
        };
        ensure!(
            cached_bytes(&self.contender)? > half_bytes,
            "the partition did not fill"
        );
        let missed_bytes = self.missed_bytes()?;
        // The target is asked for its statistics just as often in both phases.
        let end = Instant::now() + self.time * TURNS;
        let steady = self.p99_us(
            hot,
            |_| Ok(()),
            |c| cached_bytes(c).map(|_| Instant::now() >= end),
        )?;
        let shrink = |contender: &Contender| {
            contender.call(
                "bdev_eci_set",
                json!({"name": vm, "min_size": 0, "max_size": kept_bytes}),
            )?;
            contender
                .call(
                    "bdev_eci_set",
                    json!({"name": neighbour, "min_size": all.span_bytes}),
                )
                .map(drop)
        };
        let shrinking = self.p99_us(hot, shrink, |c| Ok(cached_bytes(c)? <= kept_bytes))?;
        ensure!(
            self.missed_bytes()? - missed_bytes <= hot.span_bytes / 100,
            "the reads were not hits"
        );
        self.figures.extend([
            (Figure::SteadyP99Us, steady),
            (Figure::RepartitionP99Us, shrinking),
        ]);
        Ok(())
    }

    /// The first VM's 99th percentile, from `begin` until `is_over`.
    fn p99_us(
        &mut self,
        traffic: Traffic,
        begin: impl FnOnce(&Contender) -> anyhow::Result<()> + Send,
        is_over: impl Fn(&Contender) -> anyhow::Result<bool> + Send,
    ) -> anyhow::Result<f64> {
        let contender = &self.contender;
        // Touched now, so that no page fault falls between a request and its completion.
        let mut samples: Vec<Sample> = vec![(Instant::now(), Duration::ZERO); 4 << 20];
        samples.clear();
        let begun = std::thread::scope(|scope| {
            let operator = scope.spawn(move || {
                std::thread::sleep(Duration::from_millis(50));
                let begun = Instant::now();
                begin(contender)?;
                while !is_over(contender)? {
                    ensure!(
                        begun.elapsed() < REPARTITION_PATIENCE,
                        "the partition did not shrink"
                    );
                    std::thread::sleep(Duration::from_millis(20));
                }
                Ok(begun)
            });
            let until = Until::Told(&|| operator.is_finished());
            traffic.run(&mut self.queues[..1], until, Some(&mut samples))?;
            operator
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        samples.retain(|&(sent, _)| sent >= begun);
        samples.sort_unstable_by_key(|&(_, latency)| latency);
        let (_, latency) = samples
            .get(samples.len() * 99 / 100)
            .context("no request completed")?;
        Ok(latency.as_secs_f64() * 1e6)
    }
}
