//! The commands of features that Keyloom lacks. Each says so, where "unknown command" would
//! suggest a typing mistake. Those that ask for no more than the present state succeed.

use crate::config::ClusterMode;
use crate::engine::ServerHandler;
use crate::engine::prelude::*;

const MIGRATION_COMMANDS: &str = "\
    cluster|cancelslotmigrations cluster|getslotmigrations cluster|migrateslots";

pub fn commands() -> Vec<Command> {
    let features = [
        lacking("Not supported: Sentinel.", "sentinel", |_, _, _| {
            Err(Error::Absent("Sentinel"))
        }),
        lacking(
            "Not supported: atomic slot migration.",
            MIGRATION_COMMANDS,
            |call, _, _| Err(in_cluster(call, "atomic slot migration")),
        ),
        vec![
            row(
                "cluster|syncslots",
                -2,
                Flags::NO_SCRIPT | Flags::LOADING | Flags::IN_STREAM,
                syncslots,
            )
            .about("Not supported: atomic slot migration."),
        ],
        lacking(
            "Not supported: statistics by slot.",
            "cluster|slot-stats",
            |call, _, _| Err(in_cluster(call, "statistics by slot")),
        ),
        lacking(
            "Not supported: scanning a whole cluster.",
            "clusterscan",
            |call, _, _| Err(in_cluster(call, "scanning a whole cluster")),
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

fn in_cluster(call: &Call, feature: &'static str) -> Error {
    match call.settings.cluster.mode {
        ClusterMode::Off => Error::ClusterDisabled,
        _ => Error::Absent(feature),
    }
}

/// A Valkey primary marks an import in its stream. The keys come as ordinary commands.
fn syncslots(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    if !call.session.replays() {
        return Err(in_cluster(call, "atomic slot migration"));
    }
    reply.ok();
    Ok(())
}

fn import_source(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("OFF") && args.is_done()) {
        return Err(Error::Absent("import mode"));
    }
    reply.ok();
    Ok(())
}
