//! Lua 5.1 scripts and functions in a sandbox. Nothing here knows of shards or connections: a
//! script reaches the server through a [`Host`].
//!
//! - `source`: scripts and libraries as data that every core shares.
//! - `engine`: one interpreter, which compiles them on first use and runs them.
//! - `api`: the `redis` table; `registration` is the one that a loading library sees.
//! - `error`, `misuse`: the error replies, and those that the `redis` table raises.
//! - `convert`: replies to Lua values, and back.
//! - `sandbox`: the read-only globals, and the standard functions that had to be replaced.
//! - `libraries`: `cjson`, `cmsgpack`, `struct`, `bit` and `math.random`.
//! - `analysis`: reads source to tell whether it keeps to its declared keys.
//! - `stack` and `context`: Lua's C API, the allocator and the state of a run.
//! - `hash`: how the interpreter hashes its strings.

mod analysis;
mod api;
mod context;
mod convert;
mod engine;
mod error;
mod hash;
mod libraries;
mod misuse;
mod registration;
mod sandbox;
mod source;
mod stack;

pub use analysis::{Argument, Judge, Reach};
pub use engine::{Engine, Inputs};
pub use error::Error;
use keyloom_protocol::{Reply, Words};
pub use source::{Digest, Function, Library, Script, ScriptFlags};

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command, and writes its reply or its error.
    fn call(&mut self, words: Words, reply: &mut Reply);

    /// Whether the user may run this command; `None` if there is no such command.
    fn permits(&mut self, words: Words) -> Option<bool>;

    fn log(&mut self, level: LogLevel, message: &[u8]);

    /// Called every thousand instructions or so.
    fn tick(&mut self) -> Verdict;

    /// Whether the run may take this much more memory. It is not asked about the first 256 KiB.
    fn grow(&mut self, _bytes: usize) -> bool {
        true
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Continue,
    Kill,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}
