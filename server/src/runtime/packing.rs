//! Serving the connections on fewer cores while CPUs are short, or the load is light.
//!
//! When the clients, or anything else, take some of the CPUs, a thread that shares one waits out
//! whole time slices, and all its connections with it. Fewer threads then serve as many requests
//! with a shorter tail. Every change is a trial, and is undone unless the rate of commands bears it
//! out. Shards stay where they are.

use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::base::process;
use crate::order::{Message, Order};
use crate::state::{State, Stats};

const PERIOD: Duration = Duration::from_millis(100);
/// Below this many CPUs' worth of work, nothing is measured or changed.
const LEAST_BUSY_CPUS: f64 = 0.1;
/// Work of up to this much is given to one core, which is then woken less often for each request.
/// The serving cores are full from the second on.
const LIGHT_CPUS: f64 = 0.6;
const FULL_SHARE: f64 = 0.75;
/// CPUs are short if threads wait for one for this share of the time that they run.
const CONTENDED_SHARE: f64 = 0.2;
/// Fewer cores may have this much less CPU, since they spend less of it on switching.
const FORGONE_CPUS: f64 = 0.12;
/// More cores are tried when this much of a CPU is idle, and kept if each could have this much.
const SPARE_CPUS: f64 = 0.15;
const WHOLE_CPU: f64 = 0.9;
/// The rate that fewer cores must keep, as a share of that of more.
const KEPT_RATE: f64 = 0.96;
/// The periods between trials double, from the one to the other, while trials go on.
const PAUSES: (u32, u32) = (2, 100);

/// One period.
#[derive(Clone, Copy, Default)]
struct Load {
    commands: f64,
    /// In CPUs: the cores running, the cores waiting to, and the machine doing nothing.
    busy: f64,
    waiting: f64,
    idle: f64,
}

struct Policy {
    cores: usize,
    /// The number of serving cores before the change that is on trial, and the load then.
    trial: Option<(usize, Load)>,
    pause: u32,
    periods_to_trial: u32,
}

impl Policy {
    fn new(cores: usize) -> Self {
        Self {
            cores,
            trial: None,
            pause: PAUSES.0,
            periods_to_trial: 0,
        }
    }

    /// How many cores are to serve next.
    fn choose(&mut self, serving: usize, load: Load) -> usize {
        if let Some((before, was)) = self.trial.take() {
            (self.periods_to_trial, self.pause) = (self.pause, PAUSES.1.min(2 * self.pause));
            let holds = match serving.checked_sub(before) {
                None => load.commands >= KEPT_RATE * was.commands,
                Some(added) => {
                    was.idle >= WHOLE_CPU * added as f64 || KEPT_RATE * load.commands > was.commands
                }
            };
            return if holds { serving } else { before };
        }
        if load.busy < LEAST_BUSY_CPUS {
            *self = Self::new(self.cores);
            return serving;
        }
        // A whole CPU that is free while the serving ones are full need not wait for its trial.
        let may_grow = serving < self.cores && load.busy >= FULL_SHARE * serving as f64;
        let is_urgent = may_grow && load.idle >= WHOLE_CPU;
        self.periods_to_trial = self.periods_to_trial.saturating_sub(1);
        let next = if self.periods_to_trial > 0 && !is_urgent {
            serving
        } else if may_grow && load.idle >= SPARE_CPUS {
            self.cores.min(serving + (load.idle as usize).max(1))
        } else if load.busy <= LIGHT_CPUS || load.waiting >= CONTENDED_SHARE * load.busy {
            ((load.busy - FORGONE_CPUS).ceil() as usize).clamp(1, serving)
        } else {
            serving
        };
        self.trial = (next != serving).then_some((serving, load));
        next
    }
}

/// The scheduler's figures for each core's thread.
fn core_threads() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc/self/task")
        .into_iter()
        .flatten()
        .flatten();
    let is_core = |task: &PathBuf| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with("shard-"))
    };
    tasks
        .map(|task| task.path())
        .filter(is_core)
        .map(|task| task.join("schedstat"))
        .collect()
}

/// Seconds so far for which the threads have waited for a CPU. Zero if the kernel does not say.
fn waiting_seconds(threads: &[PathBuf]) -> f64 {
    let nanos = |path| {
        fs::read_to_string(path)
            .ok()?
            .split(' ')
            .nth(1)?
            .parse::<f64>()
            .ok()
    };
    threads.iter().filter_map(nanos).sum::<f64>() / 1e9
}

