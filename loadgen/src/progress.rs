//! Progress on standard error: a live bar on a terminal, and a line a second elsewhere.

use std::io::{IsTerminal, Write, stderr};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{
    plan::Limit,
    run::Run,
    units::{count, latency},
};

pub struct Progress {
    label: String,
    limit: Limit,
    bar: Option<ProgressBar>,
    shown_seconds: f64,
    shown_successes: u64,
}

impl Progress {
    pub fn new(label: String, limit: Limit) -> Self {
        let style = ProgressStyle::with_template("{bar:16.cyan/blue} {wide_msg}")
            .expect("the template is valid");
        let bar = stderr().is_terminal().then(|| {
            ProgressBar::new(1000)
                .with_style(style)
                .with_finish(ProgressFinish::AndClear)
        });
        Self {
            label,
            limit,
            bar,
            shown_seconds: 0.0,
            shown_successes: 0,
        }
    }

    pub fn show(&mut self, run: &Run) {
        let seconds = run.seconds - self.shown_seconds;
        if seconds < if self.bar.is_some() { 0.2 } else { 0.99 } {
            return;
        }
        let rate = (run.total.successes - self.shown_successes) as f64 / seconds;
        (self.shown_seconds, self.shown_successes) = (run.seconds, run.total.successes);
        let line = format!(
            "{} {:.0}s: {} requests/s, p99 {}, {} errors",
            self.label,
            run.seconds,
            count(rate),
            latency(run.total.latency_us(0.99)),
            run.total.errors
        );
        let Some(bar) = &self.bar else {
            // Losing progress is no reason to lose the run.
            let _ = writeln!(stderr(), "{line}");
            return;
        };
        let done = match self.limit {
            Limit::Time(limit) => run.seconds / limit.as_secs_f64(),
            Limit::Requests(total) | Limit::Keys(total) => {
                run.total.requests() as f64 / total as f64
            }
        };
        bar.set_message(line);
        bar.set_position((done * 1000.0) as u64);
    }
}
