//! Connections. Each node opens one to every other, and pings on that; it answers on the one that
//! the other has opened.

use std::net::IpAddr;

use super::{Action, Cluster};
use crate::Millis;
use crate::id::Id;
use crate::node::{LinkId, Node, NodeFlags};

use crate::wire::Beat;

/// How many links may be open on which no known node has spoken.
const MAX_STRANGERS: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound { peer: IpAddr, local: IpAddr },
}

#[derive(Debug)]
pub struct Link {
    pub direction: Direction,
    pub created: Millis,
    /// `None` until a known node has spoken on an inbound link.
    pub node: Option<Id>,
    pub(super) heard: Millis,
    pub(super) is_connected: bool,
    /// Who the last heartbeat on it said it was from, and how many have come.
    pub(super) caller: Option<Id>,
    pub(super) heartbeats: u64,
    /// The other end surely knows whose link this is.
    pub(super) is_recognised: bool,
    pub(super) takes_extensions: bool,
}

impl Cluster {
    pub fn link(&self, id: LinkId) -> Option<&Link> {
        self.links.get(&id)
    }

    /// The oldest stranger makes room, so that idle connections cannot lock a node out.
    pub fn accept(&mut self, peer: IpAddr, local: IpAddr) -> LinkId {
        let strangers = self.links.iter().filter(|(_, link)| link.node.is_none());
        if let Some((&oldest, _)) = strangers.rev().nth(MAX_STRANGERS - 1) {
            self.close(oldest);
        }
        self.add_link(Direction::Inbound { peer, local }, None)
    }

    pub fn connected(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else {
            return;
        };
        link.is_connected = true;
        if let Some(node) = link.node {
            self.ping(node);
        }
    }

    /// For a link that has broken, too.
    pub fn close(&mut self, id: LinkId) {
        let Some(link) = self.links.remove(&id) else {
            return;
        };
        self.actions.push(Action::Close(id));
        let Some(node) = link.node.map(|node| self.topology.node(node)) else {
            return;
        };
        match link.direction {
            Direction::Outbound => node.outbound = None,
            Direction::Inbound { .. } => node.inbound = None,
        }
    }

    pub(super) fn close_all(&mut self) {
        while let Some((&id, _)) = self.links.first_key_value() {
            self.close(id);
        }
    }

    pub(super) fn hang_up(&mut self, node: Id) {
        if let Some(link) = self.node(node).outbound {
            self.close(link);
        }
    }

    fn add_link(&mut self, direction: Direction, node: Option<Id>) -> LinkId {
        let id = LinkId(self.next_link);
        self.next_link += 1;
        let link = Link {
            direction,
            created: self.now,
            node,
            heard: self.now,
            is_connected: direction != Direction::Outbound,
            caller: None,
            heartbeats: 0,
            is_recognised: false,
            takes_extensions: false,
        };
        self.links.insert(id, link);
        id
    }

    pub(super) fn link_mut(&mut self, id: LinkId) -> &mut Link {
        self.links.get_mut(&id).expect("the link is open")
    }

    /// Makes an inbound link the one from `node`.
    pub(super) fn attach(&mut self, link: LinkId, node: Id) {
        if let Some(old) = self.link_mut(link).node.replace(node) {
            self.topology.node(old).inbound = None;
        }
        if let Some(old) = self.node(node).inbound {
            self.close(old);
        }
        let node = self.topology.node(node);
        (node.inbound, node.times.introduced) = (Some(link), 0);
    }

    /// A node may have called before this one knew it.
    pub(super) fn attach_earlier_call(&mut self, node: Id) {
        let mut calls = self.links.iter().rev();
        if let Some((&id, _)) = calls.find(|(_, it)| it.node.is_none() && it.caller == Some(node)) {
            self.attach(id, node);
        }
    }

    /// Its outbound link, if that is ready for a ping.
    pub(super) fn ready_link(&self, node: &Node) -> Option<LinkId> {
        node.outbound.filter(|link| self.links[link].is_connected)
    }

    pub(super) fn tend_links(&mut self) {
        let dead = self.links.iter().filter(|(_, link)| self.seems_dead(link));
        for link in Vec::from_iter(dead.map(|(id, _)| *id)) {
            self.close(link);
        }
        for id in self.ids_where(|node| self.is_due_a_call(node)) {
            self.dial(id);
        }
        for id in self.ids_where(|node| self.may_not_know_me(node)) {
            let node = self.topology.node(id);
            node.times.introduced = self.now;
            if let Some(link) = node.outbound {
                self.send_heartbeat(link, Beat::Meet);
            }
        }
    }

    /// A new link is tried before its node is suspected, in case only the old one is at fault.
    fn seems_dead(&self, link: &Link) -> bool {
        let timeout = self.options.node_timeout;
        if self.since(link.created) <= timeout {
            return false;
        }
        match (link.node, link.direction) {
            (None, _) => self.since(link.heard) > 2 * self.handshake_timeout(),
            (Some(node), Direction::Outbound) => {
                let pinged = self.node(node).times.pinged;
                pinged != 0 && self.since(pinged.max(link.heard)) > timeout / 2
            }
            _ => false,
        }
    }

    fn is_due_a_call(&self, node: &Node) -> bool {
        node.outbound.is_none()
            && !node.is(NodeFlags::MYSELF | NodeFlags::NO_ADDRESS)
            && (node.times.heard > node.times.dialled
                || self.since(node.times.dialled) >= (self.options.node_timeout / 20).min(1000))
    }

    pub(super) fn dial(&mut self, id: Id) {
        let link = self.add_link(Direction::Outbound, Some(id));
        let node = self.topology.node(id);
        (node.outbound, node.times.dialled) = (Some(link), self.now);
        // A node that cannot be reached has failed to answer, like any other.
        if node.times.pinged == 0 {
            node.times.pinged = self.now;
        }
        let (ip, port) = (node.address.ip.clone(), node.address.bus_port);
        self.actions.push(Action::Connect(link, ip, port));
    }

    /// It answers, but has never opened a link of its own: its half of the handshake may have timed
    /// out. One that has stopped doing so has been told to forget this node.
    fn may_not_know_me(&self, node: &Node) -> bool {
        node.times.introduced != 0
            && node.is(NodeFlags::MANY_MEETS)
            && !node.is(NodeFlags::DOWN | NodeFlags::HANDSHAKE)
            && self.ready_link(node).is_some()
            && self.since(node.times.introduced) > self.handshake_timeout()
    }
}
