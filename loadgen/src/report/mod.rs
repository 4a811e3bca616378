//! The results, what is doubtful about them, and where they are written.

mod chart;
mod html;
mod json;
mod tables;

use std::{
    fs::File,
    io::{Write, stdout},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use crate::{
    cluster, experiment::Subject, options::Options, run::Run, stats::Spread, units::count,
    workload::Workload,
};

/// A thread that is busier than this cannot be relied on to keep the server fed.
const BOTTLENECK_BUSY: f64 = 0.9;

pub struct Report<'a> {
    options: &'a Options,
    workload: &'a Workload<'a>,
    /// One for each target. The first is the baseline.
    entries: Vec<Entry<'a>>,
    pub verdict: Result<()>,
}

struct Entry<'a> {
    subject: &'a Subject,
    /// All of its rounds together.
    run: Run,
    rate: Option<Spread>,
    /// Each round's figure over the baseline's in the same round.
    rate_ratio: Option<Spread>,
    p99_ratio: Option<Spread>,
    server_cpu_ratio: Option<Spread>,
}

impl<'a> Report<'a> {
    pub fn new(
        options: &'a Options,
        workload: &'a Workload,
        subjects: &'a [Subject],
        result: Result<()>,
    ) -> Self {
        let entry = |subject: &'a Subject| {
            let mut run = Run::default();
            subject.rounds.iter().for_each(|round| run.append(round));
            let ratio = |figure: fn(&Run) -> Option<f64>| {
                let pairs = subject.rounds.iter().zip(&subjects[0].rounds);
                Spread::of(
                    pairs.filter_map(|(own, baseline)| Some(figure(own)? / figure(baseline)?)),
                )
            };
            Entry {
                subject,
                run,
                rate: Spread::of(subject.rounds.iter().map(Run::rate)),
                rate_ratio: ratio(|run| Some(run.rate())),
                p99_ratio: ratio(|run| run.total.latency_us(0.99)),
                server_cpu_ratio: ratio(Run::server_cpu_us_per_request),
            }
        };
        let entries: Vec<_> = subjects.iter().map(entry).collect();
        let verdict = result.and_then(|()| entries.iter().try_for_each(Entry::judge));
        Self {
            options,
            workload,
            entries,
            verdict,
        }
    }

    fn workload_name(&self) -> String {
        match &self.options.command[..] {
            [] => self.options.workload.clone(),
            commands => commands.join("; "),
        }
    }

    /// The settings, in a line.
    fn caption(&self) -> String {
        let Options {
            connections,
            pipeline,
            threads,
            value_size,
            ..
        } = self.options;
        let pace = match (self.options.rate, self.options.sweep) {
            (Some(rate), _) => format!("open loop at {rate}/s"),
            (_, Some(p99)) => format!("sweep for a p99 of {p99:?}"),
            _ => "closed loop".to_owned(),
        };
        let mut sizes = vec![value_size.start().to_string(), value_size.end().to_string()];
        sizes.dedup();
        let clients = if self.options.cluster {
            "cluster clients"
        } else {
            "connections"
        };
        format!(
            "workload {}, {} keys, {} B values, {clients} {connections}, pipeline {pipeline}, \
             threads {}, {pace}",
            self.workload_name(),
            count(self.workload.dataset.key_count as f64),
            sizes.join("-"),
            threads.min(connections)
        )
    }

    fn warnings(&self) -> Vec<String> {
        let named = |entry: &Entry| {
            let name = entry.subject.name.clone();
            entry
                .warnings()
                .into_iter()
                .chain(cluster::hint(&entry.run.total, self.options).map(str::to_owned))
                .map(move |warning| format!("{name}: {warning}"))
        };
        self.entries.iter().flat_map(named).collect()
    }
}

impl Entry<'_> {
    fn judge(&self) -> Result<()> {
        let (name, total) = (&self.subject.name, &self.run.total);
        ensure!(
            total.mismatches == 0,
            "{name}: {} values failed --verify",
            total.mismatches
        );
        ensure!(total.successes > 0, "{name}: no request succeeded");
        ensure!(
            self.subject.sweep.is_empty() || self.subject.best_rate().is_some(),
            "{name}: no rate that was tried held the p99"
        );
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        let (run, total) = (&self.run, &self.run.total);
        let mut warnings = Vec::new();
        if total.errors > 0 {
            warnings.push(format!(
                "{} of {} replies were errors, which the rate and latency leave out",
                total.errors,
                total.requests()
            ));
            warnings.extend(
                total
                    .error_texts
                    .iter()
                    .map(|(text, times)| format!("{times} x {text}")),
            );
        }
        if let Some(ratio) = total.hit_ratio().filter(|&ratio| ratio < 0.5) {
            warnings.push(format!(
                "{:.0}% of lookups missed, and a miss costs less than a hit; try --prefill",
                100.0 * (1.0 - ratio)
            ));
        }
        if let Some(asked) = run.asked_rate.filter(|_| !run.reached_its_rate()) {
            warnings.push(format!(
                "the rate was not reached: {} of {} requests/s, with {} never sent; \
                 unless the server is at its limit, raise --connections or --pipeline",
                count(run.rate()),
                count(asked),
                count(run.unsent as f64)
            ));
        }
        if run.busy > BOTTLENECK_BUSY {
            warnings.push(format!(
                "the generator was a bottleneck: a thread spent {:.0}% of its time on a CPU or \
                 waiting for one; give it more cores and --threads",
                100.0 * run.busy
            ));
        }
        warnings
    }
}

/// Opened before the first run, so that a bad path does not waste one.
pub struct Outputs {
    json: Option<File>,
    html: Option<File>,
    svg: Option<File>,
    pub hdr_log: Option<File>,
}

impl Outputs {
    pub fn create(options: &Options) -> Result<Self> {
        let create = |path: Option<&PathBuf>| {
            path.map(|path| {
                File::create(path).with_context(|| format!("cannot write {}", path.display()))
            })
            .transpose()
        };
        Ok(Self {
            json: create(options.json.as_ref().filter(|path| *path != Path::new("-")))?,
            html: create(options.html.as_ref())?,
            svg: create(options.svg.as_ref())?,
            hdr_log: create(options.hdr_log.as_ref())?,
        })
    }

    /// Tries every output, whether or not another fails.
    pub fn write(self, report: &Report) -> Result<()> {
        let text = tables::text(report);
        let printed = if report.options.json.is_some() && self.json.is_none() {
            eprint!("{text}");
            stdout().write_all(json::render(report).as_bytes())
        } else {
            stdout().write_all(text.as_bytes())
        };
        report
            .warnings()
            .iter()
            .for_each(|warning| eprintln!("warning: {warning}"));
        let save = |file: Option<File>, render: fn(&Report) -> String| {
            file.map_or(Ok(()), |mut file| file.write_all(render(report).as_bytes()))
        };
        printed
            .and(save(self.json, json::render))
            .and(save(self.html, html::render))
            .and(save(self.svg, |report| {
                chart::render(report, report.options.chart)
            }))
            .context("cannot write the results")
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
