//! One run against one target: starts the workers and gathers what they measure.

use std::{sync::mpsc, thread, time::Instant};

use crate::{
    dataset::Chooser,
    node_figures::ClusterFigures,
    plan::Plan,
    source::Source,
    stats::Tally,
    worker::{Clients, Schedule, Worker},
};

#[derive(Clone)]
pub struct Point {
    pub seconds: f64,
    pub rate: f64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
}

/// What one run measured, or several laid end to end.
#[derive(Default, Clone)]
pub struct Run {
    pub seconds: f64,
    pub asked_rate: Option<f64>,
    pub commands: Vec<Tally>,
    /// Its latencies include those of the unsent requests.
    pub total: Tally,
    pub unsent: u64,
    pub timeline: Vec<Point>,
    pub cpu_seconds: f64,
    /// The largest share of its time that a thread spent on a CPU or waiting for one.
    pub busy: f64,
    /// What the server used meanwhile, for all its clients, if it says.
    pub server_cpu_seconds: Option<f64>,
    pub cluster: Option<ClusterFigures>,
}

impl Run {
    /// Successful replies a second.
    pub fn rate_of(&self, tally: &Tally) -> f64 {
        tally.successes as f64 / self.seconds.max(f64::MIN_POSITIVE)
    }

    pub fn rate(&self) -> f64 {
        self.rate_of(&self.total)
    }

    pub fn server_cpu_us_per_request(&self) -> Option<f64> {
        let requests = Some(self.total.requests()).filter(|&requests| requests > 0)?;
        Some(self.server_cpu_seconds? * 1e6 / requests as f64)
    }

    pub fn reached_its_rate(&self) -> bool {
        self.asked_rate
            .is_none_or(|asked| (self.total.successes + 1) as f64 >= 0.98 * asked * self.seconds)
    }

    pub fn append(&mut self, other: &Self) {
        let shifted = |point: &Point| Point {
            seconds: point.seconds + self.seconds,
            ..*point
        };
        self.timeline.extend(other.timeline.iter().map(shifted));
        // A sum that lacks a run would be divided by that run's requests too.
        let so_far = (self.server_cpu_seconds).or((self.total.requests() == 0).then_some(0.0));
        self.server_cpu_seconds = so_far.zip(other.server_cpu_seconds).map(|(a, b)| a + b);
        if let Some(cluster) = &other.cluster {
            self.cluster
                .get_or_insert_default()
                .add(cluster, self.seconds);
        }
        self.seconds += other.seconds;
        self.asked_rate = other.asked_rate;
        self.add_commands(&other.commands);
        self.total.add(&other.total);
        self.unsent += other.unsent;
        self.cpu_seconds += other.cpu_seconds;
        self.busy = self.busy.max(other.busy);
    }

    fn add_commands(&mut self, tallies: &[Tally]) {
        self.commands.resize_with(tallies.len(), Tally::default);
        self.commands
            .iter_mut()
            .zip(tallies)
            .for_each(|(sum, tally)| sum.add(tally));
    }
}

/// Deals the clients out among the threads.
pub fn share_out<'a, L, C>(
    plan: &Plan<'a>,
    links: &'a mut [L],
    choosers: &'a mut [Chooser],
    client: impl Fn(&'a mut L, Source<'a>) -> C,
) -> Vec<Vec<C>> {
    let clients = links.len();
    let mut shares = Vec::from_iter((0..plan.threads.min(clients)).map(|_| Vec::new()));
    for (index, (link, chooser)) in links.iter_mut().zip(choosers).enumerate() {
        shares[index % plan.threads].push(client(link, Source::new(chooser, plan, clients as u64)));
    }
    shares
}

/// Returns what was measured, even if the run failed. `on_tick` sees the run so far, the latest
/// tick and its length in seconds.
pub fn run<'a, C: Clients>(
    plan: &'a Plan,
    shares: &'a mut [C],
    mut on_tick: impl FnMut(&Run, &Tally, f64),
) -> (Run, anyhow::Result<()>) {
    let connections: usize = shares.iter().map(C::count).sum();
    let mut run = Run {
        asked_rate: plan.rate,
        ..Run::default()
    };
    let mut result = Ok(());
    let tallies = vec![Tally::default(); plan.workload.commands.len()];
    let start = Instant::now();
    thread::scope(|scope| {
        let spawn = |(index, clients): (usize, &'a mut C)| {
            let schedule = plan.rate.map(|rate| Schedule {
                first_ns: index as f64 * 1e9 / rate,
                gap_ns: 1e9 / rate * connections as f64 / C::count(clients) as f64,
                sent: 0,
            });
            let (ticks, receiver) = mpsc::channel();
            let worker = Worker {
                plan,
                clients,
                schedule,
                start,
                ticks,
                tallies: tallies.clone(),
            };
            (scope.spawn(|| worker.run()), receiver)
        };
        let (workers, receivers): (Vec<_>, Vec<_>) =
            shares.iter_mut().enumerate().map(spawn).unzip();
        let tick_seconds = plan.tick().as_secs_f64();
        loop {
            let reports: Vec<_> = receivers
                .iter()
                .filter_map(|receiver| receiver.recv().ok())
                .collect();
            if reports.is_empty() {
                break;
            }
            let seconds = (start.elapsed().as_secs_f64() - run.seconds).min(tick_seconds);
            let mut tick = Tally::default();
            reports.iter().flatten().for_each(|tally| tick.add(tally));
            reports.iter().for_each(|report| run.add_commands(report));
            run.total.add(&tick);
            run.seconds += seconds;
            // The sliver in which the last replies arrive would be noise on a chart.
            if seconds > tick_seconds / 2.0 || run.timeline.is_empty() {
                run.timeline.push(Point {
                    seconds: run.seconds,
                    rate: tick.successes as f64 / seconds,
                    p50_us: tick.latency_us(0.5),
                    p99_us: tick.latency_us(0.99),
                });
            }
            on_tick(&run, &tick, seconds);
        }
        run.seconds = 0.0;
        for worker in workers {
            let ending = worker.join().expect("a worker panicked");
            run.seconds = run.seconds.max(ending.seconds);
            run.cpu_seconds += ending.cpu_seconds;
            run.busy = run
                .busy
                .max(((ending.cpu_seconds + ending.starved_seconds) / ending.seconds).min(1.0));
            run.unsent += ending.unsent.latency_ns.len();
            run.total.add(&ending.unsent);
            if result.is_ok() {
                result = ending.result;
            }
        }
    });
    (run, result)
}
