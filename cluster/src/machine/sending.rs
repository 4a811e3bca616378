//! Making messages.

use super::{Action, Cluster};
use crate::id::Id;
use crate::node::{Labels, LinkId, Node, NodeFlags};
use crate::wire::{Beat, Body, Extensions, Header, Heartbeat, Message, Publication};

const ABILITIES: NodeFlags = NodeFlags::EXTENSIONS
    .union(NodeFlags::LIGHT_PUBLISH)
    .union(NodeFlags::MANY_MEETS);

impl Cluster {
    /// Passes a client's message to all nodes, or to those of this shard.
    pub fn publish(&mut self, publication: Publication) {
        let shard = self.topology.me().shard;
        let (mut light, mut full) = (Vec::new(), Vec::new());
        for node in self.topology.nodes().filter(|node| node.is_peer()) {
            let is_wanted = !publication.is_sharded || node.shard == shard;
            let Some(id) = node.outbound.filter(|_| is_wanted) else {
                continue;
            };
            // Valkey closes a link on which a short header comes before a full one from a node that it
            // knows. It knows this one by the time that it sends a second heartbeat on its own link.
            let knows_me = node
                .inbound
                .is_some_and(|it| self.links[&it].heartbeats > 1);
            let link = self.links.get_mut(&id).expect("the link is open");
            match link.is_recognised && node.is(NodeFlags::LIGHT_PUBLISH) {
                true => light.push(id),
                false => full.push(id),
            }
            link.is_recognised |= knows_me;
        }
        if !full.is_empty() {
            self.send_on(full, Body::Publish(publication.clone()));
        }
        self.post(light, Message::Light(publication));
    }

    fn post(&mut self, links: Vec<LinkId>, message: Message) {
        if !links.is_empty() {
            self.traffic.sent[message.kind() as usize] += links.len() as u64;
            self.actions.push(Action::Send(links, message));
        }
    }

    fn send_on(&mut self, links: Vec<LinkId>, body: Body) {
        self.post(links, Message::Full(Box::new(self.header()), body));
    }

    pub(super) fn send_to(&mut self, node: Id, body: Body) {
        let node = self.node(node);
        self.send_on(Vec::from_iter(node.outbound.or(node.inbound)), body);
    }

    pub(super) fn broadcast(&mut self, body: Body) {
        let peers = self.topology.nodes().filter(|node| node.is_peer());
        self.send_on(peers.filter_map(|node| node.outbound).collect(), body);
    }

    /// Sends a pong that no one has asked for.
    pub(super) fn announce(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        let peers = self.topology.nodes();
        let wanted = peers.filter(|node| node.is_peer() && is_wanted(node));
        for link in Vec::from_iter(wanted.filter_map(|node| self.ready_link(node))) {
            self.send_heartbeat(link, Beat::Pong);
        }
    }

    pub(super) fn send_heartbeat(&mut self, id: LinkId, beat: Beat) {
        let link = &self.links[&id];
        let receiver = link.node;
        let takes_extensions = link.takes_extensions
            || receiver.is_some_and(|node| self.node(node).is(NodeFlags::EXTENSIONS));
        let heartbeat = Heartbeat {
            beat,
            gossip: self.choose_gossip(receiver),
            extensions: Some(self.extensions(takes_extensions)),
        };
        self.send_on(vec![id], Body::Heartbeat(heartbeat));
    }

    /// Redis 7.0 knows only the hostname, and logs a warning for every other extension.
    fn extensions(&self, takes_all: bool) -> Extensions {
        let me = self.topology.me();
        if !takes_all {
            let labels = Labels {
                hostname: me.labels.hostname.clone(),
                ..Labels::default()
            };
            return Extensions {
                labels,
                ..Extensions::default()
            };
        }
        let seconds_left = |until: i64| (until - self.now).max(0) as u64 / 1000;
        let forgotten = self.forgotten.iter();
        Extensions {
            labels: me.labels.clone(),
            shard: Some(me.shard),
            forgotten: Vec::from_iter(forgotten.map(|(&id, &until)| (id, seconds_left(until)))),
        }
    }

    fn header(&self) -> Header {
        let me = self.topology.me();
        let head = self.topology.head(me);
        let mut flags = me.flags | ABILITIES;
        flags.set(NodeFlags::PRIMARY_FAILED, head.is(NodeFlags::FAILED));
        Header {
            sender: me.id,
            address: self.options.address.clone(),
            flags,
            primary: me.primary,
            current_epoch: self.topology.current_epoch,
            epoch: head.epoch,
            slots: head.slots.clone(),
            offset: me.offset,
            is_cluster_down: self.is_down(),
            is_paused: self.holds_writes() && self.progress.is_still,
        }
    }
}
