//! Who serves each slot of a cluster, as this node last knew it.

use std::collections::{BTreeMap, BTreeSet};

use keyloom_protocol::SLOTS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Nobody,
    Me,
    /// An index into [`SlotMap::nodes`].
    Node(u16),
}

/// A node, as clients are to be told of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeEndpoint {
    pub host: String,
    pub port: u16,
    pub tls_port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SlotMap {
    pub is_down: bool,
    pub nodes: Vec<NodeEndpoint>,
    /// One for each slot.
    pub owners: Box<[Owner]>,
    /// Each with the node that it is going to.
    pub migrating: BTreeMap<u16, usize>,
    pub importing: BTreeSet<u16>,
    pub own_primary: Option<usize>,
}

impl Default for SlotMap {
    fn default() -> Self {
        Self {
            is_down: true,
            nodes: Vec::new(),
            owners: vec![Owner::Nobody; SLOTS].into(),
            migrating: BTreeMap::new(),
            importing: BTreeSet::new(),
            own_primary: None,
        }
    }
}

impl SlotMap {
    /// Whether any command on this slot runs here without more ado.
    #[inline]
    pub fn is_settled(&self, slot: u16) -> bool {
        self.owners[usize::from(slot)] == Owner::Me
            && !self.is_down
            && (self.migrating.is_empty() || !self.migrating.contains_key(&slot))
    }

    /// Whether it is that of this node's primary.
    #[inline]
    pub fn is_copied(&self, slot: u16) -> bool {
        matches!(self.owners[usize::from(slot)], Owner::Node(node) if Some(node.into()) == self.own_primary)
    }

    /// Whether a client that could wait or subscribe here under `before` may no longer.
    pub fn takes_from(&self, before: &Self) -> bool {
        let is_lost = |slot: u16| {
            let (was, is) = (
                before.owners[usize::from(slot)],
                self.owners[usize::from(slot)],
            );
            is != Owner::Me
                && (was == Owner::Me || (before.is_copied(slot) && !self.is_copied(slot)))
        };
        let is_dropped = |&slot: &u16| self.owners[usize::from(slot)] != Owner::Me;
        self.is_down
            || (0..SLOTS as u16).any(is_lost)
            || before.importing.difference(&self.importing).any(is_dropped)
    }

    /// Whether this node has a use for the slot's keys.
    pub fn is_held(&self, slot: u16) -> bool {
        self.owners[usize::from(slot)] == Owner::Me
            || self.is_copied(slot)
            || self.importing.contains(&slot)
    }
}
