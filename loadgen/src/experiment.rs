//! The order of runs: prefill, warm-up, then interleaved rounds or a sweep.

use std::{
    fs::File,
    io::Write,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail};
use hdrhistogram::serialization::{
    V2DeflateSerializer,
    interval_log::{IntervalLogWriterBuilder, Tag},
};

use crate::{
    client::Client,
    cluster::{self, Cluster},
    dataset::Chooser,
    link::Link,
    options::{Options, Protocol},
    plan::{Limit, Plan},
    progress::Progress,
    run::{Run, run, share_out},
    server_cpu,
    stats::Tally,
    target::Target,
    workload::Workload,
};

const SWEEP_STEPS: usize = 7;
const PREFILL_PIPELINE: usize = 64;

/// A target, its connections and its results.
pub struct Subject {
    pub name: String,
    /// The runs that count. After a sweep, the fastest that held, or else the last tried.
    pub rounds: Vec<Run>,
    pub sweep: Vec<Step>,
    servers: Servers,
    choosers: Vec<Chooser>,
}

enum Servers {
    One { links: Vec<Link>, reports_cpu: bool },
    Cluster(Cluster),
}

pub struct Step {
    pub asked_rate: f64,
    pub rate: f64,
    pub p99_us: Option<f64>,
    pub held: bool,
}

impl Servers {
    fn connect(target: &Target, options: &Options) -> Result<Self> {
        if options.cluster {
            return Cluster::connect(target, options).map(Self::Cluster);
        }
        let open = || {
            Link::open(target, options)
                .with_context(|| format!("cannot connect to {}", target.name))
        };
        let mut links = (0..options.connections)
            .map(|_| open())
            .collect::<Result<Vec<_>>>()?;
        let mut reports_cpu = false;
        if options.protocol == Protocol::Resp {
            match server_cpu::used_seconds(&mut links[0]) {
                Ok(seconds) => reports_cpu = seconds.is_some(),
                // Some proxies hang up on a command that they do not know.
                Err(_) => links[0] = open()?,
            }
        }
        Ok(Self::One { links, reports_cpu })
    }

    /// Returns what was measured, even if the run failed.
    fn run(
        &mut self,
        plan: &Plan,
        choosers: &mut [Chooser],
        on_tick: impl FnMut(&Run, &Tally, f64),
    ) -> Result<(Run, Result<()>)> {
        let (links, reports_cpu) = match self {
            Self::One { links, reports_cpu } => (links, *reports_cpu),
            Self::Cluster(cluster) => return Ok(cluster.run(plan, choosers, on_tick)),
        };
        let cpu_seconds = |link: &mut Link| {
            if reports_cpu {
                server_cpu::used_seconds(link)
            } else {
                Ok(None)
            }
        };
        let cpu_before = cpu_seconds(&mut links[0])?;
        let client = |link, source| Client::new(link, source, plan.pipeline);
        let (mut run, mut result) =
            run(plan, &mut share_out(plan, links, choosers, client), on_tick);
        if result.is_ok() && !plan.stop.is_interrupted() {
            result = cpu_seconds(&mut links[0]).map(|cpu_after| {
                run.server_cpu_seconds = server_cpu::growth(cpu_before, cpu_after);
            });
        }
        Ok((run, result))
    }
}

impl Subject {
    pub fn connect(target: &Target, options: &Options) -> Result<Self> {
        Ok(Self {
            name: target.name.clone(),
            rounds: Vec::new(),
            sweep: Vec::new(),
            servers: Servers::connect(target, options)?,
            choosers: Chooser::for_each_connection(options),
        })
    }

    /// The highest rate that held in the sweep.
    pub fn best_rate(&self) -> Option<f64> {
        self.sweep
            .iter()
            .rfind(|step| step.held)
            .map(|step| step.asked_rate)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Prepare,
    Measure,
}

pub struct Experiment<'a> {
    options: &'a Options,
    plan: Plan<'a>,
    hdr_log: Option<File>,
    start: Instant,
}

impl<'a> Experiment<'a> {
    pub fn new(options: &'a Options, plan: Plan<'a>, mut hdr_log: Option<File>) -> Result<Self> {
        if let Some(file) = &mut hdr_log {
            let now = SystemTime::now();
            IntervalLogWriterBuilder::new()
                .with_start_time(now)
                .with_base_time(now)
                .begin_log_with(file, &mut V2DeflateSerializer::new())?;
        }
        Ok(Self {
            options,
            plan,
            hdr_log,
            start: Instant::now(),
        })
    }

    pub fn conduct(&mut self, subjects: &mut [Subject]) -> Result<()> {
        for subject in subjects.iter_mut() {
            self.prepare(subject)?;
        }
        if let Some(p99) = self.options.sweep {
            return subjects
                .iter_mut()
                .try_for_each(|subject| self.sweep(subject, p99));
        }
        let rounds = self
            .options
            .rounds
            .unwrap_or(if subjects.len() > 1 { 5 } else { 1 }) as usize;
        for round in 0..rounds {
            let stage = if rounds > 1 {
                format!(" round {}/{rounds}", round + 1)
            } else {
                String::new()
            };
            // A different target goes first each round, so that drift favours none.
            for turn in 0..subjects.len() {
                let subject = &mut subjects[(round + turn) % subjects.len()];
                let run = self.run(subject, self.plan, &stage, Purpose::Measure)?;
                subject.rounds.push(run);
            }
        }
        Ok(())
    }

