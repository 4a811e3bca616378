//! The commands of features that Keyloom lacks. Each says so, where "unknown command" would
//! suggest a typing mistake. Those that ask for no more than the present state succeed.

use crate::engine::ServerHandler;
use crate::engine::prelude::*;

pub fn commands() -> Vec<Command> {
    let features = [
        lacking(
            "Not supported: replication.",
            "replicaof slaveof",
            replicaof,
        ),
        lacking(
            "Not supported: replication.",
            "sync psync replconf failover",
            |_, _, _| Err(Error::Absent("replication")),
        ),
        lacking("Not supported: Sentinel.", "sentinel", |_, _, _| {
            Err(Error::Absent("Sentinel"))
        }),
        lacking(
            "Not supported: Cluster mode.",
            "cluster asking readonly readwrite",
            |_, _, _| Err(Error::ClusterDisabled),
        ),
        lacking(
            "Not supported: the append-only file.",
            "bgrewriteaof waitaof",
            |_, _, _| Err(Error::Absent("the append-only file")),
        ),
        lacking(
            "Not supported: hash field expiry.",
            "hexpire hpexpire hexpireat hpexpireat httl hpttl hexpiretime hpexpiretime hpersist \
             hgetex hsetex",
            |_, _, _| Err(Error::Absent("hash field expiry")),
        ),
        lacking(
            "Not supported: modules.",
            "module|load module|loadex module|unload",
            |_, _, _| Err(Error::Absent("modules")),
        ),
    ];
    features.into_iter().flatten().collect()
}

pub fn client_commands() -> Vec<Command> {
    vec![
        row("wait", 3, Flags::empty(), wait)
            .categories(&["slow", "blocking", "connection"])
            .about("Returns 0: there are no replicas."),
    ]
}

/// Rows that take any arguments, since the answer does not depend on them.
fn lacking(summary: &'static str, names: &'static str, handler: ServerHandler) -> Vec<Command> {
    let row_of = |name: &'static str| {
        let arity = -(name.split('|').count() as i32);
        row(name, arity, Flags::NO_SCRIPT | Flags::LOADING, handler).about(summary)
    };
    names.split(' ').map(row_of).collect()
}

/// No replica can ever attach, so there is nothing to wait for.
fn wait(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    args.integer()?;
    args.timeout_millis(call.state.clock.now())?;
    reply.integer(0);
    Ok(())
}

fn replicaof(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("NO") && args.accept("ONE") && args.is_done()) {
        return Err(Error::Absent("replication"));
    }
    reply.ok();
    Ok(())
}
