//! Collects one scrape's series.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

pub type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct Sink(BTreeMap<String, MetricFamily>);

impl Sink {
    pub fn gauge(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    pub fn counter(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut counter = Counter::default();
        counter.set_value(value);
        self.add(name, help, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    /// `cumulative` has upper bounds and counts; the last bound stands for infinity.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels,
        sum: f64,
        cumulative: impl Iterator<Item = (u64, u64)>,
    ) {
        let bucket = |(bound, count)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound as f64);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut buckets: Vec<_> = cumulative.map(bucket).collect();
        let mut histogram = Histogram::default();
        histogram.set_sample_count(buckets.pop().map_or(0, |all| all.cumulative_count()));
        histogram.set_sample_sum(sum);
        histogram.set_bucket(buckets);
        self.add(name, help, MetricType::HISTOGRAM, labels, |metric| {
            metric.set_histogram(histogram)
        });
    }

    fn add(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: Labels,
        fill: impl FnOnce(&mut Metric),
    ) {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        fill(&mut metric);
        let family = self.0.entry(name.into()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }

    pub fn into_text(self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.0.into_values().collect::<Vec<_>>())
    }
}
