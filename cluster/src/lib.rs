//! A node of Redis Cluster, as a state machine. It is told the time and what has arrived, and says
//! what to save and what to send. Nothing here knows of sockets, files, threads or keys.
//!
//! - `id`, `slots`, `node`: a node's name, a set of slots, and what is known of one node.
//! - `topology`: all the nodes, and who owns which slot.
//! - `nodes_file`: the topology as text, for `nodes.conf` and CLUSTER NODES.
//! - `wire`: the bus's messages.
//! - `options`, `refusal`: the settings, and the errors of the CLUSTER commands.
//! - `machine`: the protocol.

#![forbid(unsafe_code)]

#[cfg(test)]
mod fuzz;
mod id;
mod machine;
mod node;
mod nodes_file;
mod options;
mod refusal;
#[cfg(test)]
mod simulation;
mod slots;
mod topology;
pub mod wire;

pub use id::Id;
pub use machine::{
    Action, Cluster, Direction, Failover, Link, Output, Progress, Reset, SlotChange, Traffic,
};
pub use node::{Address, Labels, LinkId, Node, NodeFlags, is_host, is_node_name};
pub use nodes_file::{BadNodesFile, node_line};
pub use options::Options;
pub use refusal::Refusal;
pub use slots::{SLOTS, SlotSet};
pub use topology::{OpenSlot, Topology};

/// A Unix time, or a span of time.
pub type Millis = i64;
