//! What is built on the engine, and is more than a handler.
//!
//! - `scripting`: Lua scripts and functions.
//! - `snapshot`: saving and loading.
//! - `migrate`: moving keys to another server.

pub mod migrate;
pub mod scripting;
pub mod snapshot;
