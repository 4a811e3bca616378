//! What is known of one node.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::Millis;
use crate::id::Id;
use crate::slots::SlotSet;

bitflags::bitflags! {
    /// With the values that they have on the bus.
    #[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// It has not answered this node in time: PFAIL.
        const SUSPECTED = 1 << 2;
        /// Most primaries suspect it: FAIL.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// Only its address is known, and its id is made up.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It may not know this node, so it is greeted with MEET.
        const MEET = 1 << 7;
        /// A primary that should have a replica, so that a spare one may move to it.
        const WANTS_REPLICA = 1 << 8;
        const NO_FAILOVER = 1 << 9;
        /// It takes extensions other than the hostname without complaint.
        const EXTENSIONS = 1 << 10;
        /// It reads publications that have the short header.
        const LIGHT_PUBLISH = 1 << 11;
        /// It may be sent MEET more than once.
        const MANY_MEETS = 1 << 12;
        /// A replica that knows that its primary has failed.
        const PRIMARY_FAILED = 1 << 13;

        const ROLE = Self::PRIMARY.bits() | Self::REPLICA.bits();
        const DOWN = Self::SUSPECTED.bits() | Self::FAILED.bits();
    }
}

/// One connection of the bus. Numbers are never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub usize);

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Address {
    /// Empty if it is not known.
    pub ip: String,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub const MAX_IP_LEN: usize = 45;
    /// How far the bus's port is above the clients', unless it is set.
    pub const BUS_PORT_OFFSET: u16 = 10000;

    pub fn client_port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.port }
    }

    /// Messages and files give first the clients' port that is of the same kind as the bus.
    pub(crate) fn from_ports(ip: String, [main, other, bus_port]: [u16; 3], is_tls: bool) -> Self {
        let (port, tls_port) = if is_tls { (other, main) } else { (main, other) };
        Self {
            ip,
            port,
            tls_port,
            bus_port,
        }
    }
}

/// What a node says of itself for the sake of clients and people. Any may be empty, or zero.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Labels {
    pub hostname: String,
    pub name: String,
    pub client_ipv4: Option<Ipv4Addr>,
    pub client_ipv6: Option<Ipv6Addr>,
    pub client_port: u16,
    pub client_tls_port: u16,
}

/// Whether an address or a hostname can stand in `nodes.conf` and in replies.
pub fn is_host(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
    text.len() < 256 && text.bytes().all(is_allowed)
}

/// The same for the name that people know a node by.
pub fn is_node_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:/".contains(&byte);
    text.len() < 256 && text.bytes().all(is_allowed)
}

#[derive(Debug, Clone)]
pub struct Node {
    pub id: Id,
    pub shard: Id,
    pub address: Address,
    pub labels: Labels,
    pub flags: NodeFlags,
    /// A replica's primary, if that is a known node.
    pub primary: Option<Id>,
    /// Of two claims to a slot, that with the higher epoch holds.
    pub epoch: u64,
    pub slots: SlotSet,
    /// How far it is in its shard's stream of changes.
    pub offset: u64,
    /// The link that this node has opened to it, and the one that it has opened.
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub(crate) times: Times,
    /// The primaries that have said that it is down, and when.
    pub(crate) reports: BTreeMap<Id, Millis>,
}

/// Zero stands for never.
#[derive(Debug, Default, Clone)]
pub(crate) struct Times {
    pub added: Millis,
    /// Of the oldest ping that is still unanswered.
    pub pinged: Millis,
    pub answered: Millis,
    pub heard: Millis,
    pub dialled: Millis,
    /// When it was last sent MEET, or added. Zero once it has opened a link to this node.
    pub introduced: Millis,
    pub failed: Millis,
    /// When it was last seen to become a primary, or to take a new epoch.
    pub risen: Millis,
    pub orphaned: Millis,
}

impl Node {
    /// It is a shard of its own until it says otherwise.
    pub fn new(id: Id, flags: NodeFlags, address: Address) -> Self {
        Self {
            id,
            shard: id,
            address,
            labels: Labels::default(),
            flags,
            primary: None,
            epoch: 0,
            slots: SlotSet::default(),
            offset: 0,
            outbound: None,
            inbound: None,
            times: Times::default(),
            reports: BTreeMap::new(),
        }
    }

    /// Whether it has any of the flags.
    pub fn is(&self, flags: NodeFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Only primaries that own slots count towards a majority.
    pub fn votes(&self) -> bool {
        self.is(NodeFlags::PRIMARY) && !self.slots.is_empty()
    }

    /// Another node, whose id is known.
    pub(crate) fn is_peer(&self) -> bool {
        !self.is(NodeFlags::MYSELF | NodeFlags::HANDSHAKE)
    }

    /// Its address as clients are told it.
    pub fn client_address(&self) -> Address {
        let (labels, address) = (&self.labels, &self.address);
        let announced = match address.ip.contains(':') {
            true => labels.client_ipv6.map(|ip| ip.to_string()),
            false => labels.client_ipv4.map(|ip| ip.to_string()),
        };
        let choose = |announced, own| if announced == 0 { own } else { announced };
        Address {
            ip: announced.unwrap_or_else(|| address.ip.clone()),
            port: choose(labels.client_port, address.port),
            tls_port: choose(labels.client_tls_port, address.tls_port),
            bus_port: address.bus_port,
        }
    }
}
