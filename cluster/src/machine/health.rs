//! Whether this node may serve keys. It may not while it is cut off from most primaries, since the
//! other side may have replaced it; nor just afterwards, or after a start, until it can have heard.

use super::Cluster;
use crate::Millis;
use crate::node::NodeFlags;
use crate::slots::SLOTS;

const START_DELAY: Millis = 2000;

pub(super) struct Health {
    is_down: bool,
    started: Millis,
    /// When it was last in a minority.
    cut_off: Millis,
}

impl Health {
    pub fn new(now: Millis) -> Self {
        Self {
            is_down: true,
            started: now,
            cut_off: 0,
        }
    }
}

impl Cluster {
    pub fn is_down(&self) -> bool {
        self.health.is_down
    }

    /// Counts the delay after a start from now: the data has been loaded, and the bus opens.
    pub fn open(&mut self, occupied_slots: &[u16]) {
        self.health.started = self.now;
        self.account_for(occupied_slots);
    }

    pub(super) fn judge_health(&mut self) {
        let (mut voters, mut reachable, mut served) = (0, 0, 0);
        for node in self.topology.voters() {
            voters += 1;
            reachable += usize::from(!node.is(NodeFlags::DOWN));
            if !node.is(NodeFlags::FAILED) {
                served += node.slots.len();
            }
        }
        if voters > 0 && reachable <= voters / 2 {
            self.health.cut_off = self.now;
        }
        let rejoin_delay = self.options.node_timeout.clamp(500, 5000);
        let is_early = self.since(self.health.started) < START_DELAY && voters > 1
            || self.since(self.health.cut_off) < rejoin_delay;
        let trouble = if reachable <= voters / 2 {
            Some("most primaries are out of reach")
        } else if served < SLOTS && self.options.requires_full_coverage {
            Some("some slots are not served")
        } else if is_early && self.is_down() && self.topology.me().is(NodeFlags::PRIMARY) {
            return;
        } else {
            None
        };
        if self.health.is_down != trouble.is_some() {
            self.health.is_down = trouble.is_some();
            self.revision += 1;
            self.note(trouble.map_or("The cluster is up".into(), |trouble| {
                format!("The cluster is down: {trouble}")
            }));
        }
    }
}
