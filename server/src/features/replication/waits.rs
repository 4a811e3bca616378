//! WAIT and WAITAOF. A connection that must wait does so in `coordinator::confirmations`.

use crate::engine::prelude::*;
use crate::order::{Logs, TickNumber};
use crate::state::{Replica, Stage, Wait};

pub fn commands() -> Vec<Command> {
    let waits = |name, arity, handler| {
        row(name, arity, Flags::empty(), handler)
            .categories(&["slow", "blocking", "connection"])
            .reported_flags("blocking")
            .tips(&[tips::TO_ALL_SHARDS, tips::MINIMUM])
    };
    vec![
        waits("wait", 3, wait)
            .syntax("replicas:int timeout:int")
            .about("Waits until replicas have this connection's writes."),
        waits("waitaof", 4, waitaof)
            .syntax("local:int replicas:int timeout:int")
            .about("Waits until this connection's writes are in append-only files, on the disk."),
    ]
}

fn wait(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if call.settings.replication.primary.is_some() {
        return Err(Error::WaitOnReplica);
    }
    let wait = Wait {
        replicas: args.integer()?.max(0) as usize,
        files: None,
        deadline: args.timeout_millis(call.state.clock.now())?,
    };
    begin(wait, call, reply)
}

fn waitaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let needs_own_file = args.integer_in(0..=1)? == 1;
    let wait = Wait {
        replicas: args.at_least(0, keyloom_shard::Error::NotPositive)?,
        files: Some(needs_own_file),
        deadline: args.timeout_millis(call.state.clock.now())?,
    };
    if call.settings.replication.primary.is_some() {
        return Err(Error::WaitAofOnReplica);
    }
    if needs_own_file && !call.settings.aof.is_on {
        return Err(Error::NoAppendOnlyFile);
    }
    begin(wait, call, reply)
}

fn begin(wait: Wait, call: &mut Call, reply: &mut Reply) -> Result {
    if call.in_transaction || call.view.in_script {
        let copies = count_copies(
            &wait,
            call.session.written_before,
            &call.order.journal.logs(),
        );
        write_copies(&wait, copies, reply);
    } else {
        call.session.wait = Some(Box::new(wait));
    }
    Ok(())
}

/// Whether the ticks before `end` are on this server's disk, and how many replicas have them.
pub fn count_copies(wait: &Wait, end: TickNumber, logs: &Logs) -> (bool, usize) {
    if logs.filed < end {
        return (false, 0);
    }
    let offset = logs.backlog.offset_before(end);
    let has_them = |replica: &Replica| {
        let progress = replica.progress.lock();
        let reached = wait
            .files
            .map_or(Some(progress.applied), |_| progress.synced);
        progress.stage == Stage::Online && reached.is_some_and(|reached| reached >= offset)
    };
    let replicas = logs.backlog.replicas.iter().filter(|it| has_them(it));
    let is_on_disk = logs.unwritten.as_ref().is_some_and(|it| it.has_synced(end));
    (is_on_disk, replicas.count())
}

pub fn write_copies(wait: &Wait, (is_on_disk, replicas): (bool, usize), reply: &mut Reply) {
    if wait.files.is_some() {
        reply.array(2);
        reply.flag(is_on_disk);
    }
    reply.count(replicas);
}
