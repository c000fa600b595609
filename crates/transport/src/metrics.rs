//! The answer to a scrape, and the metrics that every daemon has.

use std::fmt;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tonic::Code;

/// The upper bounds of the latency buckets, in seconds.
const BUCKETS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1., 2.5, 10., 60.];

type Label = (&'static str, String);

/// What a daemon has read of its state for one scrape. Names get the prefix `regrow_`.
#[derive(Debug, Default)]
pub struct Metrics {
    numbers: Vec<Metric>,
    histograms: Vec<Latencies>,
}

impl Metrics {
    pub fn histogram(&mut self, latencies: Latencies) {
        self.histograms.push(latencies);
    }

    pub fn gauge(&mut self, name: &str, help: &'static str) -> &mut Metric {
        self.add(name, help, MetricType::Gauge)
    }

    /// Adds the counter `NAME_total`.
    pub fn counter(&mut self, name: &str, help: &'static str) -> &mut Metric {
        self.add(name, help, MetricType::Counter)
    }

    fn add(&mut self, name: &str, help: &'static str, kind: MetricType) -> &mut Metric {
        let index = self.numbers.len();
        self.numbers.push(Metric { name: name.to_owned(), help, kind, samples: Vec::new() });
        &mut self.numbers[index]
    }

    /// Adds what every daemon reports, and returns it all in Prometheus's text format.
    pub(crate) fn finish(mut self, latencies: &Latencies) -> String {
        self.gauge("build_info", "Always 1. The label has the daemon's version.")
            .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        let mut registry = Registry::with_prefix("regrow");
        for metric in self.numbers {
            registry.register_collector(Box::new(metric));
        }
        for histogram in self.histograms.into_iter().chain([latencies.clone()]) {
            registry.register_collector(Box::new(histogram));
        }
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }
}

/// A gauge or a counter, with its samples.
#[derive(Debug)]
pub struct Metric {
    name: String,
    help: &'static str,
    kind: MetricType,
    /// The values are wide enough for both an `i64` and a `u64`.
    samples: Vec<(Vec<Label>, i128)>,
}

impl Metric {
    /// The one sample of a metric without labels.
    pub fn value(&mut self, value: impl Into<i128>) {
        self.sample(&[], value);
    }

    /// Label values may be any text.
    pub fn sample(&mut self, labels: &[(&'static str, &str)], value: impl Into<i128>) {
        self.samples.push((owned(labels), value.into()));
    }
}

fn owned(labels: &[(&'static str, &str)]) -> Vec<Label> {
    labels.iter().map(|&(name, text)| (name, text.to_owned())).collect()
}

impl Collector for Metric {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut family = encoder.encode_descriptor(&self.name, self.help, None, self.kind)?;
        for (labels, value) in &self.samples {
            let sample = family.encode_family(labels)?;
            match self.kind {
                MetricType::Counter => ConstCounter::new(*value as u64).encode(sample)?,
                _ if *value < 0 => ConstGauge::new(*value as i64).encode(sample)?,
                _ => ConstGauge::new(*value as u64).encode(sample)?,
            }
        }
        Ok(())
    }
}

/// How long requests took, by their kind and outcome. Clones share it.
#[derive(Debug, Clone)]
pub struct Latencies {
    name: &'static str,
    help: &'static str,
    family: Family<Vec<Label>, Histogram>,
}

/// Those of gRPC calls.
impl Default for Latencies {
    fn default() -> Self {
        let help = "Time from a gRPC call's arrival to the start of its answer.";
        Self::new("request_duration_seconds", help)
    }
}

impl Latencies {
    pub fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, help, family: Family::new_with_constructor(|| Histogram::new(BUCKETS)) }
    }

    pub fn record(&self, labels: [(&'static str, &str); 2], time: Duration) {
        self.family.get_or_create(&owned(&labels)).observe(time.as_secs_f64());
    }

    pub(crate) fn observe(&self, path: &str, code: Code, time: Duration) {
        // Callers choose the path, so only those that a service knows may become labels.
        if let Some(method) = path.strip_prefix("/regrow.v1.")
            && code != Code::Unimplemented
        {
            self.record([("method", method), ("code", &format!("{code:?}"))], time);
        }
    }
}

/// As a collector, the histogram is declared even before the first call.
impl Collector for Latencies {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Self { name, help, family } = self;
        family.encode(encoder.encode_descriptor(name, help, None, MetricType::Histogram)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_forge_a_sample() {
        let mut metrics = Metrics::default();
        metrics.gauge("a", "Help.").sample(&[("node", "\\\"} 1\nb")], 2);
        let text = metrics.finish(&Latencies::default());
        assert_eq!(text.lines().nth(2), Some(r#"regrow_a{node="\\\"} 1\nb"} 2"#));
    }

    #[test]
    fn the_text_is_not_openmetrics_and_its_numbers_are_exact() {
        let mut metrics = Metrics::default();
        metrics.counter("a", "A.").value(u64::MAX);
        metrics.gauge("b", "B.").value(-1);
        metrics.gauge("c", "C.").sample(&[("zone", ""), ("state", "up")], u64::MAX);
        let text = metrics.finish(&Latencies::default());
        let lines: Vec<_> = text.lines().collect();
        let expected = [
            "# HELP regrow_a_total A.",
            "# TYPE regrow_a_total counter",
            "regrow_a_total 18446744073709551615",
            "# HELP regrow_b B.",
            "# TYPE regrow_b gauge",
            "regrow_b -1",
            "# HELP regrow_c C.",
            "# TYPE regrow_c gauge",
            r#"regrow_c{zone="",state="up"} 18446744073709551615"#,
        ];
        assert_eq!(lines[..expected.len()], expected);
        assert_eq!(lines.last(), Some(&"# TYPE regrow_request_duration_seconds histogram"));
    }

    #[test]
    fn buckets_add_up_and_unknown_methods_make_no_series() {
        let latencies = Latencies::default();
        for milliseconds in [250, 251, 100_000] {
            latencies.observe("/regrow.v1.A/B", Code::Ok, Duration::from_millis(milliseconds));
        }
        latencies.observe("/regrow.v1.A/Unknown", Code::Unimplemented, Duration::ZERO);
        let text = Metrics::default().finish(&latencies);
        for (bound, calls) in [("0.1", 0), ("0.25", 1), ("1", 2), ("60", 2), ("+Inf", 3)] {
            let line = format!("{{method=\"A/B\",code=\"Ok\",le=\"{bound}\"}} {calls}\n");
            assert!(text.contains(&line), "{text}");
        }
        assert!(!text.contains("Unknown"));
    }
}
