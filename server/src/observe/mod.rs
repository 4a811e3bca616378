//! What operators see of a running server.
//!
//! - `logging`: the log, as text or JSON.
//! - `slowlog`, `monitors`: single commands, as `redaction` lets them be shown.
//! - `totals`, `samples`, `process`: all cores' statistics, their rates, and the kernel's figures.
//! - `http`, `metrics`: the metrics port.

pub mod http;
pub mod logging;
mod metrics;
pub mod monitors;
pub mod process;
mod redaction;
pub mod samples;
pub mod slowlog;
pub mod totals;
