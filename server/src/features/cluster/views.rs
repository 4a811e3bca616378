//! The CLUSTER commands that describe nodes and slots.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::LazyLock;

use keyloom_cluster::{Direction, Id, Node, NodeFlags, Refusal, Topology, node_line};

use super::machine::{announced_address, drive, endpoint};
use super::this_node;
use crate::base::random_id;
use crate::config::{ClusterMode, EndpointType, Settings};
use crate::engine::prelude::*;
use crate::features::slots;

pub fn commands() -> Vec<Command> {
    let varying =
        |name, arity, flags, handler| row(name, arity, flags, handler).tips(&[tips::VARIES]);
    let (any_time, admin) = (Flags::LOADING, Flags::ADMIN | Flags::STALE);
    vec![
        row("cluster|myid", 2, any_time, myid).about("Returns this node's id."),
        varying("cluster|myshardid", 2, any_time, myshardid)
            .about("Returns the id that this node shares with its primary or replicas."),
        varying("cluster|nodes", 2, any_time, nodes).about("Describes each node in a line."),
        varying("cluster|slots", 2, any_time, slot_ranges)
            .about("Lists the ranges of slots, each with its nodes."),
        varying("cluster|shards", 2, any_time, shards)
            .about("Lists each primary with its replicas and slots."),
        varying("cluster|replicas", 3, admin, replicas)
            .syntax("node-id")
            .about("Describes a primary's replicas."),
        varying("cluster|slaves", 3, admin, replicas)
            .syntax("node-id")
            .about("The old name of CLUSTER REPLICAS."),
        varying(
            "cluster|count-failure-reports",
            3,
            admin,
            count_failure_reports,
        )
        .syntax("node-id")
        .about("Counts the other primaries that cannot reach a node."),
        varying("cluster|links", 2, Flags::STALE, links).about("Lists the connections of the bus."),
    ]
}

/// Shows the real cluster, or the emulated one.
pub fn with_topology<T>(call: &Call, body: impl FnOnce(&Topology) -> T) -> Result<T> {
    if call.settings.cluster.mode == ClusterMode::Emulated {
        return Ok(body(&emulated(call)));
    }
    let node = this_node(call)?;
    Ok(match call.state.saves.is_loading() {
        true => body(node.machine.lock().cluster.topology()),
        false => drive(node, call.state, call.order, |it| {
            body(it.cluster.topology())
        }),
    })
}

/// One node that owns every slot, at the address that the client has used unless one is announced.
fn emulated(call: &Call) -> Topology {
    static ID: LazyLock<Id> = LazyLock::new(|| Id::parse(random_id()).expect("it has that form"));
    let mut address = announced_address(call.settings, 0);
    if address.ip.is_empty() {
        let local = call.session.client.local.parse::<SocketAddr>();
        address.ip = local.map_or("127.0.0.1".into(), |it| it.ip().to_canonical().to_string());
    }
    let mut me = Node::new(*ID, NodeFlags::PRIMARY, address);
    me.labels = call.settings.cluster.labels.clone();
    me.slots = slots::ALL.collect();
    me.offset = call.order.journal.logs().backlog.offset();
    Topology::alone(me)
}

/// Whether the client is to be told the nodes' TLS ports.
fn wants_tls(call: &Call) -> bool {
    let local = call.session.client.local.parse::<SocketAddr>();
    local.is_ok_and(|it| it.port() == call.settings.connections.tls_port)
}

fn myid(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    with_topology(call, |it| reply.bulk(it.me().id.as_bytes()))
}

fn myshardid(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    with_topology(call, |it| reply.bulk(it.me().shard.as_bytes()))
}

fn nodes(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let text: String = with_topology(call, |topology| {
        let lines = topology
            .nodes()
            .map(|node| node_line(topology, node, wants_tls(call)) + "\n");
        lines.collect()
    })?;
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}

fn replicas(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let name = args.bytes()?;
    with_topology(call, |topology| {
        let primary = topology.find(name)?;
        if primary.is(NodeFlags::REPLICA) {
            return Err(Refusal::NotPrimary.into());
        }
        let lines = topology
            .replicas(primary.id)
            .map(|it| node_line(topology, it, wants_tls(call)));
        reply.bulks(Vec::from_iter(lines).iter());
        Ok(())
    })?
}

fn slot_ranges(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let is_tls = wants_tls(call);
    with_topology(call, |topology| {
        let owned = topology
            .nodes()
            .flat_map(|node| node.slots.ranges().map(move |it| (it, node)));
        let mut ranges = Vec::from_iter(owned);
        ranges.sort_by_key(|(range, _)| *range.start());
        reply.array(ranges.len());
        for (range, owner) in ranges {
            let is_available = |node: &&Node| !node.is(NodeFlags::FAILED) && node.offset != 0;
            let replicas = Vec::from_iter(topology.replicas(owner.id).filter(is_available));
            reply.array(3 + replicas.len());
            reply.integer((*range.start()).into());
            reply.integer((*range.end()).into());
            for node in [owner].into_iter().chain(replicas) {
                write_slot_node(node, is_tls, call.settings, reply);
            }
        }
    })
}

