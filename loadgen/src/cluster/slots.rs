//! What nodes say of who owns a slot: CLUSTER SLOTS, and the errors that turn a request away.

use std::{fmt, ops::RangeInclusive};

use anyhow::{Context, Result, bail};
use keyloom_protocol::{Frame, SLOTS};

use crate::stats::printable;

/// What a node gives as the host of one whose name it does not know.
pub const UNKNOWN_HOST: &str = "?";

#[derive(Clone, PartialEq, Eq, Hash, Debug)]
pub struct Address {
    /// Empty in a redirection to the host that sent it.
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (printable(self.host.as_bytes()), self.port) {
            (host, port) if host.contains(':') => write!(out, "[{host}]:{port}"),
            (host, port) => write!(out, "{host}:{port}"),
        }
    }
}

pub struct Range {
    pub slots: RangeInclusive<usize>,
    pub primary: Address,
    pub replicas: Vec<Address>,
}

/// Reads the reply of `asked_host` to CLUSTER SLOTS.
pub fn ranges(reply: &Frame, asked_host: &str) -> Result<Vec<Range>> {
    let ranges = match reply {
        Frame::Error(text) => bail!("CLUSTER SLOTS was refused: {}", printable(text.as_bytes())),
        Frame::Array(entries) => entries
            .iter()
            .map(|entry| range(entry, asked_host))
            .collect(),
        _ => None,
    };
    ranges.context("the reply to CLUSTER SLOTS is not a slot map")
}

fn range(entry: &Frame, asked_host: &str) -> Option<Range> {
    let Frame::Array(entry) = entry else {
        return None;
    };
    let [
        Frame::Integer(first),
        Frame::Integer(last),
        primary,
        replicas @ ..,
    ] = &entry[..]
    else {
        return None;
    };
    (0 <= *first && first <= last && *last < SLOTS as i64).then_some(Range {
        slots: *first as usize..=*last as usize,
        primary: address(primary, asked_host)?,
        replicas: replicas
            .iter()
            .filter_map(|node| address(node, asked_host))
            .collect(),
    })
}

fn address(node: &Frame, asked_host: &str) -> Option<Address> {
    let Frame::Array(node) = node else {
        return None;
    };
    let [endpoint, Frame::Integer(port), ..] = &node[..] else {
        return None;
    };
    let host = match text(endpoint) {
        Some(UNKNOWN_HOST) => node.get(3).and_then(ip),
        host => host,
    };
    Some(Address {
        host: host
            .filter(|host| !host.is_empty())
            .unwrap_or(asked_host)
            .to_owned(),
        port: (*port).try_into().ok()?,
    })
}

fn ip(metadata: &Frame) -> Option<&str> {
    let is_ip = |name| text(name) == Some("ip");
    match metadata {
        Frame::Map(pairs) => text(&pairs.iter().find(|pair| is_ip(&pair.0))?.1),
        Frame::Array(items) => text(&items.chunks_exact(2).find(|pair| is_ip(&pair[0]))?[1]),
        _ => None,
    }
}

fn text(frame: &Frame) -> Option<&str> {
    match frame {
        Frame::Bulk(bytes) => str::from_utf8(bytes).ok(),
        Frame::Simple(text) => Some(text),
        _ => None,
    }
}

/// An error that asks for the request to be sent again.
#[derive(PartialEq, Debug)]
pub enum Refusal {
    Moved(u16, Address),
    Ask(u16, Address),
    Later,
}

impl Refusal {
    pub fn parse(error: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(error).ok()?.split(' ');
        let redirection = match words.next()? {
            "MOVED" => Self::Moved,
            "ASK" => Self::Ask,
            "TRYAGAIN" | "CLUSTERDOWN" | "LOADING" => return Some(Self::Later),
            _ => return None,
        };
        let slot = words
            .next()?
            .parse()
            .ok()
            .filter(|&slot| usize::from(slot) < SLOTS)?;
        let (host, port) = words.next()?.rsplit_once(':')?;
        let address = Address {
            host: host.trim_matches(['[', ']']).to_owned(),
            port: port.parse().ok()?,
        };
        Some(redirection(slot, address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn primary(first: i64, last: i64, node: &str) -> Result<String> {
        let reply = format!("*1\r\n*3\r\n:{first}\r\n:{last}\r\n{node}");
        let (frame, _) = Frame::parse(reply.as_bytes())?.unwrap();
        Ok(ranges(&frame, "asked")?[0].primary.to_string())
    }

    #[test]
    fn a_node_without_an_endpoint_is_at_its_ip_or_the_host_that_was_asked() {
        for (node, expected) in [
            ("*2\r\n$3\r\n::1\r\n:7\r\n", "[::1]:7"),
            ("*2\r\n$0\r\n\r\n:7\r\n", "asked:7"),
            ("*2\r\n$-1\r\n:7\r\n", "asked:7"),
            ("*2\r\n+?\r\n:7\r\n", "asked:7"),
            (
                "*4\r\n+?\r\n:7\r\n+id\r\n*2\r\n+ip\r\n+there\r\n",
                "there:7",
            ),
            (
                "*4\r\n+?\r\n:7\r\n+id\r\n%1\r\n+ip\r\n+there\r\n",
                "there:7",
            ),
        ] {
            assert_eq!(primary(0, 16383, node).unwrap(), expected);
        }
    }

    #[test]
    fn slots_and_ports_out_of_range_are_refused() {
        for (first, last, port) in [(-1, 0, 7), (0, 16384, 7), (2, 1, 7), (0, 0, 65536)] {
            assert!(primary(first, last, &format!("*2\r\n+a\r\n:{port}\r\n")).is_err());
        }
        for error in [
            "MOVED 16384 a:7",
            "MOVED 1 a:65536",
            "ASK 1",
            "ERR MOVED 1 a:7",
        ] {
            assert_eq!(Refusal::parse(error.as_bytes()), None);
        }
    }

    #[test]
    fn a_redirection_takes_its_port_from_the_last_colon() {
        let address = Address {
            host: "::1".into(),
            port: 7,
        };
        assert_eq!(
            Refusal::parse(b"ASK 5 ::1:7"),
            Some(Refusal::Ask(5, address))
        );
    }
}
