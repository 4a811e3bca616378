//! Hosting jobs: gathering what their shards grant, running them, and returning it all.

use std::collections::VecDeque;

use hashbrown::HashMap;
use keyloom_shard::{Keyspace, UnixMillis};

use super::Runner;
use super::task::{Step, Task, TaskPool};
use crate::job::{Answer, Holding, Job, Ticket};
use crate::message::{Address, Post, ToCoordinator, ToEngine};
use crate::shared::Shared;

/// A task that pauses only to share its core is a script, with an interpreter's memory. While this
/// many are under way only detached tasks start, which is safe as scripts wait for nothing.
const MAX_COMPUTING_TASKS: usize = 4;
/// The time at which such a task wants to go on.
const AT_ONCE: UnixMillis = 0;

/// A job with all that it needs.
pub struct Gathered {
    pub job: Box<Job>,
    pub holdings: Vec<Holding>,
}

/// A job that has run, and has yet to return its holdings.
pub struct Finished {
    pub reply_to: Address,
    pub answer: Box<Answer>,
    pub holdings: Vec<Holding>,
}

#[derive(Default)]
struct Gathering {
    job: Option<Box<Job>>,
    holdings: Vec<Holding>,
}

pub struct Host {
    pub runner: Runner,
    gathering: HashMap<Ticket, Gathering>,
    pool: TaskPool,
    /// Each with the time at which it wants to go on.
    paused: Vec<(UnixMillis, Task)>,
    unstarted: VecDeque<Gathered>,
}

impl Host {
    pub fn new(shared: &Shared, seed: u64) -> Self {
        Self {
            runner: Runner::new(shared, seed),
            gathering: HashMap::new(),
            pool: TaskPool::new(!seed),
            paused: Vec::new(),
            unstarted: VecDeque::new(),
        }
    }

    pub fn run_in_place(&mut self, job: Job, keyspace: &mut Keyspace, post: &mut Post) {
        let reply_to = job.reply_to;
        let answer = self
            .runner
            .run_job(job, std::slice::from_mut(keyspace), &post.shared, None);
        publish_size(keyspace, &post.shared);
        finish(
            Finished {
                reply_to,
                answer,
                holdings: Vec::new(),
            },
            &mut self.runner,
            post,
        );
    }

    /// Adds one shard's grant, which for this core's own shard comes with the job itself.
    pub fn gather(
        &mut self,
        ticket: Ticket,
        job: Option<Box<Job>>,
        holding: Holding,
        post: &mut Post,
    ) {
        let mut gathering = self.gathering.remove(&ticket).unwrap_or_default();
        gathering.holdings.push(holding);
        match gathering.job.or(job) {
            Some(job) if gathering.holdings.len() > job.guests => self.start(
                Gathered {
                    job,
                    holdings: gathering.holdings,
                },
                post,
            ),
            job => {
                _ = self
                    .gathering
                    .insert(ticket, Gathering { job, ..gathering })
            }
        }
    }

    pub fn start(&mut self, gathered: Gathered, post: &mut Post) {
        if gathered.job.is_detached() {
            // It may be the SHUTDOWN that is to end the scripts.
            let task = self.pool.start(gathered, &post.shared);
            self.step(task, post);
        } else if gathered.job.pauses {
            self.unstarted.push_back(gathered);
            self.start_tasks(post);
        } else {
            let finished = self.runner.run_gathered(gathered, &post.shared, None);
            finish(finished, &mut self.runner, post);
        }
    }

    fn start_tasks(&mut self, post: &mut Post) {
        let is_computing = |(until, _): &&(UnixMillis, Task)| *until == AT_ONCE;
        while self.paused.iter().filter(is_computing).count() < MAX_COMPUTING_TASKS
            && let Some(gathered) = self.unstarted.pop_front()
        {
            let task = self.pool.start(gathered, &post.shared);
            self.step(task, post);
        }
    }

    fn step(&mut self, task: Task, post: &mut Post) {
        match self.pool.resume(task) {
            Step::Paused(task, pause) if pause.is_zero() => self.paused.push((AT_ONCE, task)),
            Step::Paused(task, pause) => {
                let until = post
                    .shared
                    .clock
                    .now()
                    .saturating_add(pause.as_millis() as i64);
                self.paused.push((until, task));
            }
            Step::Done(finished, runner) => finish(finished, runner, post),
        }
    }

    pub fn resume_tasks(&mut self, now: UnixMillis, post: &mut Post) {
        if self.paused.is_empty() {
            return;
        }
        for (until, task) in std::mem::take(&mut self.paused) {
            if until <= now {
                self.step(task, post);
            } else {
                self.paused.push((until, task));
            }
        }
        self.start_tasks(post);
    }

    pub fn next_deadline(&self) -> UnixMillis {
        self.paused
            .iter()
            .map(|(until, _)| *until)
            .min()
            .unwrap_or(UnixMillis::MAX)
    }
}

/// For a keyspace that a job has changed, before its answer goes.
fn publish_size(keyspace: &Keyspace, shared: &Shared) {
    shared.budget.publish(keyspace);
    let core = shared.core(keyspace.id());
    core.stats.lock().take_census(keyspace);
}

fn finish(finished: Finished, runner: &mut Runner, post: &mut Post) {
    runner.settle(post);
    runner.publish(&mut post.shared.core(post.me).stats.lock());
    for holding in finished.holdings {
        if let Holding::Shard(keyspace) = &holding {
            publish_size(keyspace, &post.shared);
        }
        post.send(holding.home(), ToEngine::Returned(holding));
    }
    let Address { core, conn } = finished.reply_to;
    post.send(core, ToCoordinator::Answer(conn, finished.answer));
}
