//! A volume's requests, recorded in the CSV of the MSR Cambridge traces.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;

use eci_engine::host::Op;
use eci_engine::monitor::Record;
use eci_engine::platform::TraceSink;

const TICK_NS: u64 = 100;

pub struct TraceFile {
    path: String,
    host: String,
    file: BufWriter<File>,
}

impl TraceFile {
    /// Never overwrites: `path` could be somebody's disk.
    pub fn create(path: &str, volume: &str) -> Result<Self, String> {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        let file = file.map_err(|error| format!("cannot create the trace {path}: {error}"))?;
        let host = volume.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
        Ok(Self {
            path: path.into(),
            host,
            file: BufWriter::with_capacity(256 << 10, file),
        })
    }

    fn explain(&self, result: io::Result<()>) -> Result<(), String> {
        result.map_err(|error| format!("cannot write the trace {}: {error}", self.path))
    }
}

impl TraceSink for TraceFile {
    fn append(&mut self, record: &Record) -> Result<(), String> {
        let op = match record.op {
            Op::Read => "Read",
            Op::Write => "Write",
            Op::Flush | Op::Discard | Op::WriteZeroes => return Ok(()),
        };
        let (ticks, host) = (record.time_ns / TICK_NS, &self.host);
        let written = writeln!(
            self.file,
            "{ticks},{host},0,{op},{},{},0",
            record.offset_bytes, record.len_bytes
        );
        self.explain(written)
    }

    fn finish(mut self: Box<Self>) -> Result<(), String> {
        let flushed = self.file.flush();
        self.explain(flushed)
    }
}
