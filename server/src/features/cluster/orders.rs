//! The CLUSTER commands that change who is in the cluster, and in which role.

use std::time::Duration;

use keyloom_cluster::{Address, Cluster, Failover, Id, NodeFlags, Refusal, Reset};
use keyloom_protocol::parse_integer;

use super::machine::drive;
use super::this_node;
use crate::engine::prelude::*;
use crate::engine::{Pause, ServerHandler};
use crate::features::slots;

pub fn commands() -> Vec<Command> {
    vec![
        order_row("cluster|meet", -4, Flags::empty(), meet)
            .syntax("ip port:int [bus-port:int]")
            .about("Joins this node's cluster with another's."),
        order_row("cluster|forget", 3, Flags::empty(), forget)
            .syntax("node-id")
            .about("Removes a node from the cluster."),
        order_row("cluster|replicate", -3, Flags::empty(), replicate)
            .syntax("(node-id|NO ONE)")
            .about("Makes this node a replica of another, or an empty primary."),
        order_row("cluster|failover", -2, Flags::IN_STREAM, failover)
            .syntax("[FORCE|TAKEOVER]")
            .about("Has this replica take its primary's place."),
        order_row("cluster|reset", -2, Flags::empty(), reset)
            .syntax("[HARD|SOFT]")
            .reported_flags("admin noscript stale")
            .about("Forgets all other nodes and all slots."),
        order_row(
            "cluster|set-config-epoch",
            3,
            Flags::empty(),
            set_config_epoch,
        )
        .syntax("epoch:int")
        .about("Gives a new node its epoch."),
        order_row("cluster|bumpepoch", 2, Flags::empty(), bumpepoch)
            .tips(&[tips::VARIES])
            .about("Gives this node the highest epoch."),
        order_row("cluster|saveconfig", 2, Flags::empty(), saveconfig)
            .about("Writes the node's file again."),
    ]
}

pub fn order_row(name: &'static str, arity: i32, more: Flags, handler: ServerHandler) -> Command {
    let flags = Flags::ADMIN | Flags::STALE | Flags::NO_SCRIPT | Flags::PAUSES | Flags::DETACHED;
    row(name, arity, flags | more, handler).reported_flags("admin stale no_async_loading")
}

/// Changes the cluster at once. [`await_effect`] is due before the reply.
pub fn change<T>(
    call: &Call,
    body: impl FnOnce(&mut Cluster) -> std::result::Result<T, Refusal>,
) -> Result<T> {
    let node = this_node(call)?;
    let outcome = drive(node, call.state, call.order, |machine| {
        let outcome = body(&mut machine.cluster);
        machine.cluster.settle();
        outcome
    });
    node.wake();
    Ok(outcome?)
}

/// Waits until the changes so far are on the disk, and no core still goes by an older map.
pub fn await_effect(call: &mut Call) -> Result {
    let (node, (sender, saved)) = (this_node(call)?, crossbeam_channel::bounded(1));
    node.machine.lock().save_waiters.push(sender);
    node.wake();
    await_cores(call, || saved.recv().or(Err(Error::NodesFileUnsaved)))
}

/// Waits until no core still goes by an older map, and then for `more`.
pub fn await_cores(call: &mut Call, more: impl FnOnce() -> Result + Send) -> Result {
    let order = call.order;
    call.return_keyspaces();
    call.off_core(|| {
        order.call_roll();
        more()
    })?
}

pub fn order(
    call: &mut Call,
    reply: &mut Reply,
    body: impl FnOnce(&mut Cluster) -> std::result::Result<(), Refusal>,
) -> Result {
    change(call, body)?;
    await_effect(call)?;
    reply.ok();
    Ok(())
}

/// Whether this node has keys in the slot, or in any. It has to ask every shard, which a transaction
/// that holds some of them cannot wait for.
pub fn has_keys(call: &mut Call, slot: Option<u16>) -> Result<bool> {
    this_node(call)?;
    if call.in_transaction {
        return Err(Error::NotInTransaction(call.row().spec.name));
    }
    let order = call.order;
    call.off_core(|| {
        order.call_roll();
        !slots::occupied(order, slot.map_or(slots::ALL, |slot| slot..=slot)).is_empty()
    })
}

pub fn bad_syntax(args: &Args) -> Error {
    Error::SubcommandSyntax(args.words().at(1).into(), "CLUSTER")
}

