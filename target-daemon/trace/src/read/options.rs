//! What the user can say about a trace that does not say it itself.

use std::fmt;

use clap::ValueEnum;
use eci_engine::host::SECTOR_BYTES;
use eci_engine::units::parse_size;
use serde::Serialize;

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "reading")]
#[command(next_help_heading = "Reading traces")]
pub struct Options {
    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// The device to take from a trace that mixes several
    #[arg(long, value_name = "NAME")]
    pub device: Option<String>,
    /// The unit of a CSV trace's offsets: bytes, sectors, or a size such as 4KiB
    #[arg(long, value_name = "UNIT", value_parser = parse_unit)]
    pub offset_unit: Option<u64>,
    /// The unit of a CSV trace's sizes: bytes, sectors, or a size such as 4KiB
    #[arg(long, value_name = "UNIT", value_parser = parse_unit)]
    pub size_unit: Option<u64>,
    /// The unit of a CSV or DiskSim trace's times
    #[arg(long, value_name = "UNIT", ignore_case = true)]
    pub time_unit: Option<TimeUnit>,
    /// The number that means "read" where a CSV or DiskSim trace has 0 and 1 for operations
    #[arg(long, value_name = "0|1", value_parser = clap::value_parser!(u8).range(0..=1))]
    pub read_code: Option<u8>,
    /// The blkparse events that count as requests [default: the earliest kind in the trace]
    #[arg(long, ignore_case = true)]
    pub event: Option<Event>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// MSR Cambridge CSV, which recordings use too
    Msr,
    /// CSV whose header names the columns
    #[value(alias = "cloudphysics")]
    Csv,
    /// DiskSim text
    Disksim,
    /// The default output of blkparse
    Blkparse,
    /// fio iolog, version 2 or 3
    #[value(alias = "iolog")]
    Fio,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Msr => "MSR CSV",
            Self::Csv => "CSV with a header",
            Self::Disksim => "DiskSim",
            Self::Blkparse => "blkparse",
            Self::Fio => "fio iolog",
        })
    }
}

/// Its value is its length in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TimeUnit {
    Ns = 1,
    #[value(name = "100ns")]
    Ticks = 100,
    #[value(alias = "µs")]
    Us = 1_000,
    Ms = 1_000_000,
    S = 1_000_000_000,
}

/// Its value is its letter in blkparse's output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[repr(u8)]
pub enum Event {
    /// Queued
    Q = b'Q',
    /// Dispatched to the driver
    D = b'D',
    /// Completed
    C = b'C',
}

fn parse_unit(text: &str) -> Result<u64, String> {
    match text.to_lowercase().as_str() {
        "byte" | "bytes" => Ok(1),
        "sector" | "sectors" => Ok(SECTOR_BYTES),
        _ => (parse_size(text).ok().filter(|&bytes| bytes > 0))
            .ok_or_else(|| "write bytes, sectors, or a size such as 4KiB".to_owned()),
    }
}
