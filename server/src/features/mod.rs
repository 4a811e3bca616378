//! What is built on the engine, and is more than a handler.
//!
//! - `scripting`: Lua scripts and functions.
//! - `snapshot`: saving and loading.
//! - `replay`: running a stream of changes.
//! - `replication`: being a primary, or a replica.
//! - `aof`: the append-only file.
//! - `group`: finding its role among servers that Sentinels watch.
//! - `outbound`: connections to other servers.
//! - `cluster`: being a node of a cluster: its bus, and the CLUSTER commands.
//! - `slots`: a cluster's slots, as they concern this node's keys and clients.
//! - `migrate`: moving keys to another server.

pub mod aof;
pub mod cluster;
pub mod group;
pub mod migrate;
mod outbound;
pub mod replay;
pub mod replication;
pub mod scripting;
pub mod slots;
pub mod snapshot;
