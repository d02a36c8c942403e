//! The report's three kinds of chart.

use eci_analyzer::{Policy, WritePolicy};
use eci_engine::units::format_size;

use super::svg::{Axis, Plot, legend};
use crate::simulate::{Config, Pacing, Partition, Results, Scheme, SchemeResult, Snapshot};
use crate::text::{self, count};

/// Mid-tones, which show on a light page and on a dark one.
const VM_COLOURS: [&str; 8] = [
    "#44aa99", "#cc6677", "#ddcc77", "#88ccee", "#aa4499", "#117733", "#999933", "#882255",
];

const POLICIES: [(&str, &str); 6] = [
    ("wb", "var(--wb)"),
    ("wb, admitting selectively", "var(--wb-filtered)"),
    ("wt", "var(--wt)"),
    ("ro", "var(--ro)"),
    ("ro, admitting selectively", "var(--ro-filtered)"),
    ("bypass", "var(--bypass)"),
];

fn vm_colour(vm: usize) -> &'static str {
    VM_COLOURS[vm % VM_COLOURS.len()]
}

fn scheme_colour(scheme: Scheme) -> &'static str {
    match scheme {
        Scheme::Shared => "#8a8f98",
        Scheme::Static => "#b279a2",
        Scheme::Centaur => "#4c78a8",
        Scheme::Eci => "#e4771b",
        Scheme::Adaptive => "#2e9e5b",
    }
}

/// An entry of [`POLICIES`].
fn policy_style(partition: &Partition) -> (&'static str, &'static str) {
    let unfiltered = Policy::plain(partition.policy).describe_admission();
    let filtered = usize::from(!partition.admission.starts_with(&unfiltered));
    POLICIES[match partition.policy {
        WritePolicy::Wb => filtered,
        WritePolicy::Wt => 2,
        WritePolicy::Ro => 3 + filtered,
        WritePolicy::Bypass => 5,
    }]
}

pub fn vm_legend(result: &SchemeResult) -> String {
    legend(
        result
            .vms
            .iter()
            .enumerate()
            .map(|(vm, result)| (result.name.as_str(), vm_colour(vm))),
    )
}

/// The policies that occur.
pub fn policy_legend(schemes: &[SchemeResult]) -> String {
    let snapshots = || schemes.iter().flat_map(|result| &result.history);
    let occurs = |style: &_| {
        snapshots()
            .flat_map(|snapshot| &snapshot.partitions)
            .any(|partition| policy_style(partition) == *style)
    };
    legend(POLICIES.into_iter().filter(occurs))
}

/// A range with some room around `values`. Schemes often differ by a few percent, which an axis
/// from 0 would hide.
fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let (min, max) = values.fold((f64::MAX, 0.0), |(min, max), value| {
        (value.min(min), value.max(max))
    });
    let room = (0.1 * (max - min)).max(0.02 * max);
    ((min - room).max(0.0), max + room)
}

/// One dot for each scheme and size. A scheme's sizes are joined, and larger ones have larger dots.
pub fn latency_against_writes(config: &Config, results: &Results) -> String {
    let written_bytes =
        |result: &SchemeResult| result.figures.ssd_write_blocks * u64::from(results.block_bytes);
    let point =
        |result: &SchemeResult| (written_bytes(result) as f64, result.figures.mean_latency_ms);
    let points = || results.schemes.iter().map(point);
    let mut plot = Plot::new(
        Axis::bytes("SSD writes", span(points().map(|(bytes, _)| bytes))),
        Axis::linear(
            "Mean latency",
            span(points().map(|(_, ms)| ms)),
            (1.0, " ms"),
        ),
    );
    for &scheme in &config.schemes {
        let mut own: Vec<_> = results
            .schemes
            .iter()
            .filter(|result| result.scheme == scheme)
            .collect();
        own.sort_by_key(|result| result.cache_bytes);
        plot.line(
            own.iter().copied().map(point),
            scheme_colour(scheme),
            &scheme.to_string(),
        );
        for (rank, result) in own.iter().enumerate() {
            let (size, writes) = (
                format_size(result.cache_bytes),
                format_size(written_bytes(result)),
            );
            let tip = format!(
                "{scheme}, {size}: {:.3} ms, {writes} written",
                result.figures.mean_latency_ms
            );
            let radius = 2.0 + 4.0 * (rank + 1) as f64 / own.len() as f64;
            plot.dot(point(result), radius, scheme_colour(scheme), &tip);
        }
    }
    let names: Vec<_> = config
        .schemes
        .iter()
        .map(|scheme| (scheme.to_string(), scheme_colour(*scheme)))
        .collect();
    plot.figure("Latency against SSD writes")
        + &legend(names.iter().map(|(name, colour)| (name.as_str(), *colour)))
}

