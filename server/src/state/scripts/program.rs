//! A script or a function, and what is known of it before it runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyloom_script::{Reach, ScriptFlags};

use super::{Cached, Callable};
use crate::base::Result;

/// What the planner needs to know of a program.
pub struct Profile {
    pub reach: Reach,
    /// Only worked out for a program that keeps to its keys.
    pub publishes: bool,
    /// Its last run ended without a pause.
    pub is_brief: AtomicBool,
}

impl Profile {
    #[inline]
    pub fn note_run(&self, has_paused: bool) {
        // Cores share its cache line for as long as nothing is stored.
        if self.is_brief.load(Relaxed) == has_paused {
            self.is_brief.store(!has_paused, Relaxed);
        }
    }
}

pub enum Program {
    Script(Arc<Cached>),
    Function(Callable),
}

impl Program {
    pub fn profile(&self) -> &Profile {
        match self {
            Program::Script(cached) => &cached.profile,
            Program::Function(callable) => &callable.owner.profile,
        }
    }

    /// `None` for a script without a shebang.
    pub fn flags(&self) -> Option<ScriptFlags> {
        match self {
            Program::Script(cached) => cached.script.flags,
            Program::Function(callable) => Some(callable.function().flags),
        }
    }
}

/// What a call was found to name when it was planned.
pub struct Pinned(pub Result<Program>);

impl Pinned {
    /// Scripts on different keys may overtake each other, which only their messages could show. So
    /// a connection's later commands wait for a script that publishes.
    pub fn ends_round(&self) -> bool {
        self.0
            .as_ref()
            .is_ok_and(|program| program.profile().publishes)
    }

    pub fn is_brief(&self) -> bool {
        self.0
            .as_ref()
            .is_ok_and(|program| program.profile().is_brief.load(Relaxed))
    }

    pub fn needs_every_shard(&self) -> bool {
        self.0
            .as_ref()
            .is_ok_and(|program| program.profile().reach == Reach::Anything)
    }
}
