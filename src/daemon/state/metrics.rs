//! Counters in the Prometheus text format. Labels are operation names and statuses, never data.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use crate::sync::lock;

/// The upper bounds of the duration histogram, in seconds.
const BUCKETS: [f64; 8] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 30.0];

#[derive(Default)]
pub(crate) struct Metrics {
    operations: Mutex<BTreeMap<&'static str, Requests>>,
    connections: AtomicI64,
    jobs: AtomicI64,
}

#[derive(Default)]
struct Requests {
    by_status: BTreeMap<u16, u64>,
    /// For each bucket, how many took at most that long.
    within: [u64; BUCKETS.len()],
    seconds: f64,
}

impl Metrics {
    pub(crate) fn count_request(&self, operation: &'static str, status: u16, took: Duration) {
        let mut operations = lock(&self.operations);
        let seconds = took.as_secs_f64();
        let requests = operations.entry(operation).or_default();
        *requests.by_status.entry(status).or_default() += 1;
        requests.seconds += seconds;
        for (count, bound) in requests.within.iter_mut().zip(BUCKETS) {
            *count += u64::from(seconds <= bound);
        }
    }

    pub(crate) fn count_connection(&self, change: i64) {
        self.connections.fetch_add(change, Ordering::Relaxed);
    }

    pub(crate) fn count_job(&self) {
        self.jobs.fetch_add(1, Ordering::Relaxed);
    }

    /// `waiting` is the number of calls that wait for the app; none while the store is locked.
    pub(crate) fn text(&self, waiting: Option<usize>) -> String {
        let mut totals = Vec::new();
        let mut durations = Vec::new();
        for (operation, Requests { by_status, within, seconds }) in lock(&self.operations).iter() {
            let label = format!("operation=\"{operation}\"");
            let all = by_status.values().sum::<u64>();
            totals.extend(by_status.iter().map(|(status, count)| format!("{{{label},status=\"{status}\"}} {count}")));
            let buckets = BUCKETS.iter().map(f64::to_string).zip(*within).chain([("+Inf".to_owned(), all)]);
            durations.extend(buckets.map(|(bound, count)| format!("_bucket{{{label},le=\"{bound}\"}} {count}")));
            durations.extend([format!("_sum{{{label}}} {seconds}"), format!("_count{{{label}}} {all}")]);
        }
        let one = |value: i64| vec![format!(" {value}")];
        let families = [
            ("requests_total", "counter", "Requests answered.", totals),
            ("request_duration_seconds", "histogram", "Time to the response's header.", durations),
            ("connections", "gauge", "Open connections.", one(self.connections.load(Ordering::Relaxed))),
            ("jobs_total", "counter", "Background jobs started.", one(self.jobs.load(Ordering::Relaxed))),
            ("waiting_tasks", "gauge", "Calls that wait for an app's answer.", one(waiting.unwrap_or(0) as i64)),
            ("locked", "gauge", "Whether the store is locked.", one(waiting.is_none().into())),
        ];
        let mut text = String::new();
        for (name, kind, help, samples) in families {
            text += &format!("# HELP holdfast_{name} {help}\n# TYPE holdfast_{name} {kind}\n");
            text.extend(samples.iter().map(|sample| format!("holdfast_{name}{sample}\n")));
        }
        text
    }
}
