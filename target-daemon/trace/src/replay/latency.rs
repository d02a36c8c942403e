//! A latency distribution, in constant memory.

use std::time::Duration;

use serde::Serialize;

/// This many buckets to a doubling put a percentile within 3%.
const STEPS: f64 = 16.0;

#[derive(Default)]
pub struct Histogram {
    buckets: Vec<u64>,
    count: u64,
    total: Duration,
    max: Duration,
}

#[derive(Serialize)]
pub struct Latency {
    pub mean_us: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub max_us: f64,
}

impl Histogram {
    pub fn add(&mut self, latency: Duration) {
        let bucket = ((latency.as_nanos() as f64).log2() * STEPS) as usize;
        if bucket >= self.buckets.len() {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        self.count += 1;
        self.total += latency;
        self.max = self.max.max(latency);
    }

    /// `None` if it is empty.
    pub fn summary(&self) -> Option<Latency> {
        let max_us = self.max.as_secs_f64() * 1e6;
        let percentile_us = |percent: u64| {
            let mut seen = 0;
            let bucket = self.buckets.iter().position(|count| {
                seen += count;
                seen * 100 >= self.count * percent
            })?;
            Some((((bucket as f64 + 0.5) / STEPS).exp2() / 1e3).min(max_us))
        };
        Some(Latency {
            p50_us: percentile_us(50)?,
            p99_us: percentile_us(99)?,
            mean_us: self.total.as_secs_f64() * 1e6 / self.count as f64,
            max_us,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_three_percent() {
        let mut histogram = Histogram::default();
        assert!(histogram.summary().is_none());
        (1..=1000).for_each(|us| histogram.add(Duration::from_micros(us)));
        let latency = histogram.summary().unwrap();
        for (found, true_us) in [
            (latency.p50_us, 500.0),
            (latency.p99_us, 990.0),
            (latency.mean_us, 500.5),
        ] {
            assert!(
                (found / true_us - 1.0).abs() < 0.03,
                "{found} for {true_us}"
            );
        }
    }
}
