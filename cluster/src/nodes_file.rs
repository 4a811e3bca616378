//! The topology as text: a line for each node, in `nodes.conf` and in CLUSTER NODES.
//!
//! `id ip:port@bus[,hostname[,field=value]...] flags primary ping pong epoch link slot...`
//!
//! The file has only the fields that Redis 7.2 knows, since it refuses others. Redis 7.0 takes them
//! for a hostname, until it hears from the node.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::id::Id;
use crate::node::{Address, Node, NodeFlags, is_host, is_node_name};
use crate::slots::{SLOTS, SlotSet};
use crate::topology::{MAX_NODES, OpenSlot, Topology};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadNodesFile {
    #[error("line {0} has {1}")]
    Line(usize, &'static str),
    #[error("no node is flagged `myself`")]
    NoMyself,
}

/// A line of CLUSTER NODES, for a client that has come with or without TLS.
pub fn node_line(topology: &Topology, node: &Node, is_tls: bool) -> String {
    let address = node.client_address();
    let mut place = endpoint(&address, is_tls);
    if !node.labels.hostname.is_empty() {
        _ = write!(place, ",{}", node.labels.hostname);
    }
    line(topology, node, &place)
}

fn endpoint(address: &Address, is_tls: bool) -> String {
    let port = address.client_port(is_tls);
    format!("{}:{port}@{}", address.ip, address.bus_port)
}

fn line(topology: &Topology, node: &Node, place: &str) -> String {
    let names = FLAG_NAMES.iter().filter(|(flag, _)| node.is(*flag));
    let flags = Vec::from_iter(names.map(|(_, name)| *name)).join(",");
    let is_me = node.is(NodeFlags::MYSELF);
    let mut text = format!(
        "{} {place} {} {} {} {} {} {}connected",
        node.id,
        if flags.is_empty() { "noflags" } else { &flags },
        node.primary.map_or("-".into(), |id| id.to_string()),
        node.times.pinged,
        node.times.answered,
        topology.head(node).epoch,
        if is_me || node.outbound.is_some() {
            ""
        } else {
            "dis"
        },
    );
    for range in node.slots.ranges() {
        _ = match range.into_inner() {
            (first, last) if first == last => write!(text, " {first}"),
            (first, last) => write!(text, " {first}-{last}"),
        };
    }
    for (slot, open) in topology.open_slots.iter().filter(|_| is_me) {
        _ = match open {
            OpenSlot::MigratingTo(id) => write!(text, " [{slot}->-{id}]"),
            OpenSlot::ImportingFrom(id) => write!(text, " [{slot}-<-{id}]"),
        };
    }
    text
}

impl Topology {
    /// `is_tls` says whether the bus runs over TLS.
    pub fn to_file(&self, is_tls: bool) -> String {
        let mut text = String::new();
        for node in self.nodes().filter(|node| !node.is(NodeFlags::HANDSHAKE)) {
            let mut place = format!(
                "{},{},{}-port={}",
                endpoint(&node.address, is_tls),
                node.labels.hostname,
                if is_tls { "tcp" } else { "tls" },
                node.address.client_port(!is_tls)
            );
            if !node.labels.name.is_empty() {
                _ = write!(place, ",nodename={}", node.labels.name);
            }
            _ = write!(place, ",shard-id={}", node.shard);
            _ = writeln!(text, "{}", line(self, node, &place));
        }
        let (current, vote) = (self.current_epoch, self.last_vote_epoch);
        _ = writeln!(text, "vars currentEpoch {current} lastVoteEpoch {vote}");
        text
    }

    pub fn from_file(text: &str, is_tls: bool) -> Result<Self, BadNodesFile> {
        let mut draft = Draft::default();
        for (index, line) in text.lines().enumerate() {
            let words = Vec::from_iter(line.split_ascii_whitespace());
            let read = match &words[..] {
                [] => Ok(()),
                ["vars", pairs @ ..] => draft.read_variables(pairs),
                words => draft.read_node(words, is_tls),
            };
            read.map_err(|flaw| BadNodesFile::Line(index + 1, flaw))?;
        }
        draft.finish()
    }
}

type Parsed<T = ()> = Result<T, &'static str>;

/// Lines may name nodes that come later.
#[derive(Default)]
struct Draft {
    me: Option<Id>,
    nodes: BTreeMap<Id, Node>,
    primaries: Vec<(Id, Id)>,
    open_slots: BTreeMap<u16, OpenSlot>,
    taken: SlotSet,
    current_epoch: u64,
    last_vote_epoch: u64,
}

impl Draft {
    fn read_variables(&mut self, words: &[&str]) -> Parsed {
        for pair in words.chunks(2) {
            match pair {
                ["currentEpoch", value] => self.current_epoch = number(value)?,
                ["lastVoteEpoch", value] => self.last_vote_epoch = number(value)?,
                [_, _] => {}
                _ => return Err("a variable without a value"),
            }
        }
        Ok(())
    }

    fn read_node(&mut self, words: &[&str], is_tls: bool) -> Parsed {
        let [name, place, flags, primary, _, _, epoch, _, slots @ ..] = words else {
            return Err("too few fields");
        };
        let mut node = Node::new(id(name)?, read_flags(flags)?, Address::default());
        read_place(place, &mut node, is_tls)?;
        if *primary == "-" {
            node.epoch = number(epoch)?;
        } else {
            self.primaries.push((node.id, id(primary)?));
        }
        for word in slots {
            self.read_slots(word, &mut node)?;
        }
        if node.is(NodeFlags::MYSELF) {
            node.flags -= NodeFlags::DOWN | NodeFlags::HANDSHAKE | NodeFlags::NO_ADDRESS;
            if self.me.replace(node.id).is_some() {
                return Err("a second `myself`");
            }
        }
        match self.nodes.insert(node.id, node) {
            Some(_) => Err("the id of an earlier line"),
            None if self.nodes.len() > MAX_NODES => Err("one node too many"),
            None => Ok(()),
        }
    }

    fn read_slots(&mut self, word: &str, node: &mut Node) -> Parsed {
        if let Some(open) = word.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
            let (number, open) = match (open.split_once("->-"), open.split_once("-<-")) {
                (Some((number, to)), _) => (number, OpenSlot::MigratingTo(id(to)?)),
                (_, Some((number, from))) => (number, OpenSlot::ImportingFrom(id(from)?)),
                _ => return Err("an open slot without a direction"),
            };
            self.open_slots.insert(slot(number)?, open);
            return Ok(());
        }
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let slots = SlotSet::from_iter(slot(first)?..=slot(last)?);
        if self.taken.meets(&slots) {
            return Err("a slot that has an owner already");
        }
        (self.taken, node.slots) = (&self.taken | &slots, &node.slots | &slots);
        Ok(())
    }

    fn finish(mut self) -> Result<Topology, BadNodesFile> {
        self.nodes.retain(|_, node| !node.is(NodeFlags::HANDSHAKE));
        let epochs = self.nodes.values().map(|node| node.epoch);
        (self.open_slots).retain(|_, open| self.nodes.contains_key(open.partner()));
        let mut topology = Topology {
            me: self.me.ok_or(BadNodesFile::NoMyself)?,
            current_epoch: epochs.fold(self.current_epoch, u64::max),
            last_vote_epoch: self.last_vote_epoch,
            nodes: self.nodes,
            open_slots: self.open_slots,
            disowned: SlotSet::default(),
        };
        for node in topology.nodes.values_mut() {
            let has_no_role = node.is(NodeFlags::MYSELF) && !node.is(NodeFlags::ROLE);
            if has_no_role || !node.slots.is_empty() {
                node.flags = (node.flags - NodeFlags::REPLICA) | NodeFlags::PRIMARY;
            }
        }
        for (replica, primary) in self.primaries {
            if topology.get(replica).is_some() {
                topology.make_replica(replica, primary);
            }
        }
        Ok(topology)
    }
}

