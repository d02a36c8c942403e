//! `analyze` and `simulate`, from their command lines to their output.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Parser;
use eci_trace::{UsageError, analyze, compare};
use serde_json::{Value, json};

#[derive(Parser)]
enum Command {
    Analyze(analyze::Args),
    Simulate(compare::Args),
}

fn run(words: &str, paths: &[&Path]) -> anyhow::Result<String> {
    let words = ["eci-target"]
        .into_iter()
        .chain(words.split(' '))
        .map(Path::new);
    let mut out = Vec::new();
    match Command::try_parse_from(words.chain(paths.iter().copied()))? {
        Command::Analyze(args) => analyze::run(&args, &mut out)?,
        Command::Simulate(args) => compare::run(&args, &mut out)?,
    }
    Ok(String::from_utf8(out)?)
}

fn run_json(words: &str, paths: &[&Path]) -> Value {
    serde_json::from_str(&run(words, paths).unwrap()).unwrap()
}

/// Writes an MSR trace of whole 8 KiB blocks, ten a second.
fn write_trace(path: PathBuf, accesses: impl IntoIterator<Item = (&'static str, u64)>) -> PathBuf {
    let line = |(n, (op, block)): (usize, (&str, u64))| {
        format!("{},vm,0,{op},{},8192,0\n", n * 1_000_000, block * 8192)
    };
    fs::write(
        &path,
        String::from_iter(accesses.into_iter().enumerate().map(line)),
    )
    .unwrap();
    path
}

#[test]
fn analyze_equals_the_independent_model_on_public_traces() {
    let traces = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    let Ok(expected) = fs::read(traces.join("expected.json")) else {
        return eprintln!(
            "skipped: there are no public traces in {}",
            traces.display()
        );
    };
    let expected: serde_json::Map<String, Value> = serde_json::from_slice(&expected).unwrap();
    assert!(!expected.is_empty());
    for (file, figures) in expected {
        let found = run_json(
            "analyze --block-size 8KiB --sizes 1000,10000,100000 --json",
            &[&traces.join(&file)],
        );
        for (key, value) in figures.as_object().unwrap() {
            assert_eq!(&found[key], value, "{key} of {file}");
        }
    }
}

#[test]
fn analyze_gives_a_worked_example() {
    let directory = tempfile::tempdir().unwrap();
    let accesses = [
        ("Write", 1),
        ("Read", 2),
        ("Read", 1),
        ("Write", 3),
        ("Write", 4),
        ("Write", 2),
        ("Read", 2),
    ];
    let trace = write_trace(directory.path().join("vm.csv"), accesses);
    let found = run_json("analyze --sizes 1,16KiB --json", &[&trace]);
    assert_eq!(
        found["classes"],
        json!({"cr": 1, "cw": 3, "rar": 0, "raw": 2, "war": 1, "waw": 0})
    );
    assert_eq!(
        (&found["max_trd"], &found["max_urd"]),
        (&json!(3), &json!(1))
    );
    assert_eq!(found["lru_read_hits"], json!({"1": 1, "2": 2}));
    let text = run("analyze", &[&trace]).unwrap();
    assert!(
        text.contains("7 requests over 600.0 ms") && text.contains("Suggested policy: wb"),
        "{text}"
    );
    assert!(run("analyze --block-size 3000", &[&trace]).is_err());
}

#[test]
fn simulate_compares_schemes_and_sizes() {
    let directory = tempfile::tempdir().unwrap();
    let trace = write_trace(
        directory.path().join("loop.csv"),
        (0..1000).map(|n| ("Read", n % 100)),
    );
    let words = "simulate --profile paper --cache-size 1MiB,4MiB --scheme static,shared --hdd-latency 10ms --json";
    let results = run_json(words, &[&trace, &trace]);
    let schemes = results["schemes"].as_array().unwrap();
    // Two loops of 100 blocks thrash 128 blocks, and fit in 512.
    let ratios: Vec<_> = schemes
        .iter()
        .map(|entry| entry["read_hit_ratio"].as_f64().unwrap())
        .collect();
    assert_eq!(ratios, [0.0, 0.0, 0.9, 0.9]);
    assert_eq!(
        (&schemes[0]["scheme"], &schemes[0]["mean_latency_ms"]),
        (&json!("static"), &json!(10.0))
    );
    assert_eq!(schemes[0]["vms"][1]["name"], "loop #2");

    let picked = PathBuf::from(format!("{}@vm_0", trace.display()));
    let text = run("simulate --cache-size 64MiB --scheme eci --vms", &[&picked]).unwrap();
    assert!(
        text.contains("64 MiB cache") && text.contains("loop@vm_0 (wb)"),
        "{text}"
    );
    assert!(
        run("simulate --cache-size 1KiB", &[&trace])
            .unwrap_err()
            .is::<UsageError>()
    );
}

#[test]
fn a_report_is_self_contained_and_keeps_names_as_text() {
    let directory = tempfile::tempdir().unwrap();
    let reader = write_trace(
        directory.path().join("<script>\"a&b\".csv"),
        (0..3000).map(|n| ("Read", n % 500)),
    );
    let writer = write_trace(
        directory.path().join("log.csv"),
        (0..3000).map(|n| ("Write", n % 50)),
    );
    let page = directory.path().join("report.html");
    run(
        "simulate --cache-size 32MiB --report",
        &[&page, &reader, &writer],
    )
    .unwrap();
    let html = fs::read_to_string(&page).unwrap();
    assert!(html.contains("&#60;script&#62;&#34;a&#38;b&#34;"));
    for absent in ["<script", "src=", "href=", "url(", "NaN", "inf"] {
        assert!(!html.contains(absent), "{absent}");
    }
    // Hit curves, latency against writes, and each of the five schemes' partitions.
    assert_eq!(html.matches("<svg").count(), 7);
    assert!(html.contains("Policy changes under eci") && html.contains("log: ro from"));
}

#[test]
fn a_report_never_overwrites_a_trace() {
    let directory = tempfile::tempdir().unwrap();
    let [first, second] =
        ["a.csv", "b.csv"].map(|name| write_trace(directory.path().join(name), [("Read", 0)]));
    let before = fs::read(&first).unwrap();
    assert!(
        run("simulate --cache-size 32MiB --report", &[&first, &second])
            .unwrap_err()
            .is::<UsageError>()
    );
    assert_eq!(fs::read(&first).unwrap(), before);
}
