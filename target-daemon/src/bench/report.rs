//! The medians and their ratios, as Markdown.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::Medium;
use super::contender::{SLOW_HDD, Target};
use super::trial::{Figure, Load, SEQUENTIAL_BYTES};

/// Every measurement of a run.
#[derive(Default)]
pub struct Results(BTreeMap<(Medium, Figure, Target), Vec<f64>>);

#[derive(Clone, Copy)]
enum Goal {
    AtLeast(f64),
    AtMost(f64),
    /// Shown for its own sake.
    Unset,
}

/// A figure on tmpfs, or the quotient of two, that the project holds itself to.
struct Claim {
    title: String,
    value: (Figure, Target),
    over: Option<(Figure, Target)>,
    goal: Goal,
}

fn claims() -> Vec<Claim> {
    use Goal::{AtLeast, AtMost, Unset};
    use Target::{Embedded, EmbeddedUncached, Ocf, Qsd, Spdk, SpdkUncached};
    let [hits, one_hit, writes, many] =
        [Load::Hit32, Load::Hit1, Load::Write, Load::Vms64].map(Figure::Rate);
    let slow = Figure::Rate(Load::SlowHdd);
    let mut claims = Vec::new();
    let mut claim = |subject: Target, what: &str, value, over, goal| {
        claims.push(Claim {
            title: format!("{}: {what}", subject.title()),
            value,
            over,
            goal,
        });
    };
    for (what, figure, ours, peer, goal) in [
        (
            "read hits over no cache",
            hits,
            Spdk,
            SpdkUncached,
            AtLeast(0.85),
        ),
        ("read hits over Open CAS", hits, Spdk, Ocf, AtLeast(2.0)),
        ("writes over Open CAS", writes, Spdk, Ocf, AtLeast(1.7)),
        ("slow HDD, over no cache", slow, Spdk, SpdkUncached, Unset),
        (
            "read hits over no cache",
            hits,
            Embedded,
            EmbeddedUncached,
            Unset,
        ),
        (
            "read hits over qemu-storage-daemon",
            hits,
            Embedded,
            Qsd,
            AtLeast(2.0),
        ),
        (
            "writes over qemu-storage-daemon",
            writes,
            Embedded,
            Qsd,
            AtLeast(1.2),
        ),
    ] {
        claim(ours, what, (figure, ours), Some((figure, peer)), goal);
    }
    // At depth 1 the mean latency is the inverse of the rate.
    let latency = "latency at depth 1 over no cache";
    claim(
        Spdk,
        latency,
        (one_hit, SpdkUncached),
        Some((one_hit, Spdk)),
        AtMost(1.2),
    );
    for ours in [Embedded, Spdk] {
        for (what, figure, over, goal) in [
            ("64 VMs over one", many, Some(hits), AtLeast(0.8)),
            (
                "the slowest of 64 VMs over the mean",
                Figure::Fairness(Load::Vms64),
                None,
                AtLeast(0.5),
            ),
            (
                "p99 in a repartition over steady",
                Figure::RepartitionP99Us,
                Some(Figure::SteadyP99Us),
                AtMost(2.0),
            ),
            ("SSD bytes a guest byte", Figure::Wear, None, AtMost(1.02)),
            (
                "SSD bytes a guest byte, with flushes",
                Figure::WearWithFlushes,
                None,
                AtMost(1.1),
            ),
            ("idle, % of a core", Figure::IdlePercent, None, AtMost(1.0)),
        ] {
            claim(
                ours,
                what,
                (figure, ours),
                over.map(|over| (over, ours)),
                goal,
            );
        }
    }
    claims.sort_by_key(|claim| claim.value.1.is_spdk());
    claims
}

/// A row's title, and what its values are multiplied by.
fn describe(figure: Figure) -> (String, f64) {
    let thousands = |title: &str| (format!("{title}, kIOPS"), 1e-3);
    let plain = |title: &str| (title.to_owned(), 1.0);
    let vms = |load| if load == Load::Vms16 { 16 } else { 64 };
    match figure {
        Figure::Rate(Load::Hit1) => thousands("Read hits, depth 1"),
        Figure::Rate(Load::Hit32) => thousands("Read hits"),
        Figure::Rate(Load::Sequential) => (
            "128 KiB sequential hits, GB/s".into(),
            f64::from(SEQUENTIAL_BYTES) / 1e9,
        ),
        Figure::Rate(Load::Write) => thousands("Writes"),
        Figure::Rate(Load::WriteFlush) => thousands("Writes, a flush every 32"),
        Figure::Rate(Load::Mixed) => thousands("70% reads, 30% writes"),
        Figure::Rate(Load::Miss) => thousands("Misses with eviction"),
        Figure::Rate(Load::SlowHdd) => {
            thousands(&format!("Skewed 70/30 on a {SLOW_HDD:?} HDD, depth 4"))
        }
        Figure::Rate(load) => thousands(&format!("Read hits, {} VMs", vms(load))),
        Figure::Fairness(load) => plain(&format!("Slowest of {} VMs over the mean", vms(load))),
        Figure::IdlePercent => plain("Idle, % of a core"),
        Figure::Wear => plain("SSD bytes a guest byte, first writes"),
        Figure::WearWithFlushes => plain("The same, a flush every 32"),
        Figure::SteadyP99Us => plain("p99 of hits, steady, µs"),
        Figure::RepartitionP99Us => plain("p99 of hits in a repartition, µs"),
    }
}

