//! The cluster as one node sees it: all that outlasts a restart.
//!
//! No slot is in the sets of two nodes, and only a primary has any. Every id that a node or an open
//! slot names is that of a known node.

use std::collections::BTreeMap;

use crate::id::Id;
use crate::node::{Node, NodeFlags};
use crate::refusal::{Refusal, shown};
use crate::slots::SlotSet;

/// Redis suggests at most a thousand.
pub(crate) const MAX_NODES: usize = 4096;

/// A slot whose keys are on their way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpenSlot {
    MigratingTo(Id),
    ImportingFrom(Id),
}

impl OpenSlot {
    pub(crate) fn partner(&mut self) -> &mut Id {
        let (Self::MigratingTo(id) | Self::ImportingFrom(id)) = self;
        id
    }
}

#[derive(Debug, Clone)]
pub struct Topology {
    pub(crate) me: Id,
    pub(crate) nodes: BTreeMap<Id, Node>,
    pub(crate) open_slots: BTreeMap<u16, OpenSlot>,
    /// The highest epoch that has been heard of.
    pub(crate) current_epoch: u64,
    pub(crate) last_vote_epoch: u64,
    /// Slots that their owners have stopped claiming. Clients are still sent there, but any claim
    /// takes them, and this node does not speak up for the old owner.
    pub(crate) disowned: SlotSet,
}

impl Topology {
    pub fn alone(mut me: Node) -> Self {
        me.flags |= NodeFlags::MYSELF;
        Self {
            me: me.id,
            current_epoch: me.epoch,
            nodes: BTreeMap::from([(me.id, me)]),
            open_slots: BTreeMap::new(),
            last_vote_epoch: 0,
            disowned: SlotSet::default(),
        }
    }

    pub fn me(&self) -> &Node {
        &self.nodes[&self.me]
    }

    pub fn get(&self, id: Id) -> Option<&Node> {
        self.nodes.get(&id)
    }

    /// By the text that a client has sent.
    pub fn find(&self, name: &[u8]) -> Result<&Node, Refusal> {
        let node = Id::parse(name).and_then(|id| self.get(id));
        node.ok_or_else(|| Refusal::UnknownNode(shown(name)))
    }

    /// In the order of their ids.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.nodes.values()
    }

    pub fn open_slots(&self) -> &BTreeMap<u16, OpenSlot> {
        &self.open_slots
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    pub fn my_primary(&self) -> Option<&Node> {
        self.get(self.me().primary?)
    }

    /// The node whose slots and epoch `node` stands for: its primary, or itself.
    pub fn head<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary.and_then(|id| self.get(id)).unwrap_or(node)
    }

    pub fn replicas(&self, primary: Id) -> impl Iterator<Item = &Node> {
        self.nodes()
            .filter(move |node| node.primary == Some(primary))
    }

    pub fn owner(&self, slot: u16) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| node.votes())
    }

    pub(crate) fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub(crate) fn node(&mut self, id: Id) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is known")
    }

    pub(crate) fn me_mut(&mut self) -> &mut Node {
        self.node(self.me)
    }

    /// Takes the slots from whoever has them.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<Id>) {
        let has_replicas = self.nodes().any(|node| node.primary.is_some());
        for node in self.nodes.values_mut() {
            if Some(node.id) != owner {
                node.slots = &node.slots - slots;
                continue;
            }
            if has_replicas && node.slots.is_empty() {
                node.flags |= NodeFlags::WANTS_REPLICA;
            }
            node.slots = &node.slots | slots;
        }
        self.disowned = &self.disowned - slots;
    }

    /// Those of `slots` that `node` owns and still claims.
    pub(crate) fn defended_by(&self, node: &Node, slots: &SlotSet) -> SlotSet {
        &(&node.slots & slots) - &self.disowned
    }

    pub(crate) fn make_primary(&mut self, id: Id) {
        self.detach(id);
        let flags = &mut self.node(id).flags;
        *flags = (*flags - NodeFlags::REPLICA) | NodeFlags::PRIMARY;
    }

    /// It gives up its slots, and joins the shard of its primary if that is known.
    pub(crate) fn make_replica(&mut self, id: Id, primary: Id) {
        self.detach(id);
        let slots = self.node(id).slots.clone();
        self.assign(&slots, None);
        let flags = &mut self.node(id).flags;
        *flags = (*flags - NodeFlags::PRIMARY - NodeFlags::WANTS_REPLICA) | NodeFlags::REPLICA;
        if let Some(head) = self.nodes.get_mut(&primary).filter(|_| primary != id) {
            head.flags |= NodeFlags::WANTS_REPLICA;
            let shard = head.shard;
            let node = self.node(id);
            (node.primary, node.shard) = (Some(primary), shard);
        }
    }

    /// A primary whose last replica has left of its own accord is not given another.
    fn detach(&mut self, id: Id) {
        if let Some(old) = self.node(id).primary.take()
            && self.replicas(old).next().is_none()
        {
            self.node(old).flags -= NodeFlags::WANTS_REPLICA;
        }
    }

    /// Its replicas come along.
    pub(crate) fn set_shard(&mut self, primary: Id, shard: Id) {
        for node in self.nodes.values_mut() {
            if node.id == primary || node.primary == Some(primary) {
                node.shard = shard;
            }
        }
    }

    pub(crate) fn remove(&mut self, id: Id) {
        self.detach(id);
        let slots = self.node(id).slots.clone();
        self.assign(&slots, None);
        self.nodes.remove(&id);
        self.open_slots.retain(|_, open| *open.partner() != id);
        for node in self.nodes.values_mut() {
            node.reports.remove(&id);
            node.primary.take_if(|primary| *primary == id);
        }
    }
}
