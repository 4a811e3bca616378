//! REPLICAOF and ROLE.

use std::time::Duration;

use keyloom_protocol::parse_integer;

use super::role;
use crate::config::HostPort;
use crate::engine::Pause;
use crate::engine::prelude::*;
use crate::state::Stage;
use crate::state::replication::LinkStage;

pub fn commands() -> Vec<Command> {
    let changes = Flags::ADMIN | Flags::NO_SCRIPT | Flags::STALE | Flags::PAUSES | Flags::DETACHED;
    let follow = |name| {
        row(name, 3, changes, replicaof)
            .syntax("(host port:int|NO ONE)")
            .reported_flags("admin noscript stale no_async_loading")
    };
    let asks = Flags::NO_SCRIPT | Flags::LOADING | Flags::FAST | Flags::DANGEROUS;
    vec![
        follow("replicaof").about("Makes the server a replica of another, or a primary."),
        follow("slaveof").about("The old name of REPLICAOF."),
        row("role", 1, asks, role)
            .categories(&["admin", "fast", "dangerous"])
            .about("Says whether this is a primary or a replica, and how far its stream is."),
    ]
}

pub(super) fn address(host: &[u8], port: i64) -> Result<HostPort> {
    let port = u16::try_from(port).or(Err(Error::PrimaryPort))?;
    HostPort::new(&String::from_utf8_lossy(host), port).map_err(Error::PrimaryHost)
}

fn replicaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let (state, replication) = (call.state, &call.state.replication);
    if state.cluster.get().is_some() {
        return Err(Error::ReplicaOfInCluster);
    }
    if replication.failover.lock().is_some() {
        return Err(Error::ReplicaOfDuringFailover);
    }
    let primary = match (args.bytes()?, args.bytes()?) {
        (no, one) if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
        _ if call.session.replica().is_some() => return Err(Error::FromReplica),
        (host, port) => Some(address(
            host,
            parse_integer(port).ok_or(Error::PrimaryPort)?,
        )?),
    };
    let follows = primary.is_some();
    // A Sentinel, which uses a transaction, may still have this server's offset from before a restart.
    if !follows && call.in_transaction && state.group.is_joining() {
        return Err(Error::PromotionWhileJoining);
    }
    if !role::change(state, primary) && follows {
        reply.simple("OK Already connected to specified master");
        return Ok(());
    }
    // The change waits for all earlier work, and so for the rest of a transaction.
    while !call.in_transaction && replication.change.lock().is_some() {
        call.pause(Pause::For(Duration::from_millis(1)));
    }
    reply.ok();
    Ok(())
}

fn role(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let (offset, mut replicas) = {
        let backlog = &call.order.journal.logs().backlog;
        (backlog.offset() as i64, backlog.replicas.clone())
    };
    if let Some(primary) = &call.state.settings.current().replication.primary {
        let stage = call.state.replication.link.lock().stage;
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&primary.host);
        reply.integer(primary.port.into());
        reply.bulk(match stage {
            LinkStage::Idle => "connect",
            LinkStage::Connecting => "connecting",
            LinkStage::Handshake => "handshake",
            LinkStage::Syncing => "sync",
            LinkStage::Up => "connected",
        });
        reply.integer(if stage == LinkStage::Up { offset } else { -1 });
        return Ok(());
    }
    replicas.retain(|replica| matches!(replica.stage(), Stage::Online | Stage::LoadsSnapshot));
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(replicas.len());
    for replica in replicas {
        let (port, applied) = (replica.introduction.port, replica.progress.lock().applied);
        reply.bulks([replica.host(), &port.to_string(), &applied.to_string()].iter());
    }
    Ok(())
}
