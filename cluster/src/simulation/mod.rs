//! Whole clusters in virtual time. A run follows from its seed.
//!
//! - `world`: the nodes, their disks and the network.
//! - `chaos`: random faults, after which the cluster must settle.
//! - `scenarios`: one behaviour each.

mod chaos;
mod scenarios;
mod world;

pub use world::options;
