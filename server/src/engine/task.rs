//! Jobs that may take long, such as scripts and MIGRATE, run on a stack of their own. Such a task
//! can pause in mid-command, keeping its keys, while its core serves everything else.

use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use keyloom_shard::{DbKey, ShardId, View};

use super::Runner;
use super::jobs::{Borrowed, Finished, Gathered};
use crate::engine::Server;
use crate::order::LentKeys;

/// Address space: only what a task touches becomes resident.
const STACK_BYTES: usize = keyloom_script::Vm::STACK_BYTES;
/// Idle stacks and runners kept for reuse.
const SPARES: usize = 4;

/// How long a task may keep its core before everything else is served.
pub const TASK_SLICE: Duration = Duration::from_millis(1);

/// Why a task pauses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// For this long, or until a `Message::Resume`.
    For(Duration),
    /// A script has had its slice of time.
    ToShare,
    /// A script waits for memory.
    ForMemory,
}

pub type Pauser = Yielder<(), (Pause, Borrowed)>;

/// The keys of a job that runs on borrowed keyspaces, which it needs lent only if it pauses.
#[derive(Default)]
pub struct Loans {
    pub keys: Vec<LentKeys>,
    pub are_filled: bool,
}

impl Loans {
    pub fn are_due(&self) -> bool {
        !self.keys.is_empty() && !self.are_filled
    }

    /// Leaves the view with only the job's keys. Returns the keyspaces, if it had any to give back.
    pub fn fill(&mut self, view: &mut View) -> Borrowed {
        if !self.are_due() {
            return Borrowed::default();
        }
        self.are_filled = true;
        let claim = |lent: &LentKeys| (lent.claim, lent.loan.keys().map(DbKey::lock).collect());
        Borrowed {
            claims: self.keys.iter().map(claim).collect(),
            shards: view.trade_for_loans(self.keys.iter_mut().map(|lent| &mut lent.loan)),
            has_grown: false,
        }
    }
}

pub struct Task(Coroutine<(), (Pause, Borrowed), (Finished, Box<Runner>)>);

pub enum Step<'a> {
    Paused(Task, Pause, Borrowed),
    /// The runner holds the job's effects.
    Done(Finished, &'a mut Runner),
}

pub struct TaskPool {
    server: Server,
    idle: Vec<(DefaultStack, Box<Runner>)>,
    seeds: fastrand::Rng,
}

impl TaskPool {
    pub fn new(server: Server, seed: u64) -> Self {
        Self {
            server,
            idle: Vec::new(),
            seeds: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn idle_runners(&mut self) -> impl Iterator<Item = &mut Runner> {
        self.idle.iter_mut().map(|(_, runner)| &mut **runner)
    }

    pub fn start(&mut self, gathered: Gathered) -> Task {
        let (stack, mut runner) = self.idle.pop().unwrap_or_else(|| {
            let stack = DefaultStack::new(STACK_BYTES).expect("address space for a task's stack");
            (
                stack,
                Box::new(Runner::new(&self.server, self.seeds.u64(..))),
            )
        });
        Task(Coroutine::with_stack(stack, move |pauser: &Pauser, ()| {
            (runner.run_gathered(gathered, Some(pauser)), runner)
        }))
    }

    pub fn resume(&mut self, mut task: Task) -> Step<'_> {
        match task.0.resume(()) {
            CoroutineResult::Yield((pause, borrowed)) => Step::Paused(task, pause, borrowed),
            CoroutineResult::Return((finished, runner)) => {
                for (_, mut runner) in self.idle.drain(self.idle.len().min(SPARES - 1)..) {
                    runner.publish(ShardId(0));
                }
                Step::Done(
                    finished,
                    &mut self.idle.push_mut((task.0.into_stack(), runner)).1,
                )
            }
        }
    }
}
