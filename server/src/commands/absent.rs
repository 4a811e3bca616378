//! The commands of features that Keyloom lacks. Each says so, where "unknown command" would
//! suggest a typing mistake. Those that ask for no more than the present state succeed.

use crate::engine::ServerHandler;
use crate::engine::prelude::*;

const CLUSTER_COMMANDS: &str = "\
    asking readonly readwrite clusterscan cluster|addslots cluster|addslotsrange \
    cluster|bumpepoch cluster|cancelslotmigrations cluster|count-failure-reports \
    cluster|countkeysinslot cluster|delslots cluster|delslotsrange cluster|failover \
    cluster|flushslot cluster|flushslots cluster|forget cluster|getkeysinslot \
    cluster|getslotmigrations cluster|help cluster|info cluster|keyslot cluster|links cluster|meet \
    cluster|migrateslots cluster|myid cluster|myshardid cluster|nodes cluster|replicas \
    cluster|replicate cluster|reset cluster|saveconfig cluster|set-config-epoch cluster|setslot \
    cluster|shards cluster|slaves cluster|slot-stats cluster|slots cluster|syncslots";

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
            CLUSTER_COMMANDS,
            |_, _, _| Err(Error::ClusterDisabled),
        ),
        lacking(
            "Not supported: the append-only file.",
            "bgrewriteaof",
            |_, _, _| Err(Error::Absent("the append-only file")),
        ),
        lacking(
            "Not supported: modules.",
            "module|load module|loadex module|unload",
            |_, _, _| Err(Error::Absent("modules")),
        ),
        lacking(
            "Not supported: vector sets.",
            "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrem vsetattr vsim",
            |_, _, _| Err(Error::Absent("vector sets")),
        ),
    ];
    features.into_iter().flatten().collect()
}

pub fn client_commands() -> Vec<Command> {
    let mut rows = vec![
        row("wait", 3, Flags::empty(), wait)
            .categories(&["slow", "blocking", "connection"])
            .syntax("replicas:int timeout:int")
            .reported_flags("blocking")
            .tips(&[tips::TO_ALL_SHARDS, tips::MINIMUM])
            .about("Returns 0: there are no replicas."),
        row("waitaof", 4, Flags::empty(), waitaof)
            .categories(&["slow", "blocking", "connection"])
            .syntax("local:int replicas:int timeout:int")
            .reported_flags("blocking")
            .tips(&[tips::TO_ALL_SHARDS, tips::MINIMUM])
            .about("Returns two zeros: there is no append-only file, and there are no replicas."),
    ];
    rows.extend(lacking(
        "Not supported: import mode.",
        "client|import-source",
        import_source,
    ));
    rows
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

fn waitaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let needs_local_file = args.integer_in(0..=1)? == 1;
    args.at_least(0, keyloom_shard::Error::NotPositive)?;
    args.timeout_millis(call.state.clock.now())?;
    if needs_local_file {
        return Err(Error::NoAppendOnlyFile);
    }
    reply.array(2);
    reply.integer(0);
    reply.integer(0);
    Ok(())
}

fn import_source(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("OFF") && args.is_done()) {
        return Err(Error::Absent("import mode"));
    }
    reply.ok();
    Ok(())
}

fn replicaof(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("NO") && args.accept("ONE") && args.is_done()) {
        return Err(Error::Absent("replication"));
    }
    reply.ok();
    Ok(())
}
