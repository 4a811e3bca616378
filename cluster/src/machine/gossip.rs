//! Every heartbeat tells of a tenth of the nodes, and of all that are suspected. So a majority's
//! reports reach every node while they are still fresh.

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::{Node, NodeFlags};
use crate::wire::Rumour;

const TOLD_FLAGS: NodeFlags = NodeFlags::ROLE
    .union(NodeFlags::DOWN)
    .union(NodeFlags::NO_ADDRESS)
    .union(NodeFlags::WANTS_REPLICA)
    .union(NodeFlags::NO_FAILOVER);
/// How far a peer's clock may be ahead.
const CLOCK_SLACK: Millis = 500;

impl Cluster {
    pub(super) fn choose_gossip(&mut self, receiver: Option<Id>) -> Vec<Rumour> {
        let (mut told, mut others) = (Vec::new(), Vec::new());
        for node in self.topology.nodes().filter(|node| node.is_peer()) {
            if node.is(NodeFlags::SUSPECTED) {
                told.push(node);
            } else if node.outbound.is_some() || node.votes() {
                others.push(node);
            }
        }
        let wanted = told.len() + (self.topology.nodes.len() / 10).max(3);
        while told.len() < wanted && !others.is_empty() {
            let node = others.swap_remove(self.rng.usize(..others.len()));
            // A node without an address is worth telling of only as a report.
            let is_news = node.is(NodeFlags::FAILED) || !node.is(NodeFlags::NO_ADDRESS);
            told.extend(Some(node).filter(|_| is_news && Some(node.id) != receiver));
        }
        told.into_iter().map(rumour).collect()
    }

    pub(super) fn take_gossip(&mut self, sender: Id, gossip: &[Rumour]) {
        for rumour in gossip.iter().filter(|rumour| rumour.id != sender) {
            let has_address =
                !rumour.flags.contains(NodeFlags::NO_ADDRESS) && !rumour.address.ip.is_empty();
            match self.topology.get(rumour.id) {
                Some(node) if !node.is_peer() => {}
                Some(_) if rumour.flags.intersects(NodeFlags::DOWN) => {
                    self.take_report(rumour.id, sender)
                }
                Some(_) => self.take_good_word(sender, rumour, has_address),
                None if has_address && !self.forgotten.contains_key(&rumour.id) => {
                    // Whether it is down, this node finds out for itself.
                    let mut flags = rumour.flags & (TOLD_FLAGS - NodeFlags::DOWN);
                    if flags.contains(NodeFlags::ROLE) {
                        flags -= NodeFlags::ROLE;
                    }
                    if self.add_node(rumour.id, flags, rumour.address.clone()) {
                        self.changed();
                    }
                }
                None => {}
            }
        }
    }

    fn take_good_word(&mut self, sender: Id, rumour: &Rumour, has_address: bool) {
        let node = self.topology.node(rumour.id);
        node.reports.remove(&sender);
        let answered = Millis::from(rumour.answered_seconds) * 1000;
        if node.is(NodeFlags::DOWN | NodeFlags::NO_ADDRESS) {
            // The sender can reach it, and may know better where it is.
            if has_address && rumour.pinged_seconds == 0 {
                self.move_node(rumour.id, rumour.address.clone());
            }
        } else if node.times.pinged == 0
            && node.reports.is_empty()
            && answered <= self.now + CLOCK_SLACK
        {
            // That it has answered another node saves this one a ping.
            node.times.answered = node.times.answered.max(answered);
        }
    }
}

fn rumour(node: &Node) -> Rumour {
    Rumour {
        id: node.id,
        address: node.address.clone(),
        flags: node.flags & TOLD_FLAGS,
        pinged_seconds: (node.times.pinged / 1000) as u32,
        answered_seconds: (node.times.answered / 1000) as u32,
    }
}
