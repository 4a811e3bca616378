//! The commands of features that Keyloom lacks. Each says so, where "unknown command" would
//! suggest a typing mistake. Those that ask for no more than the present state succeed.

use crate::engine::ServerHandler;
use crate::engine::prelude::*;

const CLUSTER_COMMANDS: &str = "\
    clusterscan cluster|addslots cluster|addslotsrange \
    cluster|bumpepoch cluster|cancelslotmigrations cluster|count-failure-reports \
    cluster|delslots cluster|delslotsrange cluster|failover \
    cluster|flushslot cluster|flushslots cluster|forget \
    cluster|getslotmigrations cluster|help cluster|info cluster|links cluster|meet \
    cluster|migrateslots cluster|myid cluster|myshardid cluster|nodes cluster|replicas \
    cluster|replicate cluster|reset cluster|saveconfig cluster|set-config-epoch cluster|setslot \
    cluster|shards cluster|slaves cluster|slot-stats cluster|slots cluster|syncslots";

pub fn commands() -> Vec<Command> {
    let features = [
        lacking("Not supported: Sentinel.", "sentinel", |_, _, _| {
            Err(Error::Absent("Sentinel"))
        }),
        lacking(
            "Not supported: Cluster mode.",
            CLUSTER_COMMANDS,
            |_, _, _| Err(Error::ClusterDisabled),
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
    lacking(
        "Not supported: import mode.",
        "client|import-source",
        import_source,
    )
}

/// Rows that take any arguments, since the answer does not depend on them.
fn lacking(summary: &'static str, names: &'static str, handler: ServerHandler) -> Vec<Command> {
    let row_of = |name: &'static str| {
        let arity = -(name.split('|').count() as i32);
        row(name, arity, Flags::NO_SCRIPT | Flags::LOADING, handler).about(summary)
    };
    names.split(' ').map(row_of).collect()
}

fn import_source(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("OFF") && args.is_done()) {
        return Err(Error::Absent("import mode"));
    }
    reply.ok();
    Ok(())
}