fn meet(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    this_node(call)?;
    if args.len() > 3 {
        return Err(bad_syntax(&args));
    }
    let (ip, port_text) = (args.bytes()?, args.bytes()?);
    let number = |kind, text: &[u8]| parse_integer(text).ok_or(Error::BadPort(kind, text.into()));
    let in_range = |kind, port| {
        let port = u16::try_from(port).ok().filter(|&port| port > 0);
        port.ok_or(Error::PortOutOfRange(kind))
    };
    let port = in_range("Port", number("base", port_text)?)?;
    let usual = i64::from(port) + i64::from(Address::BUS_PORT_OFFSET);
    let bus_port = args.next().map_or(Ok(usual), |text| number("bus", text))?;
    let bus_port = in_range("Cluster bus port", bus_port)?;
    let parsed = str::from_utf8(ip).ok().and_then(|ip| ip.parse().ok());
    let ip = parsed.ok_or_else(|| Error::BadNodeAddress(ip.into(), port))?;
    order(call, reply, |cluster| cluster.meet(ip, port, bus_port))
}

fn forget(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let name = args.bytes()?;
    order(call, reply, |cluster| cluster.forget(name))
}

fn is_replica(call: &Call) -> Result<bool> {
    let machine = this_node(call)?.machine.lock();
    Ok(machine.cluster.topology().me().is(NodeFlags::REPLICA))
}

/// A replica that has become an empty primary answers once it is empty.
fn await_emptiness(call: &mut Call) -> Result {
    let is_idle = |call: &Call| {
        let machine = this_node(call).ok()?.machine.lock();
        let (topology, me) = (machine.cluster.topology(), machine.cluster.topology().me());
        Some(me.is(NodeFlags::PRIMARY) && me.slots.is_empty() && topology.open_slots().is_empty())
    };
    while !call.in_transaction
        && is_idle(call) == Some(true)
        && (call.state.replication.change.lock().is_some() || has_keys(call, None)?)
    {
        call.pause(Pause::For(Duration::from_millis(5)));
    }
    Ok(())
}

fn replicate(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let was_replica = is_replica(call)?;
    if args.len() == 1 {
        let (name, has_keys) = (args.bytes()?, !was_replica && has_keys(call, None)?);
        return order(call, reply, |cluster| cluster.replicate(name, has_keys));
    }
    if !(args.accept("NO") && args.accept("ONE") && args.is_done()) {
        return Err(bad_syntax(&args));
    }
    order(call, reply, |cluster| {
        cluster.leave_shard();
        Ok(())
    })?;
    if was_replica {
        await_emptiness(call)
    } else {
        Ok(())
    }
}

fn reset(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let was_replica = is_replica(call)?;
    if args.len() > 1 {
        return Err(bad_syntax(&args));
    }
    let how = match args.keyword().as_deref() {
        None | Some(b"SOFT") => Reset::Soft,
        Some(b"HARD") => Reset::Hard,
        _ => return Err(Error::SYNTAX),
    };
    let has_keys = !was_replica && has_keys(call, None)?;
    order(call, reply, |cluster| cluster.reset(how, has_keys))?;
    if was_replica {
        await_emptiness(call)
    } else {
        Ok(())
    }
}

fn failover(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if call.session.replays() {
        // A Valkey primary that is stopping names its heir in the stream.
        let heir = args.last().and_then(Id::parse);
        _ = change(call, |cluster| {
            match heir == Some(cluster.topology().me().id) {
                true => cluster.fail_over(Failover::Force),
                false => Ok(()),
            }
        });
        reply.ok();
        return Ok(());
    }
    this_node(call)?;
    let mut how = Failover::Orderly;
    while let Some(option) = args.keyword() {
        how = how.max(match &*option {
            b"FORCE" => Failover::Force,
            b"TAKEOVER" => Failover::Takeover,
            _ => return Err(Error::SYNTAX),
        });
    }
    order(call, reply, |cluster| cluster.fail_over(how))
}

fn set_config_epoch(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    this_node(call)?;
    let epoch = args.integer()?;
    let epoch = u64::try_from(epoch).or(Err(Error::BadEpoch(epoch)))?;
    order(call, reply, |cluster| cluster.set_epoch(epoch))
}

fn bumpepoch(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let outcome = change(call, |cluster| {
        let word = if cluster.bump_epoch() {
            "BUMPED"
        } else {
            "STILL"
        };
        Ok(format!("{word} {}", cluster.topology().me().epoch))
    })?;
    await_effect(call)?;
    reply.simple(outcome);
    Ok(())
}

fn saveconfig(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    order(call, reply, |cluster| {
        cluster.changed();
        Ok(())
    })
}
