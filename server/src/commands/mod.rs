//! The commands that need the session or the server's own state, by family.

mod absent;
mod acl;
mod client;
mod client_filters;
mod client_list;
mod command;
mod command_log;
mod config;
mod connection;
mod debug;
mod descriptions;
mod diagnostics;
mod info;
mod latency;
mod memory;
mod pubsub;
mod tracking;

use command::help;
use keyloom_shard::Group;

use crate::catalog::{Body, CommandTable, Control};
use crate::engine::ServerHandler;
use crate::engine::prelude::*;
use crate::features::{aof, cluster, migrate, replication, scripting, slots, snapshot};

/// The table of all commands, and the handlers of those that are here.
pub fn table() -> (CommandTable, Vec<ServerHandler>) {
    let families = [
        (Group::Transaction, transaction_commands()),
        (Group::Connection, connection::commands()),
        (Group::Connection, acl::login_commands()),
        (Group::Connection, client::commands()),
        (Group::Connection, client_list::commands()),
        (Group::Connection, tracking::commands()),
        (Group::Server, diagnostics::commands()),
        (Group::Server, command_log::commands()),
        (Group::Server, latency::commands()),
        (Group::Server, memory::commands()),
        (Group::Connection, command::commands()),
        (Group::Server, absent::commands()),
        (Group::Connection, absent::client_commands()),
        (Group::Connection, replication::wait_commands()),
        (Group::Server, replication::commands()),
        (Group::Server, slots::commands()),
        (Group::Server, cluster::commands()),
        (Group::Connection, slots::connection_commands()),
        (Group::PubSub, pubsub::commands()),
        (Group::Scripting, scripting::commands()),
        (Group::Server, acl::commands()),
        (Group::Server, config::commands()),
        (Group::Server, info::commands()),
        (Group::Server, debug::commands()),
        (Group::Server, snapshot::commands()),
        (Group::Server, aof::commands()),
        (Group::Keyspace, migrate::commands()),
    ];
    let rows = families
        .into_iter()
        .flat_map(|(group, rows)| rows.into_iter().map(move |row| (group, row)));
    CommandTable::new(rows, help as ServerHandler)
}

/// For the subcommands of `parent` that take one argument or none.
fn optional_argument<'a>(args: &Args<'a>, parent: &'static str) -> Result<Option<&'a [u8]>> {
    if args.len() > 1 {
        return Err(Error::SubcommandSyntax(args.words().at(1).into(), parent));
    }
    Ok(args.peek())
}

fn control(name: &'static str, arity: i32, flags: Flags, control: Control) -> Command {
    let keys = if control == Control::Watch {
        Keys::ALL
    } else {
        Keys::None
    };
    Command::with_handler(
        name,
        arity,
        flags | Flags::NO_SCRIPT | Flags::LOADING,
        keys,
        Body::Control(control),
    )
}

fn transaction_commands() -> Vec<Command> {
    let fast = Flags::FAST | Flags::BUSY;
    vec![
        control("multi", 1, fast | Flags::NO_MULTI, Control::Multi).about("Starts a transaction."),
        control("exec", 1, Flags::empty(), Control::Exec)
            .reported_flags("noscript loading stale skip_commandlog")
            .about("Runs a transaction's commands as one."),
        control("discard", 1, fast, Control::Discard).about("Abandons a transaction."),
        control("watch", -2, fast | Flags::NO_MULTI, Control::Watch)
            .access(KeyAccess::Metadata)
            .syntax("key...")
            .about("Makes the next EXEC fail if any of these keys changes."),
        control("unwatch", 1, fast, Control::Unwatch).about("Forgets the watched keys."),
    ]
}
