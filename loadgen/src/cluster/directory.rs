//! A cluster's nodes and its latest slot map, which all threads share.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use keyloom_protocol::SLOTS;

use super::slots::{self, Address, Range, UNKNOWN_HOST};
use crate::{link::Link, options::Options, target::Target};

pub const MOST_NODES: usize = 4096;

/// An address's place in the order of discovery. The target's own is 0.
pub type NodeId = usize;

#[derive(Clone)]
pub struct SlotMap {
    owners: Vec<u16>,
    /// Set only if it owns every slot, in which case no key needs hashing.
    pub sole_owner: Option<NodeId>,
}

impl SlotMap {
    #[inline]
    pub fn owner(&self, slot: u16) -> NodeId {
        self.owners[usize::from(slot)].into()
    }

    pub fn assign(&mut self, slot: u16, node: NodeId) {
        self.owners[usize::from(slot)] = node as u16;
        self.sole_owner = self.sole_owner.filter(|&owner| owner == node);
    }

    pub fn primaries(&self) -> BTreeSet<NodeId> {
        self.owners
            .chunk_by(PartialEq::eq)
            .map(|run| run[0].into())
            .collect()
    }
}

/// A node's connection for reading the map.
enum Probe {
    Idle(Option<Link>),
    Busy,
}

struct State {
    nodes: Vec<(Address, Probe)>,
    ids: HashMap<Address, NodeId>,
    map: SlotMap,
    /// The primaries and replicas in the latest map.
    members: BTreeSet<NodeId>,
    last_asked: (NodeId, Instant),
}

impl State {
    fn id(&mut self, address: Address) -> Result<NodeId> {
        if let Some(&id) = self.ids.get(&address) {
            return Ok(id);
        }
        let id = self.nodes.len();
        ensure!(
            id < MOST_NODES,
            "the cluster has named over {MOST_NODES} nodes"
        );
        self.ids.insert(address.clone(), id);
        self.nodes.push((address, Probe::Idle(None)));
        Ok(id)
    }

    /// A slot that nobody owns stays with its last node, which will say what has become of it.
    fn adopt(&mut self, ranges: Vec<Range>) -> Result<()> {
        ensure!(!ranges.is_empty(), "no node owns a slot yet");
        let (mut owners, mut members) = (self.map.owners.clone(), BTreeSet::new());
        for range in ranges {
            let primary = self.id(range.primary)?;
            owners[range.slots].fill(primary as u16);
            members.insert(primary);
            for replica in range.replicas {
                members.insert(self.id(replica)?);
            }
        }
        let sole_owner = owners
            .iter()
            .all(|&owner| owner == owners[0])
            .then(|| owners[0].into());
        (self.map, self.members) = (SlotMap { owners, sole_owner }, members);
        Ok(())
    }
}

pub struct Directory {
    target: Target,
    pub options: Options,
    state: Mutex<State>,
    /// Grows with each map that is read.
    version: AtomicU64,
}

impl Directory {
    pub fn read(target: &Target, options: &Options) -> Result<Arc<Self>> {
        let mut state = State {
            nodes: Vec::new(),
            ids: HashMap::new(),
            map: SlotMap {
                owners: vec![0; SLOTS],
                sole_owner: None,
            },
            members: BTreeSet::new(),
            last_asked: (0, Instant::now()),
        };
        let first = state.id(Address {
            host: target.host.clone(),
            port: target.port,
        })?;
        let directory = Self {
            target: target.clone(),
            options: options.clone(),
            state: Mutex::new(state),
            version: AtomicU64::new(0),
        };
        (directory.ask(first, None))
            .with_context(|| format!("cannot read the slot map of {}", target.name))?;
        Ok(Arc::new(directory))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a thread panicked")
    }

    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    pub fn map(&self) -> SlotMap {
        self.state().map.clone()
    }

    pub fn members(&self) -> BTreeSet<NodeId> {
        self.state().members.clone()
    }

    pub fn address(&self, node: NodeId) -> Address {
        self.state().nodes[node].0.clone()
    }

    /// The node that a redirection from `sender` means.
    pub fn resolve(&self, mut address: Address, sender: NodeId) -> Result<NodeId> {
        let mut state = self.state();
        if address.host == UNKNOWN_HOST {
            let on_port =
                |&&node: &&NodeId| node != sender && state.nodes[node].0.port == address.port;
            if let Some(&node) = state.members.iter().find(on_port) {
                return Ok(node);
            }
            address.host.clear();
        }
        if address.host.is_empty() {
            address.host.clone_from(&state.nodes[sender].0.host);
        }
        state.id(address)
    }

    /// Spares later runs the redirection, even if no map is read before them.
    pub fn assign(&self, slot: u16, node: NodeId) {
        self.state().map.assign(slot, node);
    }

    /// Connects with the target's login and TLS settings.
    pub fn open(&self, node: NodeId) -> Result<Link> {
        let Address { host, port } = self.address(node);
        Link::open(
            &Target {
                host,
                port,
                ..self.target.clone()
            },
            &self.options,
        )
    }

    fn ask(&self, node: NodeId, link: Option<Link>) -> Result<Link> {
        let mut link = link.map_or_else(|| self.open(node), Ok)?;
        let ranges = slots::ranges(
            &link.ask(&[b"CLUSTER", b"SLOTS"])?,
            &self.address(node).host,
        )?;
        self.state().adopt(ranges)?;
        self.version.fetch_add(1, Relaxed);
        Ok(link)
    }

    /// Asks the next node for the map, unless one was asked within `gap`. Each question has a thread
    /// of its own, so that a node that hangs holds up neither the load nor the next question.
    pub fn refresh(self: &Arc<Self>, gap: Duration) {
        let mut state = self.state();
        let (last, when) = state.last_asked;
        if when.elapsed() < gap {
            return;
        }
        // The target may be a name that outlives the nodes' addresses, so it always has a turn.
        let mut turns = state
            .members
            .range(last + 1..)
            .chain(&[0])
            .chain(&state.members);
        let Some(&node) = turns.find(|&&node| matches!(state.nodes[node].1, Probe::Idle(_))) else {
            return;
        };
        state.last_asked = (node, Instant::now());
        if let Probe::Idle(link) = std::mem::replace(&mut state.nodes[node].1, Probe::Busy) {
            let directory = self.clone();
            thread::spawn(move || {
                let link = directory.ask(node, link).ok();
                directory.state().nodes[node].1 = Probe::Idle(link);
            });
        }
    }
}
