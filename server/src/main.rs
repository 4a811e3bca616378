//! The `keyloom` server. Each core runs a coordinator for its share of the connections, and the
//! engine of one shard.
//!
//! Each module imports only those above it in this list, and a test holds that.
//!
//! - `base`: the clock, errors, memory and ids.
//! - `config`: the table of settings, and its sources.
//! - `catalog`: the table of commands.
//! - `state`: what cores share: users, clients, statistics, the budget, subscriptions, scripts.
//! - `order`: the gate, the mailboxes, and the work that travels in them.
//! - `engine`: a shard's actor, its locks and loans, and admitting and running a command.
//! - `features`: scripting, snapshots and MIGRATE.
//! - `coordinator`: connections: reading, routing and replying.
//! - `commands`: the handlers that need the session or the server.
//! - `runtime`: a core's tick, the drivers, starting and stopping, logs and metrics.
//! - `simulation`: drives the cores from a seed, in tests.

mod base;
mod catalog;
mod commands;
mod config;
mod coordinator;
mod engine;
mod features;
mod order;
mod runtime;
#[cfg(test)]
mod simulation;
mod state;

use std::process::ExitCode;

fn main() -> ExitCode {
    base::allocator::tune();
    let outcome = config::read_arguments().and_then(|command_line| {
        if command_line.checks_health {
            return runtime::health::check(command_line);
        }
        let (settings, warnings) = config::load(command_line)?;
        runtime::logging::start(&settings);
        warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        runtime::run(settings)
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("keyloom: {reason}");
            ExitCode::FAILURE
        }
    }
}
