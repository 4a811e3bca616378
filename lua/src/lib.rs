//! Lua 5.1 scripts and functions in a sandbox. Nothing here knows of shards or connections: a
//! script reaches the server through a [`Host`].
//!
//! - `source`: scripts and libraries as data that every core shares.
//! - `vm`: one interpreter, which compiles them on first use and runs them.
//! - `api`: the `redis` table; `registration` is the one that a loading library sees.
//! - `error`, `misuse`: the error replies, and those that the `redis` table raises.
//! - `convert`: replies to Lua values, and back.
//! - `sandbox`: the read-only globals, and the standard functions that had to be replaced.
//! - `libraries`: `cjson`, `cmsgpack`, `struct`, `bit` and `math.random`.
//! - `analysis`: reads source to tell whether it keeps to its declared keys.
//! - `stack`: Lua's C API; `registry` names the engine's places in Lua's registry.
//! - `context`: the allocator and the state of a run; `host` is the server that it serves.
//! - `hash`: how the interpreter hashes its strings.

mod analysis;
mod api;
mod context;
mod convert;
mod error;
mod hash;
mod host;
mod libraries;
mod misuse;
mod registration;
mod registry;
mod sandbox;
mod source;
mod stack;
mod vm;

pub use analysis::{Argument, Judge, Reach};
pub use error::Error;
pub use host::{Host, LogLevel, Verdict};
pub use source::{Digest, Function, Library, Script, ScriptFlags};
pub use vm::{Inputs, Vm};
// Only so that its examples can name it: nothing outside this crate can get one.
#[doc(hidden)]
pub use stack::Stack;
