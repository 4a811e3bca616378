//! Reading messages. Text that is kept is checked here, so that no peer can spoil `nodes.conf`.

use super::*;
use crate::node::{is_host, is_node_name};

/// The part that both kinds of header share.
pub const PREFIX_LEN: usize = 16;
/// Room for gossip about every node, twice over.
const MAX_CONTROL_LEN: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a message has {0}")]
pub struct Malformed(&'static str);

type Read<T> = Result<T, Malformed>;

/// The length of the message that starts so. Only a publication, or a message that is skipped, may
/// take up the allowance of `max_payload` bytes.
pub fn message_len(prefix: &[u8; PREFIX_LEN], max_payload: usize) -> Read<usize> {
    let prefix = Cursor(prefix).prefix()?;
    let least = if prefix.is_light {
        PREFIX_LEN
    } else {
        HEADER_LEN
    };
    let most = match prefix.kind {
        None | Some(Kind::Publish | Kind::PublishShard | Kind::Module) => {
            MAX_CONTROL_LEN.saturating_add(max_payload)
        }
        _ => MAX_CONTROL_LEN,
    };
    match (least..=most).contains(&prefix.len) {
        true => Ok(prefix.len),
        false => Err(Malformed("a length out of bounds")),
    }
}

/// `bytes` is one whole message. `None` stands for one of a type or version that is skipped.
pub fn decode(bytes: &[u8], is_tls: bool) -> Read<Option<Message>> {
    let mut cursor = Cursor(bytes);
    let prefix = cursor.prefix()?;
    let message = match prefix.kind {
        None | Some(Kind::Module) => return Ok(None),
        Some(kind @ (Kind::Publish | Kind::PublishShard)) if prefix.is_light => {
            Message::Light(cursor.publication(kind)?)
        }
        Some(_) if prefix.is_light => return Ok(None),
        Some(kind) => cursor.full_message(kind, &prefix, is_tls)?,
    };
    match cursor.0.is_empty() && prefix.len == bytes.len() {
        true => Ok(Some(message)),
        false => Err(Malformed("bytes left over")),
    }
}

struct Prefix {
    len: usize,
    kind: Option<Kind>,
    is_light: bool,
    main_port: u16,
    rumours: u16,
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> Read<&'a [u8]> {
        self.0.split_off(..len).ok_or(Malformed("too few bytes"))
    }

    fn array<const LEN: usize>(&mut self) -> Read<&'a [u8; LEN]> {
        Ok(self.take(LEN)?.try_into().expect("it has that length"))
    }

    fn u16(&mut self) -> Read<u16> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Read<u32> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Read<u64> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn optional_id(&mut self) -> Read<Option<Id>> {
        match self.array()? {
            bytes if *bytes == [0; Id::LEN] => Ok(None),
            bytes => Id::parse(bytes).map(Some).ok_or(Malformed("a bad id")),
        }
    }

    fn id(&mut self) -> Read<Id> {
        self.optional_id()?.ok_or(Malformed("an empty id"))
    }

    fn ip(&mut self) -> Read<String> {
        let ip = text(self.take(IP_LEN)?).filter(|ip| is_host(ip));
        ip.map(String::from).ok_or(Malformed("a bad address"))
    }

    fn flags(&mut self) -> Read<NodeFlags> {
        self.u16().map(NodeFlags::from_bits_truncate)
    }

    fn slots(&mut self) -> Read<SlotSet> {
        self.array().map(SlotSet::from_bytes)
    }

    fn prefix(&mut self) -> Read<Prefix> {
        if self.array()? != SIGNATURE {
            return Err(Malformed("no signature"));
        }
        let (len, version, main_port) = (self.u32()?, self.u16()?, self.u16()?);
        let (code, rumours) = (self.u16()?, self.u16()?);
        let kind = Kind::ALL.get(usize::from(code & !LIGHT));
        Ok(Prefix {
            len: len as usize,
            kind: kind.filter(|_| version == VERSION).map(|(kind, _)| *kind),
            is_light: code & LIGHT != 0,
            main_port,
            rumours,
        })
    }

    fn full_message(&mut self, kind: Kind, prefix: &Prefix, is_tls: bool) -> Read<Message> {
        let (current_epoch, epoch, offset) = (self.u64()?, self.u64()?, self.u64()?);
        let (sender, slots, primary) = (self.id()?, self.slots()?, self.optional_id()?);
        let (ip, extension_count) = (self.ip()?, self.u16()?);
        self.take(RESERVED_LEN)?;
        let ports = [prefix.main_port, self.u16()?, self.u16()?];
        let (flags, &[state, bits, _, _]) = (self.flags()?, self.array()?);
        let header = Header {
            sender,
            address: Address::from_ports(ip, ports, is_tls),
            flags,
            primary,
            current_epoch,
            epoch,
            slots,
            offset,
            is_cluster_down: state != 0,
            is_paused: bits & PAUSED != 0,
        };
        let mut heartbeat = |beat| {
            let gossip = (0..prefix.rumours).map(|_| self.rumour(is_tls));
            Ok(Body::Heartbeat(Heartbeat {
                beat,
                gossip: gossip.collect::<Read<_>>()?,
                extensions: (bits & HAS_EXTENSIONS != 0)
                    .then(|| self.extensions(extension_count))
                    .transpose()?,
            }))
        };
        let body = match kind {
            Kind::Ping => heartbeat(Beat::Ping)?,
            Kind::Pong => heartbeat(Beat::Pong)?,
            Kind::Meet => heartbeat(Beat::Meet)?,
            Kind::Fail => Body::Fail(self.id()?),
            Kind::Publish | Kind::PublishShard => Body::Publish(self.publication(kind)?),
            Kind::VoteRequest => Body::VoteRequest {
                is_forced: bits & FORCED != 0,
            },
            Kind::Vote => Body::Vote,
            Kind::Update => Body::Update(Claim {
                epoch: self.u64()?,
                owner: self.id()?,
                slots: self.slots()?,
            }),
            Kind::PauseRequest => Body::PauseRequest,
            Kind::Module => unreachable!("it is skipped"),
        };
        Ok(Message::Full(Box::new(header), body))
    }

    fn rumour(&mut self, is_tls: bool) -> Read<Rumour> {
        let (id, pinged_seconds, answered_seconds) = (self.id()?, self.u32()?, self.u32()?);
        let (ip, main_port, bus_port) = (self.ip()?, self.u16()?, self.u16()?);
        let (flags, other_port, _) = (self.flags()?, self.u16()?, self.u16()?);
        Ok(Rumour {
            id,
            address: Address::from_ports(ip, [main_port, other_port, bus_port], is_tls),
            flags,
            pinged_seconds,
            answered_seconds,
        })
    }

    fn extensions(&mut self, count: u16) -> Read<Extensions> {
        let mut all = Extensions::default();
        for _ in 0..count {
            let (len, kind, _) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if len < 8 || len % 8 != 0 {
                return Err(Malformed("an extension of a bad length"));
            }
            let mut data = Cursor(self.take(len - 8)?);
            // A label that cannot be stored is no reason to cut its node off.
            let label = text(data.0).unwrap_or_default();
            match kind {
                HOSTNAME if is_host(label) => all.labels.hostname = label.into(),
                NODE_NAME if is_node_name(label) => all.labels.name = label.into(),
                FORGOTTEN_NODE => all.forgotten.push((data.id()?, data.u64()?)),
                SHARD_ID => all.shard = Some(data.id()?),
                CLIENT_IPV4 => all.labels.client_ipv4 = label.parse().ok(),
                CLIENT_IPV6 => all.labels.client_ipv6 = label.parse().ok(),
                CLIENT_PORT => all.labels.client_port = data.u16()?,
                CLIENT_TLS_PORT => all.labels.client_tls_port = data.u16()?,
                _ => {}
            }
        }
        Ok(all)
    }

    fn publication(&mut self, kind: Kind) -> Read<Publication> {
        let (channel_len, payload_len) = (self.u32()?, self.u32()?);
        Ok(Publication {
            is_sharded: kind == Kind::PublishShard,
            channel: self.take(channel_len as usize)?.into(),
            payload: self.take(payload_len as usize)?.into(),
        })
    }
}

/// Whatever follows the closing zero is padding, and need not be zero.
fn text(field: &[u8]) -> Option<&str> {
    std::ffi::CStr::from_bytes_until_nul(field)
        .ok()?
        .to_str()
        .ok()
}