fn read_flags(text: &str) -> Parsed<NodeFlags> {
    let flag = |name| match name {
        "noflags" => Ok(NodeFlags::empty()),
        "primary" => Ok(NodeFlags::PRIMARY),
        "replica" => Ok(NodeFlags::REPLICA),
        _ => (FLAG_NAMES.iter().find(|(_, known)| *known == name))
            .map(|(flag, _)| *flag)
            .ok_or("an unknown flag"),
    };
    match text.split(',').map(flag).collect::<Parsed<NodeFlags>>()? {
        flags if flags.contains(NodeFlags::ROLE) => Err("two roles"),
        flags => Ok(flags),
    }
}

fn read_place(text: &str, node: &mut Node, is_tls: bool) -> Parsed {
    let mut parts = text.split(',');
    let (ip, ports) = (parts.next().and_then(|it| it.rsplit_once(':')))
        .filter(|(ip, _)| is_host(ip) && ip.len() <= Address::MAX_IP_LEN)
        .ok_or("a bad address")?;
    let (main, bus_port): (u16, u16) = match ports.split_once('@') {
        Some((main, bus)) => (number(main)?, number(bus)?),
        None => number(ports).map(|it: u16| (it, it.saturating_add(Address::BUS_PORT_OFFSET)))?,
    };
    node.labels.hostname = parts.next().filter(|it| is_host(it)).unwrap_or("").into();
    let (mut port, mut tls_port) = (None, None);
    for part in parts {
        match part.split_once('=').ok_or("a field without a value")? {
            ("shard-id", value) => node.shard = id(value)?,
            ("nodename", value) if is_node_name(value) => node.labels.name = value.into(),
            ("tcp-port", value) => port = Some(number(value)?),
            ("tls-port", value) => tls_port = Some(number(value)?),
            // The node's next ping brings the others.
            _ => {}
        }
    }
    node.address = match (port, tls_port) {
        (None, None) => Address::from_ports(ip.into(), [main, 0, bus_port], is_tls),
        _ => Address {
            ip: ip.into(),
            port: port.unwrap_or(main),
            tls_port: tls_port.unwrap_or(main),
            bus_port,
        },
    };
    Ok(())
}

fn id(text: &str) -> Parsed<Id> {
    Id::parse(text).ok_or("a bad id")
}

fn number<T: std::str::FromStr>(text: &str) -> Parsed<T> {
    text.parse().or(Err("a bad number"))
}

fn slot(text: &str) -> Parsed<u16> {
    let slot = number(text).ok().filter(|&it| usize::from(it) < SLOTS);
    slot.ok_or("a bad slot")
}
