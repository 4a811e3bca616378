//! Finding failed nodes. A node that leaves a ping unanswered for the node timeout is suspected.
//! It has failed once most primaries have said so within twice that time.

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::{Node, NodeFlags};
use crate::wire::{Beat, Body};

/// How often one of a few random nodes is pinged, whether or not it is due.
const SAMPLE_PERIOD: Millis = 1000;
const SAMPLE_SIZE: usize = 5;

impl Cluster {
    /// How many other primaries say that it is down.
    pub fn reports_against(&self, node: &Node) -> usize {
        let counts = |&(&reporter, &time): &(&Id, &Millis)| {
            self.since(time) <= 2 * self.options.node_timeout && self.node(reporter).votes()
        };
        node.reports.iter().filter(counts).count()
    }

    pub(super) fn ping(&mut self, id: Id) {
        let Some(link) = self.ready_link(self.node(id)) else {
            return;
        };
        let node = self.topology.node(id);
        if node.times.pinged == 0 {
            node.times.pinged = self.now;
        }
        let is_stranger = node.is(NodeFlags::MEET);
        self.send_heartbeat(link, if is_stranger { Beat::Meet } else { Beat::Ping });
    }

    pub(super) fn send_pings(&mut self) {
        let is_idle = |node: &Node| node.times.pinged == 0 && node.is_peer();
        let half_timeout = self.options.node_timeout / 2;
        let is_due = |node: &Node| is_idle(node) && self.since(node.times.answered) > half_timeout;
        for id in self.ids_where(is_due) {
            self.ping(id);
        }
        if self.since(self.sampled_at).abs() >= SAMPLE_PERIOD {
            self.sampled_at = self.now;
            let idle = self.ids_where(is_idle);
            let sample = self.rng.choose_multiple(idle, SAMPLE_SIZE).into_iter();
            if let Some(id) = sample.min_by_key(|&id| self.node(id).times.answered) {
                self.ping(id);
            }
        }
    }

    pub(super) fn suspect_the_silent(&mut self) {
        let timeout = self.options.node_timeout;
        for node in self.topology.nodes.values_mut() {
            if !node.reports.is_empty() {
                (node.reports).retain(|_, time| self.now - *time <= 2 * timeout);
            }
        }
        let is_silent = |node: &Node| {
            node.times.pinged != 0 && self.since(node.times.pinged.max(node.times.heard)) > timeout
        };
        let silent =
            self.ids_where(|node| is_silent(node) && node.is_peer() && !node.is(NodeFlags::DOWN));
        let mut has_unconfirmed = false;
        for id in silent {
            self.topology.node(id).flags |= NodeFlags::SUSPECTED;
            self.weigh_reports(id);
            has_unconfirmed |= self.node(id).is(NodeFlags::SUSPECTED) && self.node(id).votes();
        }
        // A failover waits for these reports, so they do not wait for the next pings.
        if has_unconfirmed && self.topology.me().votes() {
            self.announce(|node| node.votes() && !node.is(NodeFlags::DOWN));
        }
    }

    pub(super) fn take_report(&mut self, id: Id, reporter: Id) {
        if self.node(reporter).votes() && !self.node(id).is(NodeFlags::FAILED) {
            self.topology.node(id).reports.insert(reporter, self.now);
            self.weigh_reports(id);
        }
    }

    fn weigh_reports(&mut self, id: Id) {
        let (node, own) = (self.node(id), usize::from(self.topology.me().votes()));
        if node.is(NodeFlags::SUSPECTED)
            && self.reports_against(node) + own >= self.topology.majority()
        {
            self.take_verdict(id);
            self.broadcast(Body::Fail(id));
        }
    }

    pub(super) fn take_verdict(&mut self, id: Id) {
        let node = self.topology.nodes.get_mut(&id);
        if let Some(node) = node.filter(|node| node.is_peer() && !node.is(NodeFlags::FAILED)) {
            node.flags = (node.flags - NodeFlags::SUSPECTED) | NodeFlags::FAILED;
            node.times.failed = self.now;
            self.note(format!("Node {id} has failed"));
            self.changed();
        }
    }

    /// A failed primary that still has its slots stays failed for a while, so that an election that
    /// is under way can end.
    pub(super) fn take_answer(&mut self, id: Id) {
        let node = self.topology.node(id);
        (node.times.answered, node.times.pinged) = (self.now, 0);
        node.flags -= NodeFlags::SUSPECTED;
        let has_waited = self.now - node.times.failed > 2 * self.options.node_timeout;
        if node.is(NodeFlags::FAILED) && (has_waited || !node.votes()) {
            node.flags -= NodeFlags::FAILED;
            self.note(format!("Node {id} is back"));
            self.changed();
        }
    }
}