    fn prepare(&mut self, subject: &mut Subject) -> Result<()> {
        if self.options.prefill {
            let dataset = self.plan.workload.dataset;
            let workload = &Workload::prefill(self.options, dataset)?;
            let plan = Plan {
                workload,
                limit: Limit::Requests(dataset.key_count),
                rate: None,
                pipeline: PREFILL_PIPELINE,
                ..self.plan
            };
            let prefill = self.run(subject, plan, " prefill", Purpose::Prepare)?;
            if let Some(text) = prefill.total.error_texts.keys().next() {
                let hint = cluster::hint(&prefill.total, self.options)
                    .map_or(String::new(), |hint| format!("; {hint}"));
                bail!("cannot prefill {}: {text}{hint}", subject.name);
            }
            subject.choosers = Chooser::for_each_connection(self.options);
        }
        if let Some(warmup) = self.options.warmup.filter(|warmup| !warmup.is_zero()) {
            self.run(
                subject,
                Plan {
                    limit: Limit::Time(warmup),
                    ..self.plan
                },
                " warm-up",
                Purpose::Prepare,
            )?;
        }
        Ok(())
    }

    /// Bisects between nothing and a little over the closed-loop rate.
    fn sweep(&mut self, subject: &mut Subject, p99: Duration) -> Result<()> {
        let ceiling = self.run(subject, self.plan, " closed loop", Purpose::Prepare)?;
        let (mut low, mut high) = (0.0, ceiling.rate() * 1.1);
        for _ in 0..SWEEP_STEPS {
            let asked_rate = f64::midpoint(low, high).round().max(1.0);
            let plan = Plan {
                rate: Some(asked_rate),
                ..self.plan
            };
            let run = self.run(
                subject,
                plan,
                &format!(" at {asked_rate}/s"),
                Purpose::Measure,
            )?;
            let p99_us = run.total.latency_us(0.99);
            let held = run.reached_its_rate()
                && run.total.errors == 0
                && p99_us.is_some_and(|us| us <= p99.as_secs_f64() * 1e6);
            subject.sweep.push(Step {
                asked_rate,
                rate: run.rate(),
                p99_us,
                held,
            });
            if held || subject.best_rate().is_none() {
                subject.rounds = vec![run];
            }
            *(if held { &mut low } else { &mut high }) = asked_rate;
        }
        Ok(())
    }

    /// A measurement that is cut short still leaves its results with the subject.
    fn run(
        &mut self,
        subject: &mut Subject,
        plan: Plan,
        stage: &str,
        purpose: Purpose,
    ) -> Result<Run> {
        let mut progress = (!self.options.quiet)
            .then(|| Progress::new(format!("{}{stage}", subject.name), plan.limit));
        let offset = self.start.elapsed();
        let tag = subject.name.replace([',', ' ', '\r', '\n'], "_");
        // Log readers skip tagged lines unless asked for them, so a lone target has no tag.
        let tag = Tag::new(&tag).filter(|_| self.options.urls.len() > 1);
        let mut log = self
            .hdr_log
            .as_mut()
            .filter(|_| purpose == Purpose::Measure);
        let mut logged = Ok(());
        let outcome = subject
            .servers
            .run(&plan, &mut subject.choosers, |run, tick, seconds| {
                if let Some(progress) = &mut progress {
                    progress.show(run);
                }
                if let (Some(file), Ok(())) = (&mut log, &logged) {
                    let length = Duration::from_secs_f64(seconds);
                    let start =
                        offset + Duration::from_secs_f64(run.seconds).saturating_sub(length);
                    logged = log_tick(file, tick, start, length, tag);
                }
            });
        let (run, result) = outcome.with_context(|| subject.name.clone())?;
        let result = result
            .with_context(|| subject.name.clone())
            .and(logged.context("cannot write the HdrHistogram log"));
        if result.is_ok() && !plan.stop.is_interrupted() {
            return Ok(run);
        }
        if purpose == Purpose::Measure && subject.sweep.is_empty() {
            subject.rounds.push(run);
        }
        result?;
        bail!("interrupted; the results are partial")
    }
}

fn log_tick(
    file: &mut File,
    tick: &Tally,
    start: Duration,
    length: Duration,
    tag: Option<Tag>,
) -> Result<()> {
    let mut line = Vec::new();
    IntervalLogWriterBuilder::new()
        .begin_log_with(&mut line, &mut V2DeflateSerializer::new())?
        .write_histogram(&tick.latency_ns, start, length, tag)?;
    Ok(file.write_all(&line)?)
}
