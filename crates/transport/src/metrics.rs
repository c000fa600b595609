//! Prometheus's text format, and the metrics that every daemon has.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tonic::Code;

/// The upper bounds of the latency buckets, in seconds.
const BUCKETS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1., 2.5, 10., 60.];

/// The answer to one scrape. Names get the prefix `regrow_`.
#[derive(Debug, Default)]
pub struct Metrics {
    text: String,
    /// The metric that samples belong to.
    name: String,
}

impl Metrics {
    /// Starts a gauge, whose samples follow.
    pub fn gauge(&mut self, name: &str, help: &str) -> &mut Self {
        self.start(name, "gauge", help)
    }

    /// Starts the counter `NAME_total`, whose samples follow.
    pub fn counter(&mut self, name: &str, help: &str) -> &mut Self {
        self.start(&format!("{name}_total"), "counter", help)
    }

    /// The one sample of a metric without labels.
    pub fn value(&mut self, value: impl Display) {
        self.sample(&[], value);
    }

    /// Label values may be any text.
    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    fn start(&mut self, name: &str, kind: &str, help: &str) -> &mut Self {
        self.name = format!("regrow_{name}");
        self.text += &format!("# HELP {0} {help}\n# TYPE {0} {kind}\n", self.name);
        self
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.text += &format!("{}{suffix}{labels} {value}\n", self.name);
    }

    /// Adds what every daemon reports, and returns the text.
    pub(crate) fn finish(mut self, latencies: &Latencies) -> String {
        self.gauge("build_info", "Always 1. The label has the daemon's version.")
            .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        self.start(
            "request_duration_seconds",
            "histogram",
            "Time from a gRPC call's arrival to the start of its answer.",
        );
        for ((method, code), histogram) in latencies.0.lock().iter() {
            let code = format!("{:?}", Code::from_i32(*code));
            let labels = [("method", &method[..]), ("code", &code[..])];
            let bounds = BUCKETS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
            let mut calls = 0;
            for (bound, count) in bounds.zip(histogram.counts) {
                calls += count;
                self.line("_bucket", &[labels[0], labels[1], ("le", &bound)], calls);
            }
            self.line("_sum", &labels, histogram.seconds);
            self.line("_count", &labels, calls);
        }
        self.text
    }
}

#[derive(Debug, Default)]
struct Histogram {
    counts: [u64; BUCKETS.len() + 1],
    seconds: f64,
}

/// How long calls took, by method and status code. Clones share it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Latencies(Arc<Mutex<BTreeMap<(String, i32), Histogram>>>);

impl Latencies {
    pub fn observe(&self, path: &str, code: Code, time: Duration) {
        // Callers choose the path, so only those that a service knows may become labels.
        if let Some(method) = path.strip_prefix("/regrow.v1.")
            && code != Code::Unimplemented
        {
            let mut histograms = self.0.lock();
            let seconds = time.as_secs_f64();
            let histogram = histograms.entry((method.to_owned(), code as i32)).or_default();
            histogram.counts[BUCKETS.partition_point(|&bound| bound < seconds)] += 1;
            histogram.seconds += seconds;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_forge_a_sample() {
        let mut metrics = Metrics::default();
        metrics.gauge("a", "Help.").sample(&[("node", "\\\"} 1\nb")], 2);
        assert_eq!(metrics.text.lines().last(), Some(r#"regrow_a{node="\\\"} 1\nb"} 2"#));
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
