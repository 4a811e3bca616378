//! A cluster's slots, as they concern this node's keys and clients.

use std::ops::RangeInclusive;
use std::sync::Arc;

use keyloom_protocol::{SLOTS, Version, key_slot};
use keyloom_shard::{View, Waiter};
use parking_lot::Mutex;

use crate::base::{Owner, SlotMap, process};
use crate::catalog::Topic;
use crate::config::{ClusterMode, Settings};
use crate::engine::prelude::*;
use crate::engine::redirection::address_for;
use crate::order::{Order, ShardWork};
use crate::state::{Client, State};

pub const ALL: RangeInclusive<u16> = 0..=SLOTS as u16 - 1;
/// How many keys of lost slots a shard deletes between other work.
const DROPPED_KEYS: usize = 500;

pub fn commands() -> Vec<Command> {
    let counts = Flags::STALE | Flags::WHOLE;
    vec![
        row(
            "cluster|keyslot",
            3,
            Flags::STALE | Flags::LEAVES_KEYS,
            keyslot,
        )
        .syntax("name")
        .about("Returns the slot of a key."),
        row("cluster|countkeysinslot", 3, counts, countkeysinslot)
            .syntax("slot:int")
            .about("Counts this node's keys in a slot."),
        row("cluster|getkeysinslot", 4, counts, getkeysinslot)
            .syntax("slot:int count:int")
            .tips(&[tips::VARIES])
            .about("Returns some of this node's keys in a slot."),
    ]
}

pub fn connection_commands() -> Vec<Command> {
    vec![
        row("asking", 1, Flags::FAST | Flags::IMMEDIATE, asking)
            .about("Has the next command taken, though its slot is still on its way here."),
    ]
}

fn require_cluster(call: &Call) -> Result {
    (call.settings.cluster.mode != ClusterMode::Off)
        .then_some(())
        .ok_or(Error::ClusterDisabled)
}

fn asking(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    require_cluster(call)?;
    call.session.asking_commands = 2;
    reply.ok();
    Ok(())
}

fn keyslot(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    require_cluster(call)?;
    reply.integer(key_slot(args.bytes()?).into());
    Ok(())
}

pub fn slot_at(number: i64) -> Option<u16> {
    (0..SLOTS as i64).contains(&number).then_some(number as u16)
}

fn countkeysinslot(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    require_cluster(call)?;
    let slot = slot_at(args.integer()?).ok_or(Error::InvalidSlot(""))?;
    reply.count(call.view.count_in_slot(slot));
    Ok(())
}

fn getkeysinslot(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    require_cluster(call)?;
    let wanted = slot_at(args.integer()?).zip(usize::try_from(args.integer()?).ok());
    let (slot, count) = wanted.ok_or(Error::InvalidSlot(" or number of keys"))?;
    reply.bulks(call.view.keys_in_slot(slot, count).iter());
    Ok(())
}

/// Commands that were admitted under the old map may still be on their way to the order. Whoever
/// must know that they are not, such as SETSLOT before it replies, has to wait for every core.
pub fn publish(state: &State, map: SlotMap) {
    let before = state.settings.current().cluster.map.clone();
    let concerns_clients = before.is_none_or(|before| map.takes_from(&before));
    state
        .settings
        .edit(|settings| settings.cluster.map = Some(Arc::new(map)));
    if !concerns_clients {
        return;
    }
    let settings = state.settings.current();
    for client in state.clients.all() {
        let waiter = client.details.lock().waiter.clone();
        waiter.inspect(|waiter| redirect_waiter(&client, waiter, &settings));
        end_lost_subscriptions(&client, state, &settings);
    }
}

/// Ends a wait that no command on this node could end any more.
pub fn redirect_waiter(client: &Client, waiter: &Waiter, settings: &Settings) {
    // Only a stream's reader may go on waiting on a replica.
    redirect(client, waiter, settings, waiter.block.only_reads());
}

