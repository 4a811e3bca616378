//! What the protocol is told of the server, and what the server does at its word.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use keyloom_cluster::{Address, Cluster, Node, NodeFlags, OpenSlot, Options, Progress};

use crate::base::{NodeEndpoint, Owner, SlotMap, process};
use crate::config::{EndpointType, HostPort, Settings};
use crate::features::{replication, slots};
use crate::order::{Message, Order};
use crate::state::cluster::{ClusterNode, Machine, WriteHold};
use crate::state::replication::LinkStage;
use crate::state::{State, Stats};

/// Runs `body` on a machine that knows how things stand, and then brings the server into line.
pub fn drive<T>(
    node: &ClusterNode,
    state: &Arc<State>,
    order: &Arc<Order>,
    body: impl FnOnce(&mut Machine) -> T,
) -> T {
    let machine = &mut *node.machine.lock();
    let settings = state.settings.current();
    let progress = progress(machine, state, order);
    machine.cluster.observe(state.clock.now(), progress);
    machine.cluster.configure(options(&settings, node.bus_port));
    if progress.is_primary_empty && !machine.cluster.has_fresh_data() {
        // Too old to take the primary's place, the data is not worth keeping.
        state.replication.link.lock().is_ordered = true;
    }
    let outcome = body(machine);
    apply(machine, state, order, &settings);
    outcome
}

/// Due after a change of settings. While the data loads, that is left to the bus's start.
pub fn obey(state: &Arc<State>, order: &Arc<Order>) {
    if let Some(node) = state.cluster.get().filter(|_| !state.saves.is_loading()) {
        drive(node, state, order, |_| node.wake());
    }
}

pub fn options(settings: &Settings, bus_port: u16) -> Options {
    let cluster = &settings.cluster;
    let ping_ms = i64::from(settings.replication.ping_seconds) * 1000;
    // This is years, and leaves room to compute with.
    let node_timeout = cluster.node_timeout_ms.clamp(1, 1 << 40);
    let max_data_age = node_timeout.saturating_mul(cluster.validity_factor);
    Options {
        address: announced_address(settings, bus_port),
        labels: cluster.labels.clone(),
        is_tls: cluster.uses_tls,
        node_timeout,
        manual_failover_timeout: cluster.manual_failover_timeout_ms,
        forget_for: cluster.forget_seconds.saturating_mul(1000),
        max_data_age: (max_data_age > 0).then(|| max_data_age.saturating_add(ping_ms)),
        never_fails_over: cluster.never_fails_over,
        requires_full_coverage: cluster.requires_full_coverage,
        allows_replica_migration: cluster.allows_replica_migration,
        migration_barrier: cluster.migration_barrier,
    }
}

pub fn announced_address(settings: &Settings, bus_port: u16) -> Address {
    let announced = &settings.cluster.announced;
    let choose = |announced, own| if announced == 0 { own } else { announced };
    Address {
        ip: announced.ip.clone(),
        port: choose(announced.port, settings.port),
        tls_port: choose(announced.tls_port, settings.connections.tls_port),
        bus_port: choose(announced.bus_port, bus_port),
    }
}

fn progress(machine: &Machine, state: &State, order: &Order) -> Progress {
    // This is read first, so that the offset is from after it.
    let is_still = (machine.hold.as_ref()).is_some_and(|hold| hold.is_still.load(SeqCst));
    let (offset, has_stream) = {
        let backlog = &order.journal.logs().backlog;
        (backlog.offset(), backlog.point().is_some())
    };
    let has_lost_data = machine.followed.is_some()
        && !has_stream
        && (state.saves.is_loading() || state.stats.sum(Stats::keys) == 0);
    let link = state.replication.link.lock();
    Progress {
        offset,
        followed_at: match link.stage {
            LinkStage::Up => Some(link.heard_at),
            _ => link.followed_until,
        },
        has_lost_data,
        is_primary_empty: replication::refuses_empty_primary(&link),
        is_still,
    }
}

fn apply(machine: &mut Machine, state: &Arc<State>, order: &Arc<Order>, settings: &Settings) {
    // Writes wait through a change of role. So a new primary holds them before it claims the slots,
    // and an old one redirects them before it refuses them.
    let is_primary = machine.cluster.topology().me().is(NodeFlags::PRIMARY);
    if is_primary {
        direct_replication(machine, state, settings);
    }
    let basis = (machine.cluster.revision(), settings.cluster.endpoint_type);
    if machine.published.replace(basis) != Some(basis) {
        let map = slot_map(&machine.cluster, settings);
        if settings.cluster.map.as_deref() != Some(&map) {
            slots::publish(state, map);
        }
    }
    if !is_primary {
        direct_replication(machine, state, settings);
    }
    if !machine.cluster.holds_writes() {
        if machine.hold.take().is_some() {
            order.broadcast(|| Message::Resume);
        }
    } else if machine.hold.is_none() {
        machine.hold = Some(hold_writes(state, order));
    }
}

