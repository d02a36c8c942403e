//! Writes the image of a full cache, for measuring recovery time and RAM at sizes that no test
//! machine has. The real engine fills it, with blocks of zeroes, so the file stays sparse but for
//! its metadata and every checksum in it is true.

use std::fs::File;
use std::iter::repeat_with;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use eci_engine::units::{format_size, parse_size};
use eci_sim::Sim;
use serde_json::json;

const BLOCK_BYTES: u64 = 4096;

#[derive(Parser)]
struct Args {
    /// The SSD image to create. Its one volume is named `vm`.
    image: PathBuf,
    #[arg(long, value_parser = parse_size)]
    size: u64,
    /// Blocks in each request. The requests are scattered over a disk of twice the size.
    #[arg(long, default_value_t = 4)]
    run: u64,
    /// The share of the blocks that is written, and so dirty. The rest is read.
    #[arg(long, default_value_t = 0.5)]
    dirty: f64,
    /// Writes dirty blocks again until they add up to this share of the cache. At 0.5 a
    /// checkpoint starts. These devices are so fast that it lasts until about 1.
    #[arg(long, default_value_t = 0.0)]
    rewrite: f64,
    /// Ends with a power cut, which leaves only the dirty blocks, instead of a clean stop.
    #[arg(long)]
    crash: bool,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args = Args::parse();
    let file = File::create_new(&args.image)?;
    let (mut sim, run_bytes) = (Sim::new(0), args.run * BLOCK_BYTES);
    let runs = (2 * args.size / run_bytes).next_power_of_two();
    sim.add_disk("ssd", args.size, Duration::from_micros(1))
        .volatile = false;
    sim.add_disk("hdd", runs * run_bytes, Duration::from_micros(1))
        .volatile = false;
    sim.start(1);
    let cache = json!({"name": "cache", "cache_bdev_name": "ssd", "scheme": "static", "dirty_ratio": 0.9, "dirty_age_max_ms": 86_400_000});
    sim.call("bdev_eci_create_cache", cache)?;
    sim.call(
        "bdev_eci_create",
        json!({"name": "vm", "cache_name": "cache", "base_bdev_name": "hdd"}),
    )?;

    let mut rng = fastrand::Rng::with_seed(0);
    let count = sim.volume("vm").partition_bytes / run_bytes;
    // An odd multiplier visits each of a power of two of places once.
    let place = |nth: u64| nth.wrapping_mul(0x9e37_79b9_7f4a_7c15) % runs * run_bytes;
    let dirty: Vec<bool> = (0..count).map(|_| rng.f64() < args.dirty).collect();
    let zeroes = vec![0; run_bytes as usize];
    let mut request = |nth: u64, write: bool| match write {
        true => sim.write("vm", place(nth), &zeroes),
        false => sim.read("vm", place(nth)..place(nth) + run_bytes).map(drop),
    };
    for nth in 0..count {
        request(nth, dirty[nth as usize])?;
    }
    // Hits in another order part the order of use from that of the slots, as time would. A crash
    // forgets that order.
    for nth in (0..count).filter(|_| !args.crash) {
        request(nth * 2_147_483_647 % count, false)?;
    }
    if dirty.contains(&true) {
        let written = repeat_with(|| rng.u64(..count)).filter(|&nth| dirty[nth as usize]);
        for nth in written.take((count as f64 * args.rewrite) as usize) {
            request(nth, true)?;
        }
    }
    sim.flush("vm")?;
    let volume = sim.volume("vm");
    println!(
        "{} blocks cached, {} dirty",
        volume.cached_bytes / BLOCK_BYTES,
        format_size(volume.dirty_bytes)
    );
    if args.crash {
        sim.kill();
    } else {
        sim.stop(false);
    }
    file.set_len(args.size)?;
    for (offset_bytes, page) in sim.disk("ssd").pages() {
        file.write_all_at(page, offset_bytes)?;
    }
    Ok(file.sync_all()?)
}
