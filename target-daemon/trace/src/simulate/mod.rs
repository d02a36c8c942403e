//! Plays traces, one a VM, through a model of the cache.
//!
//! The analyzer, the admission filters and the directory are the live target's own. Only the
//! devices are modelled: a block is wholly present once touched, and a request takes the SSD's
//! latency if the SSD serves all of it, else the HDD's.

mod config;
mod model;
mod results;
mod schedule;
mod store;

use eci_analyzer::{TraceAnalysis, TraceProfile, blocks_of};
use eci_engine::units::Block;

use crate::request::Request;
pub use config::{Config, Pacing, Scheme};
use model::Model;
pub use results::{Figures, Partition, Results, SchemeResult, Snapshot, TraceCurve, VmResult};
use schedule::{Event, Schedule};

/// Enough for a smooth line on a logarithmic axis.
const CURVE_POINTS_PER_DOUBLING: u32 = 6;

/// One VM: its name, and its requests in order.
pub struct Trace<I> {
    pub name: String,
    pub requests: I,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no trace to simulate")]
    NoTrace,
    #[error(
        "a cache of {cache_bytes} bytes is too small: each of {vms} VMs needs a block of {block_bytes}"
    )]
    CacheTooSmall {
        cache_bytes: u64,
        block_bytes: u32,
        vms: usize,
    },
    #[error(
        "a cache of {cache_bytes} bytes has too many blocks of {block_bytes} to model; use larger blocks"
    )]
    CacheTooLarge { cache_bytes: u64, block_bytes: u32 },
    #[error(
        "{trace}: a request at byte {offset_bytes} is beyond the largest disk that can be modelled, {limit_bytes} bytes"
    )]
    DiskTooLarge {
        trace: String,
        offset_bytes: u64,
        limit_bytes: u64,
    },
}

/// Runs every scheme at every cache size, in one pass over the traces.
///
/// The first error that a trace yields ends the simulation.
pub fn simulate<I, E>(config: &Config, traces: Vec<Trace<I>>) -> Result<Results, E>
where
    I: Iterator<Item = Result<Request, E>>,
    E: From<Error>,
{
    if traces.is_empty() {
        return Err(Error::NoTrace.into());
    }
    let (names, sources): (Vec<_>, Vec<_>) = traces
        .into_iter()
        .map(|trace| (trace.name, trace.requests))
        .unzip();
    // `shared` lays all disks end to end in one directory.
    let disk_blocks = Block::LIMIT / names.len() as u64;
    let mut models = Vec::new();
    for &cache_bytes in &config.cache_sizes_bytes {
        for &scheme in &config.schemes {
            models.push(Model::new(
                config,
                scheme,
                cache_bytes,
                names.len(),
                disk_blocks,
            )?);
        }
    }
    let curves = if config.record_history {
        names.len()
    } else {
        0
    };
    let mut analyses: Vec<_> = (0..curves)
        .map(|_| TraceAnalysis::new(config.block_bytes))
        .collect();

    let mut schedule = Schedule::new(config.pacing, sources)?;
    while let Some(event) = schedule.next()? {
        match event {
            Event::Request(vm, request) => {
                let Request {
                    offset_bytes,
                    is_write,
                    ..
                } = request;
                let len_bytes = request.len_bytes.into();
                if blocks_of(offset_bytes, len_bytes, config.block_bytes).end > disk_blocks {
                    let limit_bytes = disk_blocks.saturating_mul(config.block_bytes.into());
                    return Err(Error::DiskTooLarge {
                        trace: names[vm].clone(),
                        offset_bytes,
                        limit_bytes,
                    }
                    .into());
                }
                models.iter_mut().for_each(|model| model.serve(vm, request));
                if let Some(analysis) = analyses.get_mut(vm) {
                    analysis.record(is_write, offset_bytes, len_bytes);
                }
            }
            Event::Decision(elapsed) => {
                models
                    .iter_mut()
                    .for_each(|model| model.decide(elapsed, |vm| schedule.has_ended(vm)));
            }
        }
    }

    let curve = |(analysis, name): (TraceProfile, &String)| TraceCurve {
        name: name.clone(),
        read_blocks: analysis.classes().reads(),
        points: analysis.curve(CURVE_POINTS_PER_DOUBLING),
    };
    Ok(Results {
        block_bytes: config.block_bytes,
        duration_s: schedule.now().as_secs_f64(),
        schemes: models
            .into_iter()
            .map(|model| model.finish(&names))
            .collect(),
        hit_curves: analyses
            .into_iter()
            .map(TraceAnalysis::finish)
            .zip(&names)
            .map(curve)
            .collect(),
    })
}
