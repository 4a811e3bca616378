//! Who is in the cluster, and where. A node gets in by MEET, or by a member's gossip.

use std::net::IpAddr;

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::{Address, LinkId, Node, NodeFlags};
use crate::topology::MAX_NODES;
use crate::wire::{Beat, Header};

/// The most that a peer's word keeps a node forgotten for.
const MAX_FORGET_SECONDS: u64 = 365 * 24 * 3600;

impl Cluster {
    pub(super) fn handshake_timeout(&self) -> Millis {
        self.options.node_timeout.max(1000)
    }

    /// Returns whether there was room.
    pub(super) fn add_node(&mut self, id: Id, flags: NodeFlags, address: Address) -> bool {
        if self.topology.nodes.len() >= MAX_NODES {
            return false;
        }
        let mut node = Node::new(id, flags, address);
        (node.times.added, node.times.introduced) = (self.now, self.now);
        node.times.failed = self.now;
        self.topology.nodes.insert(id, node);
        self.attach_earlier_call(id);
        self.dial(id);
        true
    }

    /// Returns the id that it goes by meanwhile, or `None` if there is no room.
    pub(super) fn start_handshake(&mut self, address: Address, flags: NodeFlags) -> Option<Id> {
        let same = self.ids_where(|node| node.is(NodeFlags::HANDSHAKE) && node.address == address);
        same.first().copied().or_else(|| {
            let id = Id::random(&mut self.rng);
            (self.add_node(id, flags | NodeFlags::HANDSHAKE, address)).then_some(id)
        })
    }

    pub(super) fn remove_node(&mut self, id: Id) {
        let node = self.node(id);
        if node.is_peer() {
            self.changed();
        }
        let node = self.node(id);
        for link in [node.outbound, node.inbound].into_iter().flatten() {
            self.close(link);
        }
        self.topology.remove(id);
    }

    pub(super) fn expire_members(&mut self) {
        self.forgotten.retain(|_, until| *until > self.now);
        let is_late = |node: &Node| self.since(node.times.added) > self.handshake_timeout();
        for id in self.ids_where(|node| node.is(NodeFlags::HANDSHAKE) && is_late(node)) {
            self.remove_node(id);
        }
    }

    /// A ping or MEET on an inbound link shows where its sender is, and where this node is.
    pub(super) fn take_greeting(
        &mut self,
        link: LinkId,
        header: &Header,
        beat: Beat,
        (peer, local): (IpAddr, IpAddr),
    ) {
        let known = self.links[&link].node;
        let is_peer = known == Some(header.sender);
        let (me, local) = (self.topology.me_mut(), local.to_string());
        // Only the first ping on a link is believed, lest two routes take turns.
        let is_first = is_peer && self.links[&link].heartbeats == 1;
        if self.options.address.ip.is_empty()
            && me.address.ip != local
            && (beat == Beat::Meet || is_first || me.address.ip.is_empty())
        {
            me.address.ip = local;
            self.changed();
        }
        let mut address = header.address.clone();
        if address.ip.is_empty() {
            address.ip = peer.to_string();
        }
        if is_peer {
            self.move_node(header.sender, address);
        } else if beat == Beat::Meet
            && known.is_none()
            && self.topology.get(header.sender).is_none()
            && !self.forgotten.contains_key(&header.sender)
            && let Some(id) = self.start_handshake(address, NodeFlags::empty())
        {
            self.attach(link, id);
        }
    }

    /// Whether the node at the end of an outbound link is the one that it was opened to. This ends
    /// a handshake.
    pub(super) fn check_who_answers(&mut self, link: LinkId, header: &Header) -> bool {
        let expected = self.links[&link].node.expect("it is an outbound link");
        let sender = header.sender;
        if self.node(expected).is_peer() {
            if sender != expected {
                self.lose_address(expected);
            }
            return sender == expected;
        }
        let Some(known) = self.topology.get(sender) else {
            self.name_node(expected, header);
            return true;
        };
        if known.is_peer() {
            let mut address = header.address.clone();
            if address.ip.is_empty() {
                address.ip.clone_from(&self.node(expected).address.ip);
            }
            self.move_node(sender, address);
        }
        self.remove_node(expected);
        false
    }

    fn name_node(&mut self, made_up: Id, header: &Header) {
        let id = header.sender;
        let mut node = self.topology.nodes.remove(&made_up).expect("it is known");
        (node.id, node.shard) = (id, id);
        node.flags -= NodeFlags::HANDSHAKE;
        node.address.port = header.address.port;
        node.address.tls_port = header.address.tls_port;
        for link in [node.outbound, node.inbound].into_iter().flatten() {
            self.link_mut(link).node = Some(id);
        }
        self.note(format!("Met node {id} at {}", node.address.ip));
        self.topology.nodes.insert(id, node);
        self.attach_earlier_call(id);
        self.forgotten.remove(&id);
        self.changed();
    }

    pub(super) fn move_node(&mut self, id: Id, address: Address) {
        let node = self.topology.node(id);
        if node.address == address {
            return;
        }
        let text = format!(
            "Node {id} is now at {}, bus port {}",
            address.ip, address.bus_port
        );
        node.address = address;
        node.flags -= NodeFlags::NO_ADDRESS;
        self.hang_up(id);
        self.dial(id);
        self.note(text);
        self.changed();
    }

    /// Its ping stays unanswered, so it is suspected in time, unless it turns up elsewhere.
    fn lose_address(&mut self, id: Id) {
        let node = self.topology.node(id);
        node.address = Address::default();
        node.flags |= NodeFlags::NO_ADDRESS;
        if node.times.pinged == 0 {
            node.times.pinged = self.now;
        }
        self.hang_up(id);
        self.note(format!("Another node answers at the address of {id}"));
        self.changed();
    }

    pub(super) fn forget_for(&mut self, id: Id, span: Millis) {
        if self.forgotten.len() < MAX_NODES {
            self.forgotten.insert(id, self.now.saturating_add(span));
        }
        self.remove_node(id);
        self.note(format!("Forgot node {id}"));
    }

    pub(super) fn take_forgotten(&mut self, id: Id, sender: Id, seconds: u64) {
        let is_needed = id == sender || self.topology.me().primary == Some(id);
        if !is_needed && self.topology.get(id).is_some_and(|node| node.is_peer()) {
            self.forget_for(id, seconds.min(MAX_FORGET_SECONDS) as Millis * 1000);
        }
    }
}