/// Port 0 stands for a primary whose address is not known, and leads nowhere.
pub fn primary_address(cluster: &Cluster, settings: &Settings) -> Option<HostPort> {
    let topology = cluster.topology();
    let known = topology.my_primary().filter(|it| !it.address.ip.is_empty());
    let nowhere = || HostPort {
        host: "127.0.0.1".into(),
        port: 0,
    };
    (topology.me().is(NodeFlags::REPLICA))
        .then(|| known.map_or_else(nowhere, |it| client_address(it, settings)))
}

/// Where this node connects to another as its client.
pub fn client_address(node: &Node, settings: &Settings) -> HostPort {
    HostPort {
        host: node.address.ip.as_str().into(),
        port: node.address.client_port(settings.replication.uses_tls),
    }
}

fn direct_replication(machine: &mut Machine, state: &State, settings: &Settings) {
    let primary = machine.cluster.topology().me().primary;
    let address = primary_address(&machine.cluster, settings);
    let is_same_node = std::mem::replace(&mut machine.followed, primary) == primary;
    match address {
        _ if is_same_node && address == settings.replication.primary => {}
        Some(address) if is_same_node => replication::relocate_primary(state, address),
        address => _ = replication::change_primary(state, address),
    }
}

/// Earlier writes may take long to end, and the bus must not wait for them.
fn hold_writes(state: &State, order: &Arc<Order>) -> WriteHold {
    let hold = WriteHold {
        _permit: state.clients.pause.write_holds.mark(),
        is_still: Arc::<AtomicBool>::default(),
    };
    let (order, is_still) = (order.clone(), hold.is_still.clone());
    let spawned = process::spawn("handover".into(), move || {
        order.settle();
        is_still.store(true, SeqCst);
    });
    if let Err(error) = spawned {
        tracing::error!(%error, "Cannot hand over to the replica");
    }
    hold
}

/// The host that clients are sent to.
pub fn endpoint(node: &Node, settings: &Settings) -> String {
    match settings.cluster.endpoint_type {
        EndpointType::Ip => node.client_address().ip,
        EndpointType::Hostname if node.labels.hostname.is_empty() => "?".into(),
        EndpointType::Hostname => node.labels.hostname.clone(),
        EndpointType::Unknown => String::new(),
    }
}

fn slot_map(cluster: &Cluster, settings: &Settings) -> SlotMap {
    let topology = cluster.topology();
    let mut map = SlotMap {
        is_down: cluster.is_down(),
        ..SlotMap::default()
    };
    let mut indexes = BTreeMap::new();
    for node in topology.nodes().filter(|it| !it.is(NodeFlags::HANDSHAKE)) {
        let Address { port, tls_port, .. } = node.client_address();
        let owner = match node.is(NodeFlags::MYSELF) {
            true => Owner::Me,
            false => Owner::Node(map.nodes.len() as u16),
        };
        for range in node.slots.ranges() {
            map.owners[usize::from(*range.start())..=usize::from(*range.end())].fill(owner);
        }
        indexes.insert(node.id, map.nodes.len());
        let host = endpoint(node, settings);
        map.nodes.push(NodeEndpoint {
            host,
            port,
            tls_port,
        });
    }
    map.own_primary = topology.me().primary.map(|id| indexes[&id]);
    let mut importing = BTreeSet::new();
    // A replica only remembers its primary's open slots, in case it takes over.
    let is_primary = topology.me().is(NodeFlags::PRIMARY);
    for (&slot, open) in topology.open_slots().iter().filter(|_| is_primary) {
        match open {
            OpenSlot::MigratingTo(id) => _ = map.migrating.insert(slot, indexes[id]),
            OpenSlot::ImportingFrom(_) => _ = importing.insert(slot),
        }
    }
    SlotMap { importing, ..map }
}

/// Whether this replica's primary is there on the bus.
pub fn reaches_primary(node: &ClusterNode) -> bool {
    let machine = node.machine.lock();
    let primary = machine.cluster.topology().my_primary();
    primary.is_some_and(|it| it.inbound.is_some() && !it.is(NodeFlags::DOWN))
}
