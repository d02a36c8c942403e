//! Writes four generated traces, in MSR format, on which the paper's rule beats Centaur's.
//!
//! Two VMs read a working set at random. Two overwrite a ring of log space and read a few hot
//! blocks. Centaur takes the overwrites for reuse and gives the rings the readers' space.
//!
//! `cargo run --release -p eci-trace --example write_heavy_mix DIRECTORY`

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

const REQUESTS: u64 = 200_000;
const BLOCK_BYTES: u64 = 8192;
const WORKING_SET_BLOCKS: u64 = 15_000;
const RING_BLOCKS: u64 = 8000;
const LOG_WRITE_BLOCKS: u64 = 8;
const HOT_BLOCKS: u64 = 100;
/// One request in this many is a write to the log.
const LOG_WRITE_EVERY: u64 = 4;

/// `request` gives the operation, first block and length of the request with a number.
fn write_trace(
    path: &Path,
    mut request: impl FnMut(u64) -> (&'static str, u64, u64),
) -> io::Result<()> {
    let mut file = BufWriter::new(File::create_new(path)?);
    for number in 0..REQUESTS {
        let (operation, block, blocks) = request(number);
        let (time, offset_bytes, len_bytes) =
            (number * 10_000, block * BLOCK_BYTES, blocks * BLOCK_BYTES);
        writeln!(
            file,
            "{time},generated,0,{operation},{offset_bytes},{len_bytes},0"
        )?;
    }
    file.flush()
}

fn main() -> anyhow::Result<()> {
    let directory = PathBuf::from(
        std::env::args_os()
            .nth(1)
            .context("name a directory for the traces")?,
    );
    fs::create_dir_all(&directory)?;
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, logs) in [
        ("reader-1", false),
        ("reader-2", false),
        ("logger-1", true),
        ("logger-2", true),
    ] {
        let path = directory.join(format!("generated-{name}.csv"));
        write_trace(&path, |number| match (logs, number % LOG_WRITE_EVERY) {
            (false, _) => ("Read", rng.u64(..WORKING_SET_BLOCKS), 1),
            (true, 0) => (
                "Write",
                number / LOG_WRITE_EVERY * LOG_WRITE_BLOCKS % RING_BLOCKS,
                LOG_WRITE_BLOCKS,
            ),
            (true, _) => ("Read", RING_BLOCKS + rng.u64(..HOT_BLOCKS), 1),
        })
        .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
