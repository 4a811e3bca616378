//! A script or a function, and what is known of it before it runs.

use std::sync::Arc;

use keyloom_script::{Reach, ScriptFlags};

use super::{Cached, Callable};
use crate::base::Result;

/// What the planner needs to know of a program, read from its source.
#[derive(Clone, Copy)]
pub struct Profile {
    pub reach: Reach,
    /// Only worked out for a program that keeps to its keys.
    pub publishes: bool,
}

pub enum Program {
    Script(Arc<Cached>),
    Function(Callable),
}

impl Program {
    pub fn profile(&self) -> Profile {
        match self {
            Program::Script(cached) => cached.profile,
            Program::Function(callable) => callable.owner.profile,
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

    pub fn needs_every_shard(&self) -> bool {
        self.0
            .as_ref()
            .is_ok_and(|program| program.profile().reach == Reach::Anything)
    }
}