/// The same on a primary that has become a replica, which keeps no waiter.
pub fn redirect_from_demoted(client: &Client, waiter: &Waiter, settings: &Settings) {
    redirect(client, waiter, settings, false);
}

fn redirect(client: &Client, waiter: &Waiter, settings: &Settings, takes_a_copy: bool) {
    let (Some(map), Some(key)) = (&settings.cluster.map, waiter.block.keys.first()) else {
        return;
    };
    let slot = key_slot(&key.bytes);
    let may_stay = map.importing.contains(&slot) || (map.is_copied(slot) && takes_a_copy);
    let error = match map.owners[usize::from(slot)] {
        _ if map.is_down => Error::ClusterDown("The cluster is down"),
        Owner::Nobody => Error::ClusterDown("Hash slot not served"),
        Owner::Node(node) if !may_stay => {
            Error::Moved(slot, address_for(client, node.into(), map, settings))
        }
        _ => return,
    };
    client.unblock(waiter, Some(error));
}

fn end_lost_subscriptions(client: &Client, state: &State, settings: &Settings) {
    let channels = client
        .details
        .lock()
        .subscriptions
        .of(Topic::ShardChannel)
        .clone();
    let is_lost = |name: &[u8]| {
        settings
            .cluster
            .map
            .as_ref()
            .is_some_and(|map| !map.is_held(key_slot(name)))
    };
    for name in channels.iter().filter(|name| is_lost(name)) {
        state.pubsub.unsubscribe(client, Topic::ShardChannel, name);
        let mut bytes = Vec::new();
        let mut push = Reply::new(&mut bytes, Version::Resp3);
        push.push(3);
        push.bulk("sunsubscribe");
        push.bulk(name);
        push.count(
            client
                .details
                .lock()
                .subscriptions
                .of(Topic::ShardChannel)
                .len(),
        );
        client.push(&bytes, None, settings);
    }
}

/// Deletes their keys on a thread of its own, for as long as the slots are not this node's again.
pub fn drop_keys(state: &Arc<State>, order: &Arc<Order>, mut slots: Vec<u16>) {
    let (state, order) = (state.clone(), order.clone());
    let spawned = process::spawn("lost-slots".into(), move || {
        order.call_roll();
        while !slots.is_empty() {
            let owned = state.clone();
            slots = each_shard(&order, move |view| {
                let settings = owned.settings.current();
                let is_lost = |slot| {
                    !settings.replays
                        && settings
                            .cluster
                            .map
                            .as_ref()
                            .is_some_and(|it| !it.is_held(slot))
                };
                let (mut room, mut left) = (DROPPED_KEYS, slots.clone());
                left.retain(|&slot| {
                    if is_lost(slot) && room > 0 {
                        room -= view.drop_slot(slot, room);
                    }
                    is_lost(slot) && view.count_in_slot(slot) > 0
                });
                left
            });
        }
    });
    if let Err(error) = spawned {
        tracing::error!(%error, "Cannot delete the keys of lost slots");
    }
}

/// Those of `slots` in which this node has keys. It waits for the shards, so it is not for a core.
pub fn occupied(order: &Order, slots: RangeInclusive<u16>) -> Vec<u16> {
    each_shard(order, move |view| {
        Vec::from_iter(slots.clone().filter(|&slot| view.count_in_slot(slot) > 0))
    })
}

/// Joins the slots that `work` gives on each shard.
fn each_shard(
    order: &Order,
    work: impl Fn(&mut View) -> Vec<u16> + Send + Sync + 'static,
) -> Vec<u16> {
    let shared = Arc::new((work, Mutex::new(Vec::new())));
    order.run_on_shards(std::iter::repeat_with(|| {
        let shared = shared.clone();
        Box::new(move |view: &mut View| {
            let slots = shared.0(view);
            shared.1.lock().extend(slots);
        }) as ShardWork
    }));
    let mut slots = std::mem::take(&mut *shared.1.lock());
    slots.sort_unstable();
    slots
}
