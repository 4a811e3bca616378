//! The `keyloom` server. Each core runs one [`core::Core`]: a coordinator for its share of the
//! connections, and the engine of one shard. Cores talk only through messages.
//!
//! - `startup`, `stop`, `listener`: flags, threads, signals, accepting connections.
//! - `io`: the epoll and glommio drivers, behind one seam.
//! - `core`: one core's tick.
//! - `coordinator`: reads requests, sends work to the shards, and puts the replies in order.
//! - `gate`, `mailbox`, `message`, `batch`, `job`: the one order, and what travels in it.
//! - `handshake`: how a core sleeps without missing a message.
//! - `engine`: a shard's actor, its locks and loans, and the running of commands.
//! - `command_table`, `commands`: the one table, and the commands that are not data commands.
//! - `pubsub`: subscriptions, messages and keyspace events.
//! - `memory`: the ledger of all memory, its limits, and giving it back.
//! - `scripting`: Lua scripts and functions.
//! - `access`: users, passwords and permissions.
//! - `simulation`: drives the cores from a seed, in tests.
//! - `snapshot`, `migrate`, `turns`: data in and out, without stalling other work.
//! - `config`: the one table of settings.
//! - `observe`: the log, the slow log, monitors and the metrics port.
//! - `pause`: the state of CLIENT PAUSE.
//! - `clock`, `directory`, `error`: the time, syncing a rename, and the error replies.
//! - `shared`, `client`, `session`, `stats`: what cores share, and what they know of a client.

mod access;
mod batch;
mod client;
mod clock;
mod command_table;
mod commands;
mod config;
mod coordinator;
mod core;
mod directory;
mod engine;
mod error;
mod gate;
mod handshake;
mod io;
mod job;
mod listener;
mod mailbox;
mod memory;
mod message;
mod migrate;
mod observe;
mod pause;
mod pubsub;
mod scripting;
mod session;
mod shared;
#[cfg(test)]
mod simulation;
mod snapshot;
mod startup;
mod stats;
mod stop;
mod turns;

use std::process::ExitCode;

use keyloom_protocol::REDIS_VERSION;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn main() -> ExitCode {
    memory::allocator::tune();
    let outcome = config::load().and_then(|(settings, warnings)| {
        observe::logging::start(&settings);
        warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        startup::run(settings)
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("keyloom: {reason}");
            ExitCode::FAILURE
        }
    }
}
