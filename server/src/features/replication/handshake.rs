//! What a replica sends to its primary: REPLCONF, and PSYNC or SYNC.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use keyloom_protocol::parse_integer;

use super::commands::address;
use super::{replicas, role};
use crate::engine::prelude::*;
use crate::order::History;
use crate::state::replica::Request;
use crate::state::{Introduction, Link, Replica, Replies, Side};

pub fn commands() -> Vec<Command> {
    let asks = Flags::ADMIN | Flags::NO_SCRIPT | Flags::NO_MULTI;
    let reported = "admin noscript no_async_loading no_multi";
    vec![
        row(
            "replconf",
            -1,
            ADMIN | Flags::BUSY | Flags::ASKS_FOR_OFFSET,
            replconf,
        )
        .about("Used by a replica to describe itself, and to say how far it is."),
        row("psync", -3, asks, psync)
            .syntax("stream-id offset:int")
            .reported_flags(reported)
            .about("Used by a replica to ask for the changes after an offset, or for all data."),
        row("sync", 1, asks, |call, _, _| attach(call, None))
            .reported_flags(reported)
            .about("Sends a snapshot, and then every change."),
    ]
}

fn replconf(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    // A primary's GETACK, which the link answers.
    if call.session.replays() {
        reply.ok();
        return Ok(());
    }
    let mut options = args.clone();
    let pairs = args.pairs().or(Err(Error::SYNTAX))?;
    let is_ack = options.accept("ACK");
    // Neither gets a reply, except where its lack would break an array.
    if is_ack || options.accept("GETACK") {
        if is_ack && let Some(replica) = call.session.replica() {
            acknowledge(replica, options, call)?;
        }
        if call.in_transaction {
            reply.null();
        }
        return Ok(());
    }
    let introduction = &mut call.session.client.details.lock().introduction;
    for (option, value) in pairs {
        introduce(introduction, option, value)?;
    }
    reply.ok();
    Ok(())
}

fn introduce(introduction: &mut Introduction, option: &[u8], value: &[u8]) -> Result {
    let integer = || parse_integer(value).ok_or(keyloom_shard::Error::NotInteger);
    match &*option.to_ascii_lowercase() {
        b"listening-port" => introduction.port = integer()? as u16,
        b"ip-address" => {
            // INFO puts it among other fields.
            let host = address(value, 0)?.host.replace([',', '='], "_");
            introduction.host = Some(host);
        }
        b"capa" => match &*value.to_ascii_lowercase() {
            b"eof" => introduction.takes_marks = true,
            b"psync2" => introduction.takes_new_id = true,
            b"rdb-channel-repl" => introduction.is_redis_8 = true,
            _ => {}
        },
        b"version" => {
            let numbers: Option<Vec<_>> = value
                .split(|&byte| byte == b'.')
                .map(parse_integer)
                .collect();
            let Some(&[major @ 0..=255, _, _]) = numbers.as_deref() else {
                return Err(Error::ReplicaVersion(value.into()));
            };
            introduction.valkey_major = Some(major as u32);
        }
        b"rdb-only" => {
            introduction.wants_only_snapshot = match integer()? {
                flag @ (0 | 1) => flag == 1,
                _ => return Err(keyloom_shard::Error::OutOfRange(0, 1).into()),
            }
        }
        b"rdb-filter-only" => {
            if !value.is_empty() && !value.eq_ignore_ascii_case(b"functions") {
                return Err(Error::UnknownFilter(value.into()));
            }
            introduction.wants_no_keys = true;
            introduction.wants_no_functions = value.is_empty();
        }
        _ => return Err(Error::UnknownReplicaOption(option.into())),
    }
    Ok(())
}

fn acknowledge(replica: &Replica, mut args: Args, call: &Call) -> Result {
    let offset = |args: &mut Args| args.integer().map(|offset| u64::try_from(offset).ok());
    let applied = offset(&mut args)?.unwrap_or(0);
    let synced = if args.accept("FACK") {
        offset(&mut args)?
    } else {
        None
    };
    replica.acknowledge(applied, synced);
    let (now, logs) = (call.state.clock.now(), &mut *call.order.journal.logs());
    replicas::count_good(&logs.backlog, now, call.settings, &call.state.replication);
    logs.announce();
    Ok(())
}

fn psync(call: &mut Call, mut args: Args, _: &mut Reply) -> Result {
    // It names the first byte that it lacks, counting from 1.
    let (id, next_byte) = (History::parse_id(args.bytes()?), args.integer()?);
    let offset = u64::try_from(next_byte)
        .ok()
        .and_then(|next| next.checked_sub(1));
    if args.accept("FAILOVER") && call.session.replica().is_none() {
        if call.settings.replication.primary.is_none() {
            return Err(Error::TakeOverByPrimary);
        }
        if id.as_ref() != Some(&call.order.journal.logs().backlog.history.id) {
            return Err(Error::TakeOverOfOtherStream);
        }
        role::change(call.state, None);
    }
    attach(call, Some(Request { id, offset }))
}

/// The answer comes from the replication thread, once any change of role is complete.
fn attach(call: &mut Call, request: Option<Request>) -> Result {
    let (replication, session) = (&call.state.replication, &mut *call.session);
    if session.replica().is_some() {
        return Ok(());
    }
    if replication.failover.lock().is_some() {
        return Err(Error::SyncDuringFailover);
    }
    let follows = call.state.settings.current().replication.primary.is_some();
    if follows && !replication.is_link_up.load(Relaxed) {
        return Err(Error::SyncWithoutLink);
    }
    if session.subscribed || session.monitors {
        return Err(Error::SyncWhileListening);
    }
    let replica = Replica::new(session.client.clone(), request, call.state.clock.now());
    if replica.introduction.wants_no_keys && !replica.introduction.takes_marks {
        return Err(Error::FilterNeedsMark);
    }
    let replica = Arc::new(replica);
    session.stop_tracking(call.state);
    (session.link, session.replies) = (Link::Feeds(replica.clone()), Replies::Off);
    session.spared = true;
    session.client.details.lock().side = Side::Replica;
    call.order.journal.logs().backlog.replicas.push(replica);
    replication.ring();
    Ok(())
}
