//! Generated loads, and a way to run them. An interval is one second.

use std::ops::Range;
use std::time::Duration;

use eci_trace::Request;
use eci_trace::simulate::{
    Config, Error, Pacing, Partition, Scheme, SchemeResult, Trace, simulate,
};

pub const BLOCK_BYTES: u64 = 4096;
/// 64 MiB.
pub const CACHE_BLOCKS: u64 = 16_384;

/// One VM's requests, built a phase at a time.
#[derive(Clone, Default)]
pub struct Load {
    requests: Vec<Request>,
    now_s: u64,
}

/// Whether it writes, its first block, and how many blocks.
pub type Access = (bool, u64, u64);

impl Load {
    pub fn then(mut self, seconds: u64, per_s: u64, mut next: impl FnMut() -> Access) -> Self {
        for number in 0..seconds * per_s {
            let (is_write, block, blocks) = next();
            self.requests.push(Request {
                time_ns: Some(self.now_s * 1_000_000_000 + number * 1_000_000_000 / per_s),
                offset_bytes: block * BLOCK_BYTES,
                len_bytes: (blocks * BLOCK_BYTES) as u32,
                is_write,
            });
        }
        self.now_s += seconds;
        self
    }

    /// Both loads at once, in one VM.
    pub fn beside(mut self, other: Self) -> Self {
        self.requests.extend(other.requests);
        self.requests.sort_by_key(|request| request.time_ns);
        self
    }
}

pub fn load(seconds: u64, per_s: u64, next: impl FnMut() -> Access) -> Load {
    Load::default().then(seconds, per_s, next)
}

/// Requests of `blocks` each, anywhere in an area.
pub fn random(is_write: bool, area: Range<u64>, blocks: u64) -> impl FnMut() -> Access {
    let mut rng = fastrand::Rng::with_seed(area.start + area.end);
    move || {
        (
            is_write,
            area.start + rng.u64(..(area.end - area.start) / blocks) * blocks,
            blocks,
        )
    }
}

/// Requests of `blocks` each, in order, again and again.
pub fn sequential(is_write: bool, area: Range<u64>, blocks: u64) -> impl FnMut() -> Access {
    let mut starts = area.step_by(blocks as usize).cycle();
    move || (is_write, starts.next().unwrap(), blocks)
}

/// An area that no load comes to the end of.
pub const ENDLESS: Range<u64> = 1 << 24..1 << 32;

pub fn config(scheme: Scheme) -> Config {
    Config {
        schemes: vec![scheme],
        pacing: Pacing::Clock(Duration::from_secs(1)),
        record_history: true,
        ..Config::live(vec![CACHE_BLOCKS * BLOCK_BYTES])
    }
}

pub fn try_run(config: &Config, loads: &[&Load]) -> Result<Run, Error> {
    let trace = |load: &&Load| Trace {
        name: "vm".into(),
        requests: load.requests.clone().into_iter().map(Ok),
    };
    simulate(config, loads.iter().map(trace).collect())
        .map(|mut results| Run(results.schemes.remove(0)))
}

pub fn run(scheme: Scheme, loads: &[&Load]) -> Run {
    try_run(&config(scheme), loads).unwrap()
}

pub struct Run(pub SchemeResult);

impl Run {
    pub fn at(&self, second: usize, vm: usize) -> &Partition {
        &self.0.history[second].partitions[vm]
    }

    pub fn hit_ratio(&self, seconds: Range<usize>, vm: usize) -> f64 {
        let (from, to) = (self.at(seconds.start, vm), self.at(seconds.end, vm));
        (to.read_hit_blocks - from.read_hit_blocks) as f64
            / (to.read_blocks - from.read_blocks) as f64
    }

    pub fn ssd_blocks(&self, seconds: Range<usize>, vm: usize) -> u64 {
        self.at(seconds.end, vm).ssd_write_blocks - self.at(seconds.start, vm).ssd_write_blocks
    }
}

/// Asserts, and prints the figure for `--nocapture`.
#[track_caller]
pub fn expect(what: &str, figure: f64, bounds: impl std::ops::RangeBounds<f64>) {
    println!("{what}: {figure:.4}");
    assert!(bounds.contains(&figure), "{what}: {figure}");
}
