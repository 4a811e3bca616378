//! Replica migration: a primary that has lost its last replica gets one from the primary that has
//! the most. All nodes pick the same one, that with the lowest id.

use std::collections::BTreeMap;

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::NodeFlags;

/// After a failover, this leaves the other replicas time to find their new primary.
const ORPHAN_DELAY: Millis = 5000;

impl Cluster {
    pub(super) fn consider_migrating(&mut self) {
        if self.topology.me().primary.is_none() || !self.options.allows_replica_migration {
            return;
        }
        let mut working: BTreeMap<Id, Vec<Id>> = BTreeMap::new();
        for node in self.topology.nodes().filter(|it| !it.is(NodeFlags::FAILED)) {
            if let Some(primary) = node.primary {
                working.entry(primary).or_default().push(node.id);
            }
        }
        let mut orphan = None;
        for node in self.topology.nodes.values_mut() {
            let is_orphan = node.votes()
                && node.is(NodeFlags::WANTS_REPLICA)
                && !node.is(NodeFlags::FAILED)
                && !working.contains_key(&node.id);
            match node.times.orphaned {
                _ if !is_orphan => node.times.orphaned = 0,
                0 => node.times.orphaned = self.now,
                since if self.now - since > ORPHAN_DELAY => _ = orphan.get_or_insert(node.id),
                _ => {}
            }
        }
        if let Some(orphan) = orphan
            && !self.is_down()
            && self.is_the_spare(working)
        {
            self.follow(orphan);
        }
    }

    fn is_the_spare(&self, mut working: BTreeMap<Id, Vec<Id>>) -> bool {
        working.retain(|&primary, _| !self.node(primary).is(NodeFlags::FAILED));
        let most = working.values().map(Vec::len).max().unwrap_or(0);
        let richest = working.values().filter(|replicas| replicas.len() == most);
        richest.min().is_some_and(|replicas| {
            let is_sound = |id: &&Id| !self.node(**id).is(NodeFlags::SUSPECTED);
            replicas[0] == self.topology.me
                && replicas.iter().filter(is_sound).count() > self.options.migration_barrier.max(1)
        })
    }
}