/// Seconds so far for which the CPUs that this process may use have been idle.
fn idle_seconds() -> f64 {
    let (text, allowed) = (
        fs::read_to_string("/proc/stat"),
        rustix::thread::sched_getaffinity(None),
    );
    let ticks = |line: &str| {
        let mut fields = line.strip_prefix("cpu")?.split(' ');
        let cpu = fields
            .next()?
            .parse()
            .ok()
            .filter(|&cpu| cpu < rustix::thread::CpuSet::MAX_CPU)?;
        let idle = fields.nth(3)?.parse::<f64>().ok();
        idle.filter(|_| allowed.as_ref().is_ok_and(|set| set.is_set(cpu)))
    };
    let total: f64 = text.unwrap_or_default().lines().filter_map(ticks).sum();
    total / rustix::param::clock_ticks_per_second() as f64
}

pub fn adjust_for_ever(state: &State, order: &Order) {
    let (threads, cores) = (core_threads(), state.router.shard_count());
    let cpu_seconds = || <[f64; 2]>::from(process::cpu_seconds()).iter().sum::<f64>();
    let totals = || Load {
        commands: state.stats.sum(Stats::calls) as f64,
        busy: cpu_seconds(),
        waiting: waiting_seconds(&threads),
        idle: idle_seconds(),
    };
    let (mut policy, mut is_loaded, mut was_on) = (
        Policy::new(cores),
        false,
        state.settings.current().packs_connections,
    );
    loop {
        let (start, busy, before) = (Instant::now(), cpu_seconds(), is_loaded.then(totals));
        sleep(PERIOD);
        let (seconds, serving) = (start.elapsed().as_secs_f64(), state.clients.serving_cores());
        let is_on = state.settings.current().packs_connections;
        is_loaded = is_on && (cpu_seconds() - busy) / seconds >= LEAST_BUSY_CPUS;
        let next = match before {
            _ if was_on && !is_on => cores,
            Some(before) if is_loaded => {
                let (now, rate) = (totals(), |now: f64, before: f64| (now - before) / seconds);
                let load = Load {
                    commands: rate(now.commands, before.commands),
                    busy: rate(now.busy, before.busy),
                    waiting: rate(now.waiting, before.waiting),
                    idle: rate(now.idle, before.idle),
                };
                policy.choose(serving, load)
            }
            _ if is_on => policy.choose(serving, Load::default()),
            _ => serving,
        };
        was_on = is_on;
        if next != serving {
            tracing::debug!(cores = next, "Moving connections");
            state.clients.set_serving_cores(next);
            order.broadcast(|| Message::Rebalance);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 periods each number of cores serves, on a machine with some CPUs to spare.
    fn periods_by_cores(start: usize, spare_cpus: f64, rate: fn(usize) -> f64) -> [usize; 9] {
        let (mut policy, mut serving, mut periods) = (Policy::new(8), start, [0; 9]);
        for _ in 0..1000 {
            let busy = spare_cpus.min(serving as f64);
            let load = Load {
                commands: rate(serving),
                busy,
                waiting: serving as f64 - busy,
                idle: spare_cpus - busy,
            };
            periods[serving] += 1;
            serving = policy.choose(serving, load);
        }
        periods
    }

    #[test]
    fn all_cores_serve_while_there_are_cpus_for_them() {
        assert_eq!(periods_by_cores(8, 8.0, |cores| cores as f64)[8], 1000);
        assert_eq!(periods_by_cores(1, 8.0, |cores| cores as f64)[8], 999);
    }

    #[test]
    fn a_light_load_fills_one_core_and_a_burst_gets_them_all_in_one_period() {
        let load = |busy| Load {
            commands: 1.0,
            busy,
            waiting: 0.0,
            idle: 8.0 - busy,
        };
        let mut policy = Policy::new(8);
        assert_eq!(
            [8, 1, 1].map(|serving| policy.choose(serving, load(0.4))),
            [1; 3]
        );
        assert_eq!(policy.choose(1, load(1.0)), 8);
    }

    #[test]
    fn fewer_serve_while_cpus_are_short_unless_that_costs_commands() {
        assert!(periods_by_cores(8, 3.0, |_| 1.0)[3] > 990);
        assert!(periods_by_cores(8, 3.0, |cores| cores as f64)[8] > 980);
    }
}
