//! The CLUSTER commands that assign and move slots.

use std::ops::RangeInclusive;

use keyloom_cluster::{OpenSlot, Refusal, SlotChange};
use keyloom_protocol::parse_integer;

use super::orders::{await_cores, await_effect, change, has_keys, order, order_row};
use super::this_node;
use crate::engine::prelude::*;
use crate::features::replication;
use crate::features::slots::slot_at;
use crate::order::Message;

pub fn commands() -> Vec<Command> {
    let plain = Flags::empty();
    vec![
        order_row("cluster|addslots", -3, plain, |c, a, r| add(singles(c, a)?, c, r))
            .syntax("slot:int...")
            .about("Gives this node slots that have no owner."),
        order_row("cluster|addslotsrange", -4, plain, |c, a, r| add(ranges(c, a)?, c, r))
            .syntax("(first:int last:int)...")
            .about("Gives this node ranges of slots that have no owner."),
        order_row("cluster|delslots", -3, plain, |c, a, r| delete(singles(c, a)?, c, r))
            .syntax("slot:int...")
            .about("Has this node forget who owns slots."),
        order_row("cluster|delslotsrange", -4, plain, |c, a, r| delete(ranges(c, a)?, c, r))
            .syntax("(first:int last:int)...")
            .about("Has this node forget who owns ranges of slots."),
        order_row("cluster|flushslots", 2, plain, flushslots)
            .about("Has an empty node give up all its slots."),
        order_row("cluster|setslot", -4, Flags::IN_STREAM, setslot)
            .syntax("slot:int (IMPORTING source|MIGRATING target|NODE owner|STABLE) [TIMEOUT milliseconds:int]")
            .about("Opens a slot for moving its keys, or settles who owns it."),
        row("cluster|flushslot", -3, Flags::WRITE | Flags::WHOLE | Flags::ADMIN, flushslot)
            .syntax("slot:int [ASYNC|SYNC]")
            .reported_flags("write admin no_async_loading")
            .categories(&["keyspace", "write", "admin", "slow", "dangerous"])
            .about("Deletes the keys in a slot."),
    ]
}

type Ranges = Vec<RangeInclusive<u16>>;

fn slot(text: &[u8]) -> Result<u16> {
    parse_integer(text)
        .and_then(slot_at)
        .ok_or(Error::SlotOutOfRange)
}

fn singles(call: &Call, args: Args) -> Result<Ranges> {
    this_node(call)?;
    args.map(|text| slot(text).map(|slot| slot..=slot))
        .collect()
}

fn ranges(call: &Call, args: Args) -> Result<Ranges> {
    this_node(call)?;
    let range = |(first, last)| match (slot(first)?, slot(last)?) {
        (first, last) if first > last => Err(Error::SlotsBackwards(first, last)),
        (first, last) => Ok(first..=last),
    };
    let pairs = args.pairs().or(Err(Error::arity(call.row().spec.name)))?;
    pairs.map(range).collect()
}

fn add(slots: Ranges, call: &mut Call, reply: &mut Reply) -> Result {
    order(call, reply, |cluster| {
        cluster.add_slots(slots.into_iter().flatten())
    })
}

fn delete(slots: Ranges, call: &mut Call, reply: &mut Reply) -> Result {
    order(call, reply, |cluster| {
        cluster.delete_slots(slots.into_iter().flatten())
    })
}

fn flushslots(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let has_keys = has_keys(call, None)?;
    order(call, reply, |cluster| cluster.flush_slots(has_keys))
}

fn flushslot(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    this_node(call)?;
    let slot = slot(args.bytes()?)?;
    _ = args.accept("ASYNC") || args.accept("SYNC");
    if !args.is_done() {
        return Err(Error::SYNTAX);
    }
    call.view.drop_slot(slot, usize::MAX);
    reply.ok();
    Ok(())
}

fn parse_setslot(mut args: Args<'_>) -> Result<(u16, SlotChange<'_>)> {
    let slot = slot(args.bytes()?)?;
    let change = match args.keyword().as_deref() {
        Some(b"STABLE") => Some(SlotChange::Stable),
        Some(b"MIGRATING") => args.next().map(SlotChange::Migrating),
        Some(b"IMPORTING") => args.next().map(SlotChange::Importing),
        Some(b"NODE") => args.next().map(SlotChange::Node),
        _ => None,
    };
    let change = change.ok_or(Error::SetSlotAction)?;
    // It bounds Valkey's wait for its replicas. Here there is none.
    while let Some(option) = args.keyword() {
        if &*option == b"TIMEOUT" {
            match parse_integer(args.next().ok_or(Error::MissingTimeout)?) {
                None => return Err(keyloom_shard::Error::TimeoutNotInteger.into()),
                Some(..0) => return Err(keyloom_shard::Error::TimeoutNegative.into()),
                Some(_) => {}
            }
        }
    }
    Ok((slot, change))
}

fn setslot(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    if call.session.replays() {
        // An error would break the link, over what the bus will settle anyway.
        _ = parse_setslot(args)
            .and_then(|(slot, how)| change(call, |cluster| cluster.mirror_set_slot(slot, how)));
        reply.ok();
        return Ok(());
    }
    let node = this_node(call)?;
    if call.settings.replication.primary.is_some() {
        return Err(Refusal::SetSlotOnReplica.into());
    }
    let words = args.words();
    let (slot, how) = parse_setslot(args)?;
    let (goes_elsewhere, is_own, is_migrating) = {
        let machine = node.machine.lock();
        let (topology, me) = (machine.cluster.topology(), machine.cluster.topology().me());
        let goes_elsewhere = matches!(how, SlotChange::Node(name) if name != me.id.as_bytes());
        let open = topology.open_slots().get(&slot);
        (
            goes_elsewhere,
            me.slots.contains(slot),
            matches!(open, Some(OpenSlot::MigratingTo(_))),
        )
    };
    let is_given_away = goes_elsewhere && is_own;
    // No key may appear between the count and the change. A migrating slot takes no new ones.
    let hold =
        (is_given_away && !is_migrating).then(|| call.state.clients.pause.write_holds.mark());
    let counted = if is_given_away {
        has_keys(call, Some(slot))
    } else {
        Ok(false)
    };
    let changed = counted.and_then(|has_keys| change(call, |it| it.set_slot(slot, how, has_keys)));
    if let Some(hold) = hold {
        drop(hold);
        call.order.broadcast(|| Message::Resume);
    }
    changed?;
    replication::pass_on_setslot(call.order, words);
    if goes_elsewhere || matches!(how, SlotChange::Importing(_)) {
        // These need not wait for the disk. After a crash, the bus tells of the new owner, and
        // loading keys that have arrived opens their slot again.
        await_cores(call, || Ok(()))?;
    } else {
        await_effect(call)?;
    }
    reply.ok();
    Ok(())
}
