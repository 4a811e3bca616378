//! The threads, and everything that touches the kernel on their behalf.
//!
//! - `startup`, `stop`: starting the threads, signals, and stopping.
//! - `recovery`: loading the data at the start.
//! - `core`: one core's tick.
//! - `io`, `listener`: the epoll and glommio drivers, and accepting connections.
//! - `health`, `systemd`: `--health-check`, and `supervised`.
//! - `packing`: serving the connections on fewer cores while CPUs are short.
//! - `logging`, `http`, `metrics`, `aof_metrics`: the log, and the metrics port.

mod aof_metrics;
mod cluster_metrics;
mod core;
pub mod health;
mod http;
mod io;
mod listener;
pub mod logging;
mod metrics;
mod packing;
mod recovery;
mod replication_metrics;
mod startup;
mod stop;
mod systemd;

#[cfg(test)]
pub use self::core::{Attach, Core};
#[cfg(test)]
pub use startup::assemble;
pub use startup::run;