fn write_slot_node(node: &Node, is_tls: bool, settings: &Settings, reply: &mut Reply) {
    let (address, preferred) = (node.client_address(), settings.cluster.endpoint_type);
    reply.array(4);
    reply.bulk_or_null((preferred != EndpointType::Unknown).then(|| endpoint(node, settings)));
    reply.integer(address.client_port(is_tls).into());
    reply.bulk(node.id.as_bytes());
    let hostname = &node.labels.hostname;
    let others = [
        (preferred != EndpointType::Ip).then_some(["ip", &address.ip]),
        (preferred != EndpointType::Hostname && !hostname.is_empty())
            .then_some(["hostname", hostname]),
    ];
    reply.map(others.iter().flatten().count());
    others
        .iter()
        .flatten()
        .flatten()
        .for_each(|word| reply.bulk(word));
}

fn shards(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    with_topology(call, |topology| {
        let mut shards = BTreeMap::<Id, Vec<&Node>>::new();
        for node in topology.nodes().filter(|it| !it.is(NodeFlags::HANDSHAKE)) {
            shards.entry(node.shard).or_default().push(node);
        }
        reply.array(shards.len());
        for (id, mut nodes) in shards {
            nodes.sort_by_key(|node| (!node.votes(), !node.is(NodeFlags::PRIMARY)));
            let ranges = Vec::from_iter(nodes.iter().flat_map(|node| node.slots.ranges()));
            reply.map(3);
            reply.bulk("slots");
            reply.array(2 * ranges.len());
            for range in ranges {
                reply.integer((*range.start()).into());
                reply.integer((*range.end()).into());
            }
            reply.bulk("nodes");
            reply.array(nodes.len());
            nodes
                .iter()
                .for_each(|node| write_shard_node(node, call.settings, reply));
            reply.bulk("id");
            reply.bulk(id.as_bytes());
        }
    })
}

fn write_shard_node(node: &Node, settings: &Settings, reply: &mut Reply) {
    let (address, hostname) = (node.client_address(), &node.labels.hostname);
    let ports = [("port", address.port), ("tls-port", address.tls_port)];
    let ports = ports.iter().filter(|(_, port)| *port != 0);
    let is_replica = node.is(NodeFlags::REPLICA);
    reply.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
    text_field("id", node.id.as_bytes(), reply);
    ports.for_each(|&(name, port)| number_field(name, port.into(), reply));
    text_field("ip", &address.ip, reply);
    text_field("endpoint", endpoint(node, settings), reply);
    if !hostname.is_empty() {
        text_field("hostname", hostname, reply);
    }
    text_field("role", if is_replica { "replica" } else { "master" }, reply);
    number_field("replication-offset", node.offset as i64, reply);
    let health = match node.offset {
        _ if node.is(NodeFlags::FAILED) => "fail",
        0 if is_replica => "loading",
        _ => "online",
    };
    text_field("health", health, reply);
}

fn text_field(name: &str, value: impl AsRef<[u8]>, reply: &mut Reply) {
    reply.bulk(name);
    reply.bulk(value);
}

fn number_field(name: &str, value: i64, reply: &mut Reply) {
    reply.bulk(name);
    reply.integer(value);
}

fn count_failure_reports(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let cluster = &this_node(call)?.machine.lock().cluster;
    reply.count(cluster.reports_against(cluster.topology().find(args.bytes()?)?));
    Ok(())
}

fn links(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let machine = this_node(call)?.machine.lock();
    let links = machine.cluster.topology().nodes().flat_map(|node| {
        let ids = [node.outbound, node.inbound].into_iter().flatten();
        ids.filter_map(|id| Some((node.id, id, machine.cluster.link(id)?)))
    });
    let links = Vec::from_iter(links);
    reply.array(links.len());
    for (node, id, link) in links {
        let waiting = machine.unsent.iter().find(|(waiting, _)| *waiting == id);
        let unsent = waiting.map_or(0, |&(_, bytes)| bytes as i64);
        let is_outbound = link.direction == Direction::Outbound;
        reply.map(6);
        text_field("direction", if is_outbound { "to" } else { "from" }, reply);
        text_field("node", node.as_bytes(), reply);
        number_field("create-time", link.created, reply);
        text_field("events", if unsent > 0 { "rw" } else { "r" }, reply);
        number_field("send-buffer-allocated", unsent, reply);
        number_field("send-buffer-used", unsent, reply);
    }
    Ok(())
}
