//! Lua scripts and functions.
//!
//! A call's program is *pinned* when the call is planned: looked up, or for a new EVAL compiled.
//! That tells the planner whether the declared keys will do, and the job then runs that very
//! program, even if another client replaces it meanwhile.
//!
//! - `program`: finding what a call names, and which keys it needs.
//! - `libraries`: loading functions.
//! - `run`: EVAL and FCALL, and the server as a running script sees it.
//! - `room`: how long a script waits for memory.
//! - `script_commands`, `function_commands`: SCRIPT and FUNCTION.

mod function_commands;
mod libraries;
mod program;
mod room;
mod run;
mod script_commands;

pub use libraries::restore_libraries;
pub use program::{declares_no_writes, pin};

use crate::engine::prelude::Command;

pub fn commands() -> Vec<Command> {
    [
        run::commands(),
        script_commands::commands(),
        function_commands::commands(),
    ]
    .concat()
}