/// Three significant digits or more.
fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 2.0]
        .iter()
        .filter(|&&bound| value < bound)
        .count();
    format!("{value:.decimals$}")
}

impl Results {
    pub fn add(&mut self, medium: Medium, target: Target, figure: Figure, value: f64) {
        self.0
            .entry((medium, figure, target))
            .or_default()
            .push(value);
    }

    fn median(&self, medium: Medium, (figure, target): (Figure, Target)) -> Option<f64> {
        let mut values = self.0.get(&(medium, figure, target))?.clone();
        values.sort_by(f64::total_cmp);
        Some(values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
    }

    pub fn markdown(&self) -> String {
        let media: BTreeSet<_> = self.0.keys().map(|&(medium, ..)| medium).collect();
        let mut sections: Vec<_> = media.into_iter().map(|medium| self.table(medium)).collect();
        sections.extend(self.ratios());
        sections.join("\n")
    }

    fn table(&self, medium: Medium) -> String {
        let keys = self.0.keys().filter(|key| key.0 == medium);
        let (figures, targets): (BTreeSet<_>, BTreeSet<_>) =
            keys.map(|&(_, figure, target)| (figure, target)).unzip();
        let titles: String = targets
            .iter()
            .map(|target| format!(" {} |", target.title()))
            .collect();
        let mut table = format!(
            "| On {} |{titles}\n|---|{}\n",
            medium.title(),
            "--:|".repeat(targets.len())
        );
        for figure in figures {
            let (title, scale) = describe(figure);
            let cells = targets
                .iter()
                .map(|&target| match self.median(medium, (figure, target)) {
                    Some(value) => format!(" {} |", number(value * scale)),
                    None => " |".into(),
                });
            let _ = writeln!(table, "| {title} |{}", cells.collect::<String>());
        }
        table
    }

    fn ratios(&self) -> Option<String> {
        let rows = claims().into_iter().filter_map(
            |Claim {
                 title,
                 value,
                 over,
                 goal,
             }| {
                let divisor = over.map_or(Some(1.0), |over| self.median(Medium::Tmpfs, over))?;
                let value = self.median(Medium::Tmpfs, value)? / divisor;
                let verdict = |met| if met { "yes" } else { "**no**" };
                let (goal, verdict) = match goal {
                    Goal::AtLeast(bound) => (format!("≥ {bound}"), verdict(value >= bound)),
                    Goal::AtMost(bound) => (format!("≤ {bound}"), verdict(value <= bound)),
                    Goal::Unset => (String::new(), ""),
                };
                Some(format!(
                    "| {title} | {} | {goal} | {verdict} |\n",
                    number(value)
                ))
            },
        );
        let rows: String = rows.collect();
        (!rows.is_empty())
            .then(|| format!("| On tmpfs | Measured | Goal | Met |\n|---|--:|--:|---|\n{rows}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_of_medians_and_are_judged() {
        let mut results = Results::default();
        for (load, target, rates) in [
            (Load::Hit32, Target::Spdk, &[900e3, 10e3, 800e3][..]),
            (Load::Hit32, Target::SpdkUncached, &[990e3, 1010e3]),
            (Load::Hit1, Target::Spdk, &[400e3]),
            (Load::Hit1, Target::SpdkUncached, &[440e3]),
        ] {
            for &rate in rates {
                results.add(Medium::Tmpfs, target, Figure::Rate(load), rate);
            }
        }
        let report = results.markdown();
        assert!(
            report.contains("| Read hits, kIOPS | 800 | 1000 |"),
            "{report}"
        );
        assert!(
            report.contains("over no cache | 0.800 | ≥ 0.85 | **no** |"),
            "{report}"
        );
        assert!(
            report.contains("depth 1 over no cache | 1.100 | ≤ 1.2 | yes |"),
            "{report}"
        );
        assert!(!report.contains("Open CAS"), "{report}");
    }
}
