//! FAILOVER: writes wait until a replica has them all. Then this server follows that replica, and
//! tells it to take over as it connects.

use super::commands::address;
use super::{replicas, role};
use crate::config::HostPort;
use crate::engine::prelude::*;
use crate::order::Order;
use crate::state::replication::{Failover, FailoverStage};
use crate::state::{Replica, Stage, State};

pub fn commands() -> Vec<Command> {
    vec![
        row(
            "failover",
            -1,
            Flags::ADMIN | Flags::NO_SCRIPT | Flags::STALE,
            failover,
        )
        .syntax("[TO host port:int [FORCE]] [ABORT] [TIMEOUT milliseconds:int]")
        .about("Swaps roles with a replica, and loses no write."),
    ]
}

fn failover(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let state = call.state;
    if state.cluster.get().is_some() {
        return Err(Error::FailoverInCluster);
    }
    if args.len() == 1 && args.accept("ABORT") {
        abort(state, "it was called off")
            .then_some(())
            .ok_or(Error::NoFailover)?;
        reply.ok();
        return Ok(());
    }
    let (mut target, mut deadline, mut is_forced) = (None, None, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"TIMEOUT" if deadline.is_none() => match args.integer()? {
                ..=0 => return Err(Error::Failover("timeout must be greater than 0")),
                millis => deadline = Some(state.clock.now().saturating_add(millis)),
            },
            b"TO" if target.is_none() => target = Some((args.bytes()?, args.integer()?)),
            b"FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut failover = state.replication.failover.lock();
    let replicas = call.order.journal.logs().backlog.replicas.clone();
    let target = target.map(|(host, port)| address(host, port).ok());
    let stage_of = |target: &Option<HostPort>| {
        let replica = replicas.iter().find(|it| Some(address_of(it)) == *target);
        replica.map(|replica| replica.stage())
    };
    let refusal = match target.as_ref().map(stage_of) {
        _ if failover.is_some() => "already in progress.",
        _ if state.settings.current().replication.primary.is_some() => {
            "is not valid when server is a replica."
        }
        _ if replicas.is_empty() => "requires connected replicas.",
        _ if is_forced && (deadline.is_none() || target.is_none()) => {
            "with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "target HOST and PORT is not a replica.",
        None | Some(Some(Stage::Online | Stage::LoadsSnapshot)) => {
            *failover = Some(Failover {
                target: target.flatten(),
                deadline,
                is_forced,
                stage: FailoverStage::Asked,
                _hold: state.clients.pause.write_holds.mark(),
            });
            state.replication.ring();
            reply.ok();
            return Ok(());
        }
        Some(Some(_)) => "target replica is not online.",
    };
    Err(Error::Failover(refusal))
}

fn address_of(replica: &Replica) -> HostPort {
    HostPort {
        host: replica.host().into(),
        port: replica.introduction.port,
    }
}

/// Returns whether there was one to give up.
pub fn abort(state: &State, reason: &str) -> bool {
    let Some(failover) = state.replication.failover.lock().take() else {
        return false;
    };
    tracing::warn!("Not failing over: {reason}");
    if failover.stage == FailoverStage::HandingOver {
        role::change(state, None);
    }
    true
}

/// Takes the next step, if it can be taken. Returns whether to look again soon.
pub fn advance(state: &State, order: &Order) -> bool {
    let mut guard = state.replication.failover.lock();
    let Some(failover) = guard.as_mut() else {
        return false;
    };
    match failover.stage {
        FailoverStage::Asked => {
            failover.stage = FailoverStage::CatchingUp;
            drop(guard);
            order.settle();
            replicas::ask_for_offsets(order);
        }
        FailoverStage::CatchingUp => {
            let is_late = failover.deadline.is_some_and(|at| at <= state.clock.now());
            let forced = failover
                .target
                .clone()
                .filter(|_| is_late && failover.is_forced);
            if let Some(target) = caught_up(failover.target.as_ref(), order).or(forced) {
                failover.stage = FailoverStage::HandingOver;
                role::change(state, Some(target));
            } else if is_late {
                drop(guard);
                abort(state, "no replica caught up in time");
            }
        }
        FailoverStage::HandingOver => return false,
    }
    true
}

fn caught_up(wanted: Option<&HostPort>, order: &Order) -> Option<HostPort> {
    let backlog = &order.journal.logs().backlog;
    let has_all = |replica: &&std::sync::Arc<Replica>| {
        let progress = replica.progress.lock();
        progress.stage == Stage::Online && progress.applied == backlog.offset()
    };
    let mut addresses = backlog
        .replicas
        .iter()
        .filter(has_all)
        .map(|it| address_of(it));
    addresses.find(|address| address.port != 0 && wanted.is_none_or(|wanted| wanted == address))
}
