//! Writes a live volume's requests as an MSR trace.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;

use eci_engine::host::Op;
use eci_engine::monitor::Record;
use eci_engine::platform::TraceSink;

/// MSR's unit of time.
const TICK_NS: u64 = 100;

struct Recording {
    path: String,
    host: String,
    file: BufWriter<File>,
}

/// Creates a trace that only its owner can read. A file that exists is never overwritten.
pub fn create(path: &str, volume: &str) -> Result<Box<dyn TraceSink>, String> {
    let file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    let file = file.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => format!("{path} exists already; name a new file"),
        _ => format!("cannot create {path}: {error}"),
    })?;
    // The name is a field, so it must hold no separator or quote.
    let plain = |c: char| {
        if c.is_alphanumeric() || "-_.".contains(c) {
            c
        } else {
            '_'
        }
    };
    Ok(Box::new(Recording {
        path: path.to_owned(),
        host: volume.chars().map(plain).collect(),
        file: BufWriter::with_capacity(64 << 10, file),
    }))
}

impl Recording {
    fn explain(&self, outcome: io::Result<()>) -> Result<(), String> {
        outcome.map_err(|error| format!("cannot write {}: {error}", self.path))
    }
}

impl TraceSink for Recording {
    fn append(&mut self, record: &Record) -> Result<(), String> {
        let operation = match record.op {
            Op::Read => "Read",
            Op::Write => "Write",
            Op::Flush | Op::Discard | Op::WriteZeroes => return Ok(()),
        };
        // The monitor sees a request when it starts, so the latency is not known.
        let line = format!(
            "{},{},0,{operation},{},{},0\n",
            record.time_ns / TICK_NS,
            self.host,
            record.offset_bytes,
            record.len_bytes
        );
        // In one piece, so that the file ends with a whole line even if the target is killed.
        let outcome = self.file.write_all(line.as_bytes());
        self.explain(outcome)
    }

    fn finish(mut self: Box<Self>) -> Result<(), String> {
        let outcome = self.file.flush();
        self.explain(outcome)
    }
}
