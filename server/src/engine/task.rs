//! Jobs that may take long, such as scripts and MIGRATE, run on a stack of their own. Such a task
//! can pause in mid-command, keeping its keys, while its core serves everything else.

use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::Runner;
use super::jobs::{Finished, Gathered};
use crate::engine::Server;

/// Address space: only what a task touches becomes resident.
const STACK_BYTES: usize = keyloom_script::Engine::STACK_BYTES;
/// Idle stacks and runners kept for reuse.
const SPARES: usize = 4;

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

pub type Pauser = Yielder<(), Pause>;

pub struct Task(Coroutine<(), Pause, (Finished, Box<Runner>)>);

pub enum Step<'a> {
    Paused(Task, Pause),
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
            CoroutineResult::Yield(pause) => Step::Paused(task, pause),
            CoroutineResult::Return((finished, runner)) => {
                self.idle.truncate(SPARES - 1);
                Step::Done(
                    finished,
                    &mut self.idle.push_mut((task.0.into_stack(), runner)).1,
                )
            }
        }
    }
}
