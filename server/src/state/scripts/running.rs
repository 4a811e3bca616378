//! Scripts that have run for long enough to pause. The rest are never seen from outside.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use keyloom_protocol::Request;
use parking_lot::Mutex;

use crate::base::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Script,
    Function,
}

impl Kind {
    /// The command whose KILL stops it.
    pub fn command(self) -> &'static str {
        match self {
            Kind::Script => "SCRIPT",
            Kind::Function => "FUNCTION",
        }
    }
}

/// A script leaves `Clean` once, so it is never both killed and writing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Clean,
    Written,
    Killed,
}

pub struct Run {
    pub kind: Kind,
    pub request: Request,
    pub started: Instant,
    pub state: Mutex<Progress>,
}

impl Run {
    /// Moves a clean run to `next`. Returns the state that it is then in.
    pub fn settle(&self, next: Progress) -> Progress {
        let mut state = self.state.lock();
        if *state == Progress::Clean {
            *state = next;
        }
        *state
    }
}

#[derive(Default)]
pub struct Running {
    runs: Mutex<Vec<Arc<Run>>>,
    /// How many runs of each [`Kind`] are past the threshold.
    busy: [AtomicUsize; 2],
}

impl Running {
    /// The refusal that most commands get while a script has run too long.
    #[inline]
    pub fn refuse_if_busy(&self) -> Result {
        let is_busy = |kind: &Kind| self.busy[*kind as usize].load(Ordering::Relaxed) > 0;
        let kind = [Kind::Script, Kind::Function].into_iter().find(is_busy);
        kind.map_or(Ok(()), |kind| Err(Error::Busy(kind.command())))
    }

    pub fn count(&self) -> usize {
        self.runs.lock().len()
    }

    pub fn oldest(&self, kind: Kind) -> Option<Arc<Run>> {
        self.runs
            .lock()
            .iter()
            .find(|run| run.kind == kind)
            .cloned()
    }

    pub fn enter(&self, run: Run) -> Registration<'_> {
        let run = Arc::new(run);
        self.runs.lock().push(run.clone());
        Registration {
            running: self,
            run,
            is_busy: false,
        }
    }

    /// Once any run is busy, stops all that have not written. Fails if none is left but those that
    /// have.
    pub fn make_way(&self) -> Result {
        // A run stops being busy before it leaves the list, so under the lock the two agree.
        let runs = self.runs.lock();
        if self.refuse_if_busy().is_ok() {
            return Ok(());
        }
        let states: Vec<_> = runs
            .iter()
            .map(|run| run.settle(Progress::Killed))
            .collect();
        if states.contains(&Progress::Killed) {
            Ok(())
        } else {
            Err(Error::Unkillable)
        }
    }

    /// Stops every run of that kind that has not written.
    pub fn kill(&self, kind: Kind) -> Result {
        let runs = self.runs.lock();
        let targets = runs.iter().filter(|run| run.kind == kind);
        let states: Vec<_> = targets.map(|run| run.settle(Progress::Killed)).collect();
        if states.contains(&Progress::Killed) {
            Ok(())
        } else if states.is_empty() {
            self.refuse_if_busy().and(Err(Error::NotBusy))
        } else {
            Err(Error::Unkillable)
        }
    }
}

/// Keeps a run in the list until it is dropped.
pub struct Registration<'a> {
    running: &'a Running,
    pub run: Arc<Run>,
    is_busy: bool,
}

impl Registration<'_> {
    pub fn become_busy(&mut self) {
        if !std::mem::replace(&mut self.is_busy, true) {
            let command = self.run.kind.command();
            tracing::warn!(
                "A script is past busy-reply-threshold; {command} KILL stops it unless it has written"
            );
            self.running.busy[self.run.kind as usize].fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.running.busy[self.run.kind as usize].fetch_sub(self.is_busy.into(), Ordering::Relaxed);
        self.running
            .runs
            .lock()
            .retain(|run| !Arc::ptr_eq(run, &self.run));
    }
}
