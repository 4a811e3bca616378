//! Handing each message to its part. A stranger gets a pong, and may ask to be met; all else that
//! it says is ignored.

use super::{Action, Cluster, Direction};
use crate::id::Id;
use crate::node::{LinkId, NodeFlags};
use crate::wire::{Beat, Body, Extensions, Header, Heartbeat, Message};

/// What a node's own word decides.
const SELF_DESCRIBED: NodeFlags = NodeFlags::LIGHT_PUBLISH
    .union(NodeFlags::MANY_MEETS)
    .union(NodeFlags::PRIMARY_FAILED)
    .union(NodeFlags::NO_FAILOVER);

impl Cluster {
    pub fn receive(&mut self, link: LinkId, message: Message) {
        self.traffic.received[message.kind() as usize] += 1;
        if !self.links.contains_key(&link) {
            return;
        }
        self.heard_on(link);
        match message {
            Message::Full(header, Body::Heartbeat(heartbeat)) => {
                self.receive_heartbeat(link, &header, heartbeat)
            }
            Message::Full(header, body) => {
                if self.identify(link, &header) {
                    self.take_header(&header);
                    self.receive_from_peer(&header, body);
                }
            }
            Message::Light(publication) => {
                if self.links[&link].node.is_some() {
                    self.actions.push(Action::Deliver(publication));
                }
            }
        }
    }

    /// Part of a long message is a sign of life too.
    pub fn heard_on(&mut self, link: LinkId) {
        if let Some(link) = self.links.get_mut(&link) {
            link.heard = self.now;
            if let Some(node) = link.node {
                self.topology.node(node).times.heard = self.now;
            }
        }
    }

    /// Whether the sender is a peer, and the link is its own.
    fn identify(&mut self, id: LinkId, header: &Header) -> bool {
        if !(self.topology.get(header.sender)).is_some_and(|node| node.is_peer()) {
            return false;
        }
        let link = &self.links[&id];
        let is_inbound = link.direction != Direction::Outbound;
        if is_inbound && link.node.is_none_or(|node| !self.node(node).is_peer()) {
            self.attach(id, header.sender);
        }
        self.links[&id].node == Some(header.sender)
    }

    fn take_header(&mut self, header: &Header) {
        let node = self.topology.node(header.sender);
        let old_flags = node.flags;
        node.flags = (old_flags - SELF_DESCRIBED) | (header.flags & SELF_DESCRIBED);
        (node.offset, node.times.heard) = (header.offset, self.now);
        let has_risen = header.primary.is_none() && header.epoch > node.epoch;
        if has_risen {
            (node.epoch, node.times.risen) = (header.epoch, self.now);
        }
        let is_different = (old_flags ^ node.flags).contains(NodeFlags::NO_FAILOVER);
        let epoch = header.current_epoch.max(node.epoch);
        if has_risen || is_different || epoch > self.topology.current_epoch {
            self.topology.current_epoch = epoch.max(self.topology.current_epoch);
            self.changed();
        }
        if has_risen {
            self.note_winner(header.epoch);
        }
        if header.is_paused {
            self.note_pause(header);
        }
    }

    fn receive_from_peer(&mut self, header: &Header, body: Body) {
        match body {
            Body::Fail(id) => self.take_verdict(id),
            Body::Publish(publication) => self.actions.push(Action::Deliver(publication)),
            Body::VoteRequest { is_forced } => self.consider_voting(header, is_forced),
            Body::Vote => self.count_vote(header),
            Body::Update(claim) => self.take_update(claim),
            Body::PauseRequest => self.pause_for(header.sender),
            Body::Heartbeat(_) => unreachable!("it has its own way"),
        }
    }

    fn receive_heartbeat(&mut self, link: LinkId, header: &Header, heartbeat: Heartbeat) {
        let (sender, beat) = (header.sender, heartbeat.beat);
        let takes_extensions = takes_extensions(header, heartbeat.extensions.as_ref());
        let state = self.link_mut(link);
        state.takes_extensions |= takes_extensions;
        (state.caller, state.heartbeats) = (Some(sender), state.heartbeats + 1);
        let direction = state.direction;
        if direction == Direction::Outbound && !self.check_who_answers(link, header) {
            return;
        }
        let is_peer = self.identify(link, header);
        if let Direction::Inbound { peer, local } = direction
            && beat != Beat::Pong
        {
            self.take_greeting(link, header, beat, (peer, local));
        }
        if is_peer {
            self.take_header(header);
            let flags = &mut self.topology.node(sender).flags;
            flags.set(NodeFlags::EXTENSIONS, takes_extensions);
            flags.remove(NodeFlags::MEET);
            if direction == Direction::Outbound && beat == Beat::Pong {
                self.take_answer(sender);
            }
            self.take_role(header);
            self.take_gossip(sender, &heartbeat.gossip);
            self.take_extensions(sender, heartbeat.extensions);
        }
        if beat != Beat::Pong && self.links.contains_key(&link) {
            self.send_heartbeat(link, Beat::Pong);
        }
    }

    fn take_extensions(&mut self, sender: Id, extensions: Option<Extensions>) {
        let node = self.topology.node(sender);
        let extensions = extensions.unwrap_or_default();
        // A node that can say more holds back until it knows that this one can read it.
        if node.is(NodeFlags::EXTENSIONS) && extensions.shard.is_none() {
            return;
        }
        let is_primary = node.is(NodeFlags::PRIMARY);
        let new_shard = (extensions.shard).filter(|shard| is_primary && *shard != node.shard);
        if node.labels != extensions.labels {
            node.labels = extensions.labels;
            self.changed();
        }
        if let Some(shard) = new_shard {
            self.topology.set_shard(sender, shard);
            self.changed();
        }
        for (id, seconds) in extensions.forgotten {
            self.take_forgotten(id, sender, seconds);
        }
    }
}

/// Redis 7.0 marks a message as having extensions only when it has a hostname. Later servers always
/// do, and send either none, or some that include their shard's id.
fn takes_extensions(header: &Header, extensions: Option<&Extensions>) -> bool {
    header.flags.contains(NodeFlags::EXTENSIONS)
        || extensions.is_some_and(|it| it.shard.is_some() || *it == Extensions::default())
}
