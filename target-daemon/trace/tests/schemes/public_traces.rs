//! The paper's profile on five public traces, against an independent model's figures.

use std::path::Path;

use eci_trace::read::{Options, Reader};
use eci_trace::simulate::{Config, Trace, simulate};
use indicatif::ProgressBar;

use crate::loads::expect;

const TRACES: [&str; 5] = [
    "msr-web_0.csv.gz",
    "cloudphysics.csv.gz",
    "msn-fs.trace.gz",
    "msr-rsrch_1.csv",
    "msr-src1_0.csv",
];

/// `reference` has the read hit ratio, mean latency and SSD writes of the first four schemes.
fn compare(cache_mib: u64, reference: [(f64, f64, u64); 4]) {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    if !directory.is_dir() {
        return eprintln!(
            "skipped: there are no public traces in {}",
            directory.display()
        );
    }
    let traces = TRACES.map(|name| {
        let reader = Reader::open(
            &directory.join(name),
            &Options::default(),
            &ProgressBar::hidden(),
        );
        Trace {
            name: name.into(),
            requests: reader.unwrap().map(|request| anyhow::Ok(request?)),
        }
    });
    let results = simulate(&Config::paper(vec![cache_mib << 20]), traces.into())
        .unwrap()
        .schemes;
    let figures: Vec<_> = results.iter().map(|result| result.figures).collect();

    for (found, (hit_ratio, latency_ms, ssd_blocks)) in figures.iter().zip(reference).take(2) {
        let text = format!(
            "{:.4} {:.3} {}",
            found.read_hit_ratio, found.mean_latency_ms, found.ssd_write_blocks
        );
        assert_eq!(text, format!("{hit_ratio:.4} {latency_ms:.3} {ssd_blocks}"));
    }
    for (found, (hit_ratio, latency_ms, ssd_blocks)) in figures.iter().zip(reference).skip(2) {
        expect(
            "hit ratio over the model's",
            found.read_hit_ratio / hit_ratio,
            0.97..1.03,
        );
        expect(
            "latency over the model's",
            found.mean_latency_ms / latency_ms,
            0.97..1.03,
        );
        expect(
            "SSD writes over the model's",
            found.ssd_write_blocks as f64 / ssd_blocks as f64,
            0.97..1.03,
        );
    }
    let (centaur, adaptive) = (figures[2], figures[4]);
    expect(
        "adaptive's latency over centaur's",
        adaptive.mean_latency_ms / centaur.mean_latency_ms,
        ..=1.02,
    );
    expect(
        "adaptive's SSD writes over centaur's",
        adaptive.ssd_write_blocks as f64 / centaur.ssd_write_blocks as f64,
        ..=0.55,
    );
}

#[test]
fn a_cache_of_256_mib() {
    compare(
        256,
        [
            (0.1282, 2.912, 1_281_526),
            (0.1073, 2.953, 1_300_082),
            (0.1499, 2.878, 1_262_290),
            (0.1196, 3.438, 1_086_375),
        ],
    );
}

#[test]
fn a_cache_of_1_gib() {
    compare(
        1024,
        [
            (0.2565, 2.596, 1_167_835),
            (0.1587, 2.842, 1_254_553),
            (0.2797, 2.544, 1_147_299),
            (0.1948, 3.237, 1_019_730),
        ],
    );
}

#[test]
#[expect(clippy::approx_constant, reason = "3.141 ms is a latency")]
fn a_cache_of_4_gib() {
    compare(
        4096,
        [
            (0.3681, 2.319, 1_068_999),
            (0.3156, 2.426, 1_115_466),
            (0.3016, 2.434, 1_127_941),
            (0.2092, 3.141, 1_006_949),
        ],
    );
}
