//! In a cluster: whether this node runs a request, or sends its client elsewhere.
//!
//! While a slot moves, that depends on which of the keys are here. So such a request goes as a job,
//! which looks once it has its keys, and no MIGRATE can come between the look and the command.

use keyloom_protocol::{Words, key_slot};
use keyloom_shard::{Flags, Footprint, Group, KeyPlace, View};

use crate::base::{Error, Owner, Result, SlotMap};
use crate::catalog::Row;
use crate::config::Settings;
use crate::order::InTransit;
use crate::state::{Client, Session};

pub type Request<'a> = (&'static Row, Words<'a>);

/// The path of GET and SET. False leaves it to [`route`].
#[inline(always)]
pub fn is_at_home(row: &Row, slot: u16, session: &Session, map: &SlotMap) -> bool {
    map.is_settled(slot)
        || (session.reads_from_replica
            && !map.is_down
            && map.is_copied(slot)
            && !row.is(Flags::WRITE))
}

fn names_shard_channels(row: &Row) -> bool {
    row.group == Group::PubSub && row.spec.places.is_some()
}

fn for_each_name<'a>((row, words): Request<'a>, mut visit: impl FnMut(&'a [u8])) {
    if let Some(indexes) = row.spec.keys.indexes(words) {
        indexes.for_each(|index| visit(words.at(index)));
    } else if names_shard_channels(row) {
        let is_one = matches!(row.spec.places, Some([place]) if *place == KeyPlace::FIRST);
        (words
            .iter()
            .skip(1)
            .take(if is_one { 1 } else { usize::MAX }))
        .for_each(visit);
    } else {
        let mut footprint = Footprint::default();
        row.spec.keys.locate(words, &mut footprint);
        footprint
            .keys()
            .iter()
            .for_each(|key| visit(words.at(key.word)));
    }
}

/// The one slot of all that the requests name, if they name anything.
pub fn slot_of<'a>(requests: impl Iterator<Item = Request<'a>>) -> Result<Option<u16>> {
    let (mut first, mut is_crossed) = (None, false);
    for request in requests {
        for_each_name(request, |name| {
            let slot = key_slot(name);
            is_crossed |= *first.get_or_insert(slot) != slot;
        });
    }
    (!is_crossed).then_some(first).ok_or(Error::CrossSlot)
}

/// Judges a command, or a transaction's commands together.
#[inline(never)]
pub fn route<'a>(
    requests: impl Iterator<Item = Request<'a>> + Clone,
    session: &Session,
    map: &SlotMap,
    settings: &Settings,
) -> Result<Option<InTransit>> {
    match slot_of(requests.clone())? {
        Some(slot) => route_slot(slot, requests, session, map, settings),
        None => Ok(None),
    }
}

/// The same, once their slot is known.
pub fn route_slot<'a>(
    slot: u16,
    requests: impl Iterator<Item = Request<'a>> + Clone,
    session: &Session,
    map: &SlotMap,
    settings: &Settings,
) -> Result<Option<InTransit>> {
    if map.is_settled(slot) {
        return Ok(None);
    }
    let flags = requests
        .clone()
        .fold(Flags::empty(), |flags, (row, _)| flags | row.spec.flags);
    let is_for_channels = requests.clone().all(|(row, _)| names_shard_channels(row));
    // A script that may write is judged by its commands.
    let writes = flags.contains(Flags::WRITE);
    let owner = map.owners[usize::from(slot)];
    match (is_for_channels, &settings.cluster) {
        _ if owner == Owner::Nobody => return Err(Error::ClusterDown("Hash slot not served")),
        _ if !map.is_down => {}
        (true, cluster) if cluster.shard_channels_when_down => {}
        (false, cluster) if cluster.reads_when_down && !writes => {}
        (false, cluster) if cluster.reads_when_down => {
            return Err(Error::ClusterDown(
                "The cluster is down and only accepts read commands",
            ));
        }
        _ => return Err(Error::ClusterDown("The cluster is down")),
    }
    let address = |node| address_for(&session.client, node, map, settings);
    let is_importing = map.importing.contains(&slot);
    let target = map.migrating.get(&slot).filter(|_| owner == Owner::Me);
    let is_asking = session.asking_commands > 0 || flags.contains(Flags::ASKING);
    match (owner, target) {
        // MIGRATE moves whatever keys are here.
        _ if flags.contains(Flags::HOLDS_LONG) && (is_importing || target.is_some()) => Ok(None),
        (_, Some(&target)) if !is_for_channels => {
            Ok(Some(InTransit::Leaving(slot, address(target).into())))
        }
        _ if is_importing && is_asking => Ok((!is_for_channels).then_some(InTransit::Arriving)),
        _ if map.is_copied(slot)
            && (is_for_channels || (session.reads_from_replica && !writes)) =>
        {
            Ok(None)
        }
        (Owner::Node(node), _) => Err(Error::Moved(slot, address(node.into()))),
        _ => Ok(None),
    }
}

/// A client that came by TLS is given a node's port for that.
pub fn address_for(client: &Client, node: usize, map: &SlotMap, settings: &Settings) -> String {
    let (node, own_port) = (&map.nodes[node], client.local.rsplit(':').next());
    let uses_tls =
        own_port.and_then(|port| port.parse().ok()) == Some(settings.connections.tls_port);
    let port = match (node.port, node.tls_port) {
        (0, port) => port,
        (_, port @ 1..) if uses_tls => port,
        (port, _) => port,
    };
    format!("{}:{port}", node.host)
}

/// Due once the requests' keys are in the view.
pub fn check_presence<'a>(
    transit: &InTransit,
    requests: impl Iterator<Item = Request<'a>>,
    view: &View,
) -> Result {
    let (mut first, mut has_several, mut present, mut missing) = (None, false, 0, 0);
    for request in requests.filter(|(row, _)| !names_shard_channels(row)) {
        for_each_name(request, |key| {
            has_several |= *first.get_or_insert(key) != key;
            *if view.peek(key).is_some() {
                &mut present
            } else {
                &mut missing
            } += 1;
        });
    }
    match transit {
        _ if missing == 0 => Ok(()),
        InTransit::Leaving(slot, address) if present == 0 => {
            Err(Error::Ask(*slot, address.to_string()))
        }
        InTransit::Arriving if !has_several => Ok(()),
        _ => Err(Error::TryAgain),
    }
}
