//! Block traces: reading, analysis, simulation, reports, replay and recording.
//!
//! [`analyze`], [`compare`] (the `simulate` command) and [`replay`] each have clap `Args` and a
//! `run` that writes its results to `out`, and notes and progress to standard error.

pub mod analyze;
pub mod compare;
mod input;
pub mod read;
pub mod record;
pub mod replay;
mod report;
mod request;
pub mod simulate;
mod text;

pub use request::Request;

/// An error in the command line rather than in a trace.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);
