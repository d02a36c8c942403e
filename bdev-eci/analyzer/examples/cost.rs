//! Measures the time and memory that analysis takes, on generated loads.
//!
//! `cargo run --release -p eci-analyzer --example cost [exact] [follow] [decide] [admit]`

use std::hint::black_box;
use std::time::Duration;

use cpu_time::ThreadTime;
use eci_analyzer::{Admission, Analyzer, Feedback, Scheme, Settings, TraceAnalysis, VmSettings};

const BLOCK_BYTES: u64 = 4096;
/// 1 TiB.
const CACHE_BLOCKS: u64 = 1 << 28;
/// About what one saturated reactor serves.
const REQUESTS_PER_S: u64 = 1_000_000;

/// Requests of `request_blocks` each, 30% of them writes, anywhere among `disk_blocks`.
fn random(disk_blocks: u64, request_blocks: u64) -> impl FnMut() -> (bool, u64, u64) {
    let mut rng = fastrand::Rng::with_seed(disk_blocks);
    let len_bytes = request_blocks * BLOCK_BYTES;
    move || {
        (
            rng.u8(..10) < 3,
            rng.u64(..disk_blocks / request_blocks) * len_bytes,
            len_bytes,
        )
    }
}

/// The CPU time that `work` takes, in seconds, so that other load on the machine matters less.
fn timed(work: impl FnOnce()) -> f64 {
    let start = ThreadTime::now();
    work();
    start.elapsed().as_secs_f64()
}

fn analyzer(settings: Settings, vms: u32) -> (Analyzer, Feedback) {
    let feedback = Feedback {
        elapsed: settings.interval,
        ..Feedback::default()
    };
    let mut analyzer = Analyzer::new(CACHE_BLOCKS, BLOCK_BYTES as u32, settings);
    (0..vms).for_each(|vm| analyzer.add_vm(vm, VmSettings::default(), 0));
    analyzer.replan();
    (analyzer, feedback)
}

fn exact() {
    println!("Exact analysis");
    for (disk_blocks, request_blocks, accesses) in [
        (1 << 18, 1, 2_000_000),
        (1 << 18, 1, 20_000_000),
        (1 << 18, 4, 20_000_000),
        (1 << 22, 1, 20_000_000),
        (1 << 22, 4, 20_000_000),
    ] {
        let mut analysis = TraceAnalysis::new(BLOCK_BYTES as u32);
        let mut next = random(disk_blocks, request_blocks);
        let seconds = timed(|| {
            for _ in 0..accesses / request_blocks {
                let (is_write, offset_bytes, len_bytes) = next();
                analysis.record(is_write, offset_bytes, len_bytes);
            }
        });
        println!(
            "  {accesses:8} accesses, {request_blocks} a request, {:7} distinct: {seconds:5.2} s, {:4.1} M a second, {:5.1} MiB",
            analysis.distinct_blocks(),
            accesses as f64 / seconds / 1e6,
            analysis.memory_bytes() as f64 / f64::from(1 << 20),
        );
    }
}

fn following(scheme: Scheme) {
    println!("{scheme:?}: following {REQUESTS_PER_S} blocks a second");
    for (vms, disk_blocks, request_blocks) in [
        (1, 1 << 15, 1),
        (1, 1 << 32, 1),
        (1, 1 << 20, 32),
        (64, 1 << 18, 1),
    ] {
        let settings = Settings {
            scheme,
            ..Settings::default()
        };
        let interval_s = settings.interval.as_secs();
        let (mut analyzer, feedback) = analyzer(settings, vms);
        let mut next = random(disk_blocks, request_blocks);
        let mut peak_bytes = 0;
        let shares = [(); 3].map(|()| {
            let seconds = timed(|| {
                for request in 0..interval_s * REQUESTS_PER_S / request_blocks {
                    let (is_write, offset_bytes, len_bytes) = next();
                    // A reactor takes a VM's requests in batches.
                    analyzer.record(
                        (request / 8) as u32 % vms,
                        is_write,
                        offset_bytes,
                        len_bytes,
                    );
                }
                analyzer.decide(&feedback);
            });
            peak_bytes = peak_bytes.max(analyzer.memory_bytes(0));
            100.0 * seconds / interval_s as f64
        });
        println!(
            "  {vms:2} VMs of {:8} MiB, {request_blocks:2} a request: {shares:4.1?}% of a core by interval, {:.1} MiB a VM",
            (disk_blocks * BLOCK_BYTES) >> 20,
            peak_bytes as f64 / f64::from(1 << 20),
        );
    }
}

/// Every VM reuses blocks at all distances and with all request sizes, and demands do not fit.
fn deciding(scheme: Scheme, budget_bytes_per_day: Option<u64>) {
    const VMS: u32 = 256;
    let interval = Duration::from_secs(1);
    let (mut analyzer, feedback) = analyzer(
        Settings {
            scheme,
            interval,
            budget_bytes_per_day,
            ..Settings::default()
        },
        VMS,
    );
    analyzer.set_capacity(1 << 22);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut slowest: f64 = 0.0;
    for _ in 0..8 {
        for vm in 0..VMS {
            for _ in 0..10_000 {
                let (span_blocks, len_bytes) = (1 << rng.u32(6..21), BLOCK_BYTES << rng.u32(..8));
                analyzer.record(
                    vm,
                    rng.u8(..10) < 3,
                    rng.u64(..span_blocks) * BLOCK_BYTES,
                    len_bytes,
                );
            }
        }
        slowest = slowest.max(timed(|| drop(analyzer.decide(&feedback))));
    }
    let budget = if budget_bytes_per_day.is_some() {
        " with a budget"
    } else {
        ""
    };
    println!(
        "{scheme:?}{budget}: the slowest of 8 decisions for {VMS} VMs took {:.0} ms",
        slowest * 1000.0
    );
}

fn admitting() {
    const REQUESTS: u32 = 20_000_000;
    let decision = analyzer(Settings::default(), 1)
        .0
        .replan()
        .decisions
        .remove(0);
    let mut admission = Admission::new(BLOCK_BYTES as u32);
    admission.configure(decision.policy, 1 << 20);
    let mut next = random(1 << 20, 1);
    let seconds = timed(|| {
        for _ in 0..REQUESTS {
            let (is_write, offset_bytes, len_bytes) = next();
            black_box(admission.begin(is_write, offset_bytes, len_bytes));
        }
    });
    println!(
        "Admission: {:.1} ns a hit",
        seconds * 1e9 / f64::from(REQUESTS)
    );
}

fn main() {
    let parts: Vec<String> = std::env::args().skip(1).collect();
    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|name| name == part);
    if wanted("exact") {
        exact();
    }
    if wanted("follow") {
        following(Scheme::Adaptive);
        following(Scheme::Eci);
    }
    if wanted("decide") {
        deciding(Scheme::Adaptive, None);
        deciding(Scheme::Adaptive, Some(1 << 40));
        deciding(Scheme::Centaur, None);
    }
    if wanted("admit") {
        admitting();
    }
}
