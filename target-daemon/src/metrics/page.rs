//! A page of metrics in Prometheus's text format.

use eci_engine::stats::Histogram;
use indexmap::IndexMap;
use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

type Labels<'a> = &'a [(&'a str, &'a str)];

/// Samples, gathered by family.
#[derive(Default)]
pub struct Page(IndexMap<&'static str, MetricFamily>);

impl Page {
    pub fn encode(self) -> String {
        let families: Vec<MetricFamily> = self.0.into_values().collect();
        TextEncoder::new()
            .encode_to_string(&families)
            .expect("every family has a name and a sample")
    }

    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    pub fn set(&mut self, name: &'static str, help: &str, labels: Labels, value: f64) {
        if name.ends_with("_total") {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            self.sample(name, help, MetricType::COUNTER, labels)
                .set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            self.sample(name, help, MetricType::GAUGE, labels)
                .set_gauge(gauge);
        }
    }

    pub fn observe(
        &mut self,
        name: &'static str,
        help: &str,
        labels: Labels,
        durations: &Histogram,
    ) {
        let mut count = 0;
        // The encoder adds the last bucket, which has no bound.
        let buckets = durations.buckets[..Histogram::BUCKETS - 1]
            .iter()
            .enumerate()
            .map(|(index, within)| {
                count += within;
                let mut bucket = proto::Bucket::default();
                bucket.set_upper_bound(Histogram::bound_ns(index) as f64 / 1e9);
                bucket.set_cumulative_count(count);
                bucket
            });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(durations.count());
        histogram.set_sample_sum(durations.sum_ns as f64 / 1e9);
        self.sample(name, help, MetricType::HISTOGRAM, labels)
            .set_histogram(histogram);
    }

    fn sample(
        &mut self,
        name: &'static str,
        help: &str,
        kind: MetricType,
        labels: Labels,
    ) -> &mut Metric {
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        let pairs = labels.iter().map(|&(name, value)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        });
        family
            .mut_metric()
            .push_mut(Metric::from_label(pairs.collect()))
    }
}