pub fn hit_curves(results: &Results) -> String {
    let bytes = |blocks: u64| blocks as f64 * f64::from(results.block_bytes);
    let ends = results
        .hit_curves
        .iter()
        .filter_map(|curve| curve.points.last());
    let max_bytes = ends
        .map(|point| bytes(point.blocks))
        .fold(bytes(2), f64::max);
    let x = Axis::logarithmic_bytes(
        "Partition size",
        (max_bytes / 4096.0).max(bytes(1)),
        max_bytes,
    );
    let end = x.max();
    let mut plot = Plot::new(x, Axis::linear("Read hit ratio", (0.0, 100.0), (1.0, "%")));
    let mut names = Vec::new();
    for (vm, curve) in results.hit_curves.iter().enumerate() {
        if curve.read_blocks == 0 {
            names.push((format!("{} (no reads)", curve.name), vm_colour(vm)));
            continue;
        }
        let percent = |hits: u64| 100.0 * hits as f64 / curve.read_blocks as f64;
        let best = curve
            .points
            .last()
            .map_or(0.0, |point| percent(point.read_hits));
        let points = curve
            .points
            .iter()
            .map(|point| (bytes(point.blocks), percent(point.read_hits)));
        // What lies left of the axis would be drawn along it.
        let shown = points
            .skip_while(|(size, _)| *size < max_bytes / 4096.0)
            .chain([(end, best)]);
        let shown: Vec<_> = shown.collect();
        let start = (0.0, shown[0].1);
        plot.line(
            [start].into_iter().chain(shown),
            vm_colour(vm),
            &format!("{}: at most {best:.1}%", curve.name),
        );
        names.push((curve.name.clone(), vm_colour(vm)));
    }
    plot.figure("Hit curves, each VM alone under LRU write-back")
        + &legend(names.iter().map(|(name, colour)| (name.as_str(), *colour)))
}

/// Where on the x axis a decision falls, and how to say it.
pub fn moment(config: &Config, snapshot: &Snapshot) -> (f64, String) {
    match config.pacing {
        Pacing::Turns(_) => (
            snapshot.requests as f64,
            format!("request {}", count(snapshot.requests)),
        ),
        Pacing::Clock(_) if snapshot.time_s == 0.0 => (0.0, "the start".to_owned()),
        Pacing::Clock(_) => (snapshot.time_s, text::seconds(snapshot.time_s)),
    }
}

/// The partitions stacked, over a strip for each VM's policy.
pub fn partitions(config: &Config, results: &Results, result: &SchemeResult) -> String {
    let x = match config.pacing {
        Pacing::Turns(_) => {
            let requests = result.figures.requests as f64;
            let unit = [(1e6, "M"), (1e3, "k")]
                .into_iter()
                .find(|(unit, _)| requests >= 2.0 * unit);
            Axis::linear("Requests", (0.0, requests), unit.unwrap_or((1.0, "")))
        }
        Pacing::Clock(_) => {
            let units = [(86_400.0, " d"), (3600.0, " h"), (60.0, " min")];
            let unit = units
                .into_iter()
                .find(|(unit, _)| results.duration_s >= 3.0 * unit);
            Axis::linear(
                "Time",
                (0.0, results.duration_s),
                unit.unwrap_or((1.0, " s")),
            )
        }
    };
    let mut edges: Vec<f64> = result
        .history
        .iter()
        .map(|snapshot| moment(config, snapshot).0)
        .collect();
    edges.push(x.max());
    let mut plot = Plot::new(
        x,
        Axis::bytes("Partitions", (0.0, result.cache_bytes as f64)),
    );
    let steps = |levels: &[f64]| -> Vec<(f64, f64)> {
        let spans = edges.windows(2).zip(levels);
        spans
            .flat_map(|(span, &level)| [(span[0], level), (span[1], level)])
            .collect()
    };
    let mut floor = vec![0.0; result.history.len()];
    for (vm, outcome) in result.vms.iter().enumerate() {
        let bytes = |snapshot: &Snapshot| {
            snapshot.partitions[vm].blocks as f64 * f64::from(results.block_bytes)
        };
        let ceiling: Vec<f64> = floor
            .iter()
            .zip(&result.history)
            .map(|(floor, snapshot)| floor + bytes(snapshot))
            .collect();
        plot.area(
            steps(&ceiling)
                .into_iter()
                .chain(steps(&floor).into_iter().rev()),
            vm_colour(vm),
            &outcome.name,
        );
        floor = ceiling;

        let style = |snapshot: &Snapshot| {
            let partition = &snapshot.partitions[vm];
            (partition.blocks > 0).then(|| policy_style(partition))
        };
        let mut first = 0;
        let spans = result
            .history
            .chunk_by(|a, b| style(a) == style(b))
            .filter_map(|run| {
                let (from, to) = (edges[first], edges[first + run.len()]);
                first += run.len();
                let (policy, colour) = style(&run[0])?;
                let (since, reason) = (moment(config, &run[0]).1, &run[0].partitions[vm].reason);
                Some((
                    from,
                    to,
                    colour,
                    format!("{}: {policy} from {since}\n{reason}", outcome.name),
                ))
            });
        plot.strip(&outcome.name, spans);
    }
    plot.figure(&match result.scheme {
        Scheme::Shared => "shared: what each VM happens to hold".to_owned(),
        scheme => scheme.to_string(),
    })
}
