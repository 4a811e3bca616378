//! The bus's messages. Numbers are big-endian, and each message starts with its length.
//!
//! - `decode`: finds messages in a stream of bytes, and reads them.
//! - `encode`: writes them.
//!
//! Both are told whether the bus runs over TLS, since an address gives that kind of port first.

mod decode;
mod encode;

pub use decode::{Malformed, PREFIX_LEN, decode, message_len};
pub use encode::encode;

use crate::id::Id;
use crate::node::{Address, Labels, NodeFlags};
use crate::slots::SlotSet;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
/// In a message's type, it marks the short header.
const LIGHT: u16 = 0x8000;
const HEADER_LEN: usize = 2256;
const IP_LEN: usize = Address::MAX_IP_LEN + 1;
const RESERVED_LEN: usize = 30;

/// The bits of the header's first byte of message flags.
const PAUSED: u8 = 1;
const FORCED: u8 = 1 << 1;
const HAS_EXTENSIONS: u8 = 1 << 2;

/// The types of extensions.
const HOSTNAME: u16 = 0;
const NODE_NAME: u16 = 1;
const FORGOTTEN_NODE: u16 = 2;
const SHARD_ID: u16 = 3;
const CLIENT_IPV4: u16 = 4;
const CLIENT_IPV6: u16 = 5;
const CLIENT_PORT: u16 = 6;
const CLIENT_TLS_PORT: u16 = 7;

/// A message's type, by its number on the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    PauseRequest,
    Module,
    PublishShard,
}

impl Kind {
    /// With the names that CLUSTER INFO gives them.
    pub const ALL: [(Self, &str); 11] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::PauseRequest, "mfstart"),
        (Self::Module, "module"),
        (Self::PublishShard, "publishshard"),
    ];
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    Full(Box<Header>, Body),
    /// Its sender is whoever is at the other end of the link.
    Light(Publication),
}

/// What every full message says of its sender.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub sender: Id,
    /// With an empty IP, unless one is announced.
    pub address: Address,
    pub flags: NodeFlags,
    pub primary: Option<Id>,
    pub current_epoch: u64,
    /// A replica gives its primary's epoch and slots.
    pub epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub is_cluster_down: bool,
    /// Its writes are paused for a manual failover, so the offset is final.
    pub is_paused: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Heartbeat),
    Fail(Id),
    Publish(Publication),
    /// If it is forced, the primary need not have failed.
    VoteRequest {
        is_forced: bool,
    },
    Vote,
    Update(Claim),
    /// MFSTART: a replica starts a manual failover.
    PauseRequest,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    Meet,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Heartbeat {
    pub beat: Beat,
    pub gossip: Vec<Rumour>,
    /// Empty ones say only that the sender can read them.
    pub extensions: Option<Extensions>,
}

/// What the sender knows of a third node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rumour {
    pub id: Id,
    pub address: Address,
    pub flags: NodeFlags,
    pub pinged_seconds: u32,
    pub answered_seconds: u32,
}

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Extensions {
    pub labels: Labels,
    pub shard: Option<Id>,
    /// Each with the seconds for which it stays forgotten.
    pub forgotten: Vec<(Id, u64)>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub owner: Id,
    pub epoch: u64,
    pub slots: SlotSet,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Publication {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Message {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Light(it) | Self::Full(_, Body::Publish(it)) => match it.is_sharded {
                true => Kind::PublishShard,
                false => Kind::Publish,
            },
            Self::Full(_, Body::Heartbeat(it)) => match it.beat {
                Beat::Ping => Kind::Ping,
                Beat::Pong => Kind::Pong,
                Beat::Meet => Kind::Meet,
            },
            Self::Full(_, Body::Fail(_)) => Kind::Fail,
            Self::Full(_, Body::VoteRequest { .. }) => Kind::VoteRequest,
            Self::Full(_, Body::Vote) => Kind::Vote,
            Self::Full(_, Body::Update(_)) => Kind::Update,
            Self::Full(_, Body::PauseRequest) => Kind::PauseRequest,
        }
    }
}
