//! Recording, replay, and whether `simulate` predicts the live target.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use eci_trace::Request;
use eci_trace::read::Reader;
use serde_json::{Value, json};

use crate::harness::process::{repository, run, succeed};
use crate::harness::{GIB, MIB, Target, Variant, seed};

on_every_runtime!(
    a_replay_is_recorded_as_it_was_played,
    simulate_predicts_a_generated_trace
);

const BLOCK_BYTES: u64 = 4096;

fn read_trace(path: &Path) -> Vec<Request> {
    let file = fs::File::open(path).unwrap();
    let reader = Reader::new(path.display().to_string(), file, &Default::default()).unwrap();
    reader.map(Result::unwrap).collect()
}

/// Writes `trace.csv`, with each request widened to whole blocks.
fn write_trace(target: &Target, requests: impl IntoIterator<Item = Request>) {
    let mut text = String::from("time_ns,op,offset_bytes,size_bytes\n");
    for request in requests {
        let start = request.offset_bytes - request.offset_bytes % BLOCK_BYTES;
        let end =
            (request.offset_bytes + u64::from(request.len_bytes)).next_multiple_of(BLOCK_BYTES);
        let op = if request.is_write { "write" } else { "read" };
        writeln!(
            text,
            "{},{op},{start},{}",
            request.time_ns.unwrap(),
            end - start
        )
        .unwrap();
    }
    fs::write(target.path("trace.csv"), text).unwrap();
}

/// Skewed reads and writes within 64 MiB, one a millisecond.
fn generate(requests: u64) -> impl Iterator<Item = Request> {
    let mut rng = fastrand::Rng::with_seed(seed());
    (0..requests).map(move |n| Request {
        time_ns: Some(n * 1_000_000),
        offset_bytes: (rng.f64().powi(3) * 16_000.0) as u64 * BLOCK_BYTES,
        len_bytes: rng.u32(1..=4) * BLOCK_BYTES as u32,
        is_write: rng.u8(..10) < 3,
    })
}

fn replay(target: &Target, options: &[&str]) -> std::process::Command {
    let mut command = target.command(&["replay", "--socket", "sockets/vm", "trace.csv"]);
    command.args(options);
    command
}

fn json_of(command: &mut std::process::Command) -> Value {
    serde_json::from_str(&succeed(command)).unwrap()
}

fn a_replay_is_recorded_as_it_was_played(variant: Variant) {
    let target = Target::new(variant, "{}")
        .vm("vm", 64 * MIB, "{}")
        .started();
    write_trace(&target, generate(500));
    let recording = target.path("recording.csv");
    let start = json!({"name": "vm", "path": recording});
    target.rpc("bdev_eci_start_trace", start.clone());
    let figures = json_of(&mut replay(
        &target,
        &["--allow-writes", "--paced", "--depth", "1", "--json"],
    ));
    let stopped = target.rpc("bdev_eci_stop_trace", json!({"name": "vm"}));
    assert_eq!(
        (&figures["requests"], &stopped["dropped"]),
        (&json!(500), &json!(0))
    );
    // No load on the machine can make a paced replay end early.
    assert!(figures["elapsed_s"].as_f64().unwrap() >= 0.499);

    let untimed = |request| Request {
        time_ns: None,
        ..request
    };
    let recorded = read_trace(&recording).into_iter().map(untimed);
    assert!(recorded.eq(generate(500).map(untimed)));
    assert!(target.try_rpc("bdev_eci_start_trace", start).is_err());
    assert_eq!(read_trace(&recording).len(), 500);
}

#[test]
fn a_replay_that_cannot_finish_writes_nothing() {
    let target = Target::new(Variant::EMBEDDED, "{}")
        .vm("vm", 16 * MIB, "policy: bypass")
        .started();
    let assert_refused = |options: &[&str], code, words: &str| {
        let mut process = run(&mut replay(&target, options));
        assert_eq!(process.wait().code(), Some(code));
        assert!(process.stderr().contains(words), "{}", process.stderr());
    };
    write_trace(&target, generate(500));
    assert_refused(&[], 2, "--allow-writes");
    assert_refused(&["--allow-writes"], 1, "--wrap");
    succeed(&mut replay(&target, &["--skip-writes", "--wrap"]));
    let good = fs::read_to_string(target.path("trace.csv")).unwrap();
    fs::write(target.path("trace.csv"), format!("{good}9,write,0\n")).unwrap();
    assert_refused(&["--allow-writes", "--wrap"], 1, "trace.csv, line 502");
    assert_eq!(target.volume("vm").hdd_written_bytes, 0);

    fs::write(target.path("trace.csv"), good).unwrap();
    succeed(&mut replay(&target, &["--allow-writes", "--wrap"]));
    assert!(target.volume("vm").hdd_written_bytes > 0);
}

fn assert_predicted(
    variant: Variant,
    ssd: &str,
    disk_bytes: u64,
    requests: impl IntoIterator<Item = Request>,
) {
    let cache = format!("cache: {{scheme: static, device: {{size: {ssd}}}}}");
    let target = Target::new(variant, &cache)
        .vm("vm", disk_bytes, "{}")
        .started();
    write_trace(&target, requests);
    succeed(&mut replay(&target, &["--allow-writes"]));
    let live = target.volume("vm");
    let size = live.partition_bytes.to_string();
    let simulate = [
        "simulate",
        "--scheme",
        "static",
        "--json",
        "--cache-size",
        &size,
        "trace.csv",
    ];
    let predicted = &json_of(&mut target.command(&simulate))["schemes"][0];

    let hit_ratio = live.read_hit_blocks as f64 / live.read_blocks as f64;
    let ssd_blocks = (live.ssd_written.guest_write + live.ssd_written.read_fill) / BLOCK_BYTES;
    for (key, measured) in [
        ("read_hit_ratio", hit_ratio),
        ("ssd_write_blocks", ssd_blocks as f64),
    ] {
        let predicted = predicted[key].as_f64().unwrap();
        println!("{key}: {measured} live, {predicted} simulated");
        assert!(
            (measured / predicted - 1.0).abs() <= 0.03,
            "{key}: {measured} live, {predicted} simulated"
        );
    }
}

fn simulate_predicts_a_generated_trace(variant: Variant) {
    assert_predicted(variant, "24MiB", 64 * MIB, generate(20_000));
}

#[test]
fn simulate_predicts_a_public_trace() {
    let path = repository().join("../shared/traces/msr-web_0.csv.gz");
    if !path.exists() {
        return eprintln!("skipped: there is no {}", path.display());
    }
    assert_predicted(Variant::EMBEDDED, "256MiB", 64 * GIB, read_trace(&path));
}
