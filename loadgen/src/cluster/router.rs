//! One thread's clients of a cluster: sends each request to its slot's node, until one serves it.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    mem,
    sync::Arc,
    time::Duration,
};

use anyhow::{Error, Result, anyhow, ensure};
use keyloom_protocol::{MalformedReply, SLOTS};
use mio::{Registry, Token, event::Event};

use super::{
    connection::{Connection, Connections, History, Replies, Request},
    dialer::Dialer,
    directory::{Directory, MOST_NODES, NodeId, SlotMap},
    keys::slot_of,
    slots::Refusal,
};
use crate::{
    node_figures::{ClusterFigures, NodeFigures, Outage},
    pipeline::{InFlight, MOST_OUTPUT_BYTES},
    plan::Plan,
    source::{Encoded, Source},
    stats::Tally,
    worker::Clients,
    workload::{Answer, Command},
};

/// The time between attempts at the requests that wait, and between looks for silent nodes.
const RETRY_NS: u64 = 10_000_000;
/// A node that is silent for this long may have been replaced.
const SUSPECT_NS: u64 = 100_000_000;
/// After this many redirections in a row, the nodes disagree, and the request waits.
const MOST_HOPS: u8 = 4;
/// The least time between readings of the map, while requests wait and after a MOVED.
const URGENT_REFRESH: Duration = Duration::from_millis(10);
const ROUTINE_REFRESH: Duration = Duration::from_millis(100);
/// Odd, and near the golden section of the slots, so that its multiples spread evenly over them.
const SLOT_STRIDE: u16 = 10_125;

pub struct Client<'a> {
    connections: &'a mut Connections,
    source: Source<'a>,
    /// Requests without a final reply, on a connection or waiting for one.
    unanswered: usize,
    /// The keys on which a sequence of commands has begun and not ended.
    in_sequence: HashSet<u64>,
}

impl<'a> Client<'a> {
    pub fn new(connections: &'a mut Connections, source: Source<'a>) -> Self {
        Self {
            connections,
            source,
            unanswered: 0,
            in_sequence: HashSet::new(),
        }
    }
}

#[derive(Default)]
struct Node {
    figures: NodeFigures,
    /// Why it last failed to serve a request.
    trouble: String,
}

struct Waiting {
    client: usize,
    request: Request,
    /// The node that an ASK named.
    asked: Option<NodeId>,
    /// The node that made it wait.
    blamed: NodeId,
}

pub struct Router<'a> {
    clients: Vec<Client<'a>>,
    directory: &'a Arc<Directory>,
    plan: &'a Plan<'a>,
    commands: &'a [Command],
    map: SlotMap,
    map_version: u64,
    /// Whether a MOVED has come since the map was read.
    map_is_stale: bool,
    nodes: BTreeMap<NodeId, Node>,
    dialer: Dialer,
    waiting: Vec<Waiting>,
    next_retry_ns: u64,
    /// The slot of the latest request without a key.
    spare_slot: u16,
    /// Where a request is encoded before its node is known.
    scratch: Request,
    longest_outage: Option<Outage>,
}

impl<'a> Router<'a> {
    pub fn new(
        clients: Vec<Client<'a>>,
        directory: &'a Arc<Directory>,
        plan: &'a Plan<'a>,
    ) -> Self {
        let (map_version, map) = (directory.version(), directory.map());
        Self {
            clients,
            directory,
            plan,
            commands: &plan.workload.commands,
            nodes: map
                .primaries()
                .into_iter()
                .map(|node| (node, Node::default()))
                .collect(),
            map,
            map_version,
            map_is_stale: false,
            dialer: Dialer::new(directory.clone()),
            waiting: Vec::new(),
            next_retry_ns: 0,
            spare_slot: 0,
            scratch: Request {
                flight: InFlight {
                    command: 0,
                    key: 0,
                    due_ns: 0,
                },
                encoded: Encoded::default(),
                history: History::new(0),
            },
            longest_outage: None,
        }
    }

    /// An outage that has not ended counts up to `end_ns`.
    pub fn finish(mut self, end_ns: u64) -> ClusterFigures {
        let connections = self
            .clients
            .iter_mut()
            .flat_map(|client| client.connections.each());
        let in_flight = connections.flat_map(|(_, connection)| connection.histories());
        for history in in_flight.chain(self.waiting.iter().map(|waiting| waiting.request.history)) {
            note_outage(history, end_ns, &mut self.longest_outage);
        }
        let named = |(id, mut node): (NodeId, Node)| {
            node.figures.tally.settle();
            (self.directory.address(id).to_string(), node.figures)
        };
        ClusterFigures {
            nodes: self.nodes.into_iter().map(named).collect(),
            longest_outage: self.longest_outage,
        }
    }

    fn node(&mut self, node: NodeId) -> &mut Node {
        self.nodes.entry(node).or_default()
    }

    fn take_spare_slot(&mut self) -> u16 {
        self.spare_slot = (self.spare_slot + SLOT_STRIDE) % SLOTS as u16;
        self.spare_slot
    }

    /// Adds the client's next request, and returns its length.
    #[inline(always)]
    fn add_request(&mut self, index: usize, due_ns: u64, now_ns: u64) -> usize {
        let client = &mut self.clients[index];
        let (mut command, mut key) = client.source.take();
        // Two sequences on one key would share a staging key.
        while self.commands[command].then.is_some() && !client.in_sequence.insert(key) {
            (command, key) = client.source.choose();
        }
        client.unanswered += 1;
        let flight = InFlight {
            command,
            key,
            due_ns,
        };
        match self
            .map
            .sole_owner
            .and_then(|node| client.connections.get(node))
        {
            Some(connection) => connection.write(
                flight,
                &mut client.source,
                self.commands[command].is_in_sequence(),
                now_ns,
            ),
            None => self.route(index, flight, now_ns),
        }
    }

    #[inline(never)]
    fn route(&mut self, index: usize, flight: InFlight, now_ns: u64) -> usize {
        let command = &self.commands[flight.command];
        let is_notable = command.is_in_sequence();
        let encoded = &mut self.scratch.encoded;
        encoded.bytes.clear();
        encoded.keys_to_check.clear();
        self.clients[index]
            .source
            .write(command, flight.key, b"0", encoded);
        let len = encoded.bytes.len();
        let slot = match command.key_place {
            Some(place) => slot_of(&encoded.bytes, place),
            None => self.take_spare_slot(),
        };
        let (node, client) = (self.map.owner(slot), &mut self.clients[index]);
        (self.scratch.flight, self.scratch.history) = (flight, History::new(now_ns));
        match client.connections.get(node) {
            // A cursor means something only to the node that gave it.
            Some(connection) if command.answer == Answer::Cursor => {
                connection.write(flight, &mut client.source, is_notable, now_ns);
            }
            Some(connection) => connection.copy(&self.scratch, is_notable, false, now_ns),
            None => {
                let encoded = mem::take(&mut self.scratch.encoded);
                self.resend(
                    index,
                    Request {
                        encoded,
                        ..self.scratch
                    },
                    None,
                    now_ns,
                );
            }
        }
        len
    }

    /// Marks the request as one that did not get through at once.
    fn slot_for(&mut self, request: &mut Request) -> u16 {
        let place = self.commands[request.flight.command].key_place;
        let known = request
            .history
            .slot
            .or_else(|| Some(slot_of(&request.encoded.bytes, place?)));
        *request
            .history
            .slot
            .insert(known.unwrap_or_else(|| self.take_spare_slot()))
    }

    fn resend(&mut self, client: usize, mut request: Request, asked: Option<NodeId>, now_ns: u64) {
        let slot = self.slot_for(&mut request);
        let node = asked.unwrap_or(self.map.owner(slot));
        if let Some(connection) = self.clients[client].connections.get(node) {
            return connection.copy(&request, true, asked.is_some(), now_ns);
        }
        let missing = || {
            self.clients
                .iter()
                .filter(|client| !client.connections.has(node))
                .count()
        };
        self.dialer.dial(node, missing);
        self.wait(client, request, asked, node);
    }

    fn wait(&mut self, client: usize, mut request: Request, asked: Option<NodeId>, blamed: NodeId) {
        self.slot_for(&mut request);
        request.history.hops = 0;
        self.waiting.push(Waiting {
            client,
            request,
            asked,
            blamed,
        });
    }

    fn take_replies(
        &mut self,
        index: usize,
        node: NodeId,
        replies: Replies,
        now_ns: u64,
    ) -> Result<()> {
        let client = &mut self.clients[index];
        client.unanswered -= replies.answered;
        for (flight, history) in replies.notable {
            note_outage(history, now_ns, &mut self.longest_outage);
            // A redirection could reorder two commands in flight, so the second follows the reply.
            if let Some(next) = self.commands[flight.command].then {
                client.source.follow_ups.push_back((next, flight.key));
            } else if self.commands[flight.command].is_second {
                client.in_sequence.remove(&flight.key);
            }
        }
        for (request, refusal, text) in replies.refused {
            self.node(node).trouble = text;
            self.follow(index, node, request, refusal, now_ns)?;
        }
        Ok(())
    }

    fn follow(
        &mut self,
        client: usize,
        sender: NodeId,
        mut request: Request,
        refusal: Refusal,
        now_ns: u64,
    ) -> Result<()> {
        let (slot, asked) = match refusal {
            Refusal::Moved(slot, address) => {
                self.node(sender).figures.moved += 1;
                let owner = self.directory.resolve(address, sender)?;
                self.map.assign(slot, owner);
                self.directory.assign(slot, owner);
                self.map_is_stale = true;
                (slot, None)
            }
            Refusal::Ask(slot, address) => {
                self.node(sender).figures.ask += 1;
                (slot, Some(self.directory.resolve(address, sender)?))
            }
            Refusal::Later => {
                self.node(sender).figures.retries += 1;
                self.wait(client, request, None, sender);
                return Ok(());
            }
        };
        request.history.slot = Some(slot);
        request.history.hops += 1;
        if request.history.hops > MOST_HOPS {
            self.wait(client, request, None, sender);
        } else {
            self.resend(client, request, asked, now_ns);
        }
        Ok(())
    }

    fn lose(&mut self, client: usize, id: NodeId, error: &Error) {
        let Some(connection) = self.clients[client].connections.remove(id) else {
            return;
        };
        let requests = connection.abandon(self.commands);
        let node = self.node(id);
        node.trouble = format!("{error:#}");
        node.figures.lost_connections += 1;
        node.figures.retries += requests.len() as u64;
        for request in requests {
            self.wait(client, request, None, id);
        }
    }

    /// Returns how many bytes still wait to be written.
    fn flush(&mut self, client: usize) -> usize {
        let (mut unwritten, mut failures) = (0, Vec::new());
        for (node, connection) in self.clients[client].connections.each() {
            match connection.flush() {
                Ok(len) => unwritten += len,
                Err(error) => failures.push((node, error)),
            }
        }
        for (node, error) in failures {
            self.lose(client, node, &error);
        }
        unwritten
    }

    fn take_new_connections(&mut self, registry: &Registry) -> Result<()> {
        while let Some((node, link)) = self.dialer.take() {
            match link {
                Ok(link) => {
                    if let Some(client) = self
                        .clients
                        .iter()
                        .position(|client| !client.connections.has(node))
                    {
                        link.register(registry, token(client, node))?;
                        self.clients[client]
                            .connections
                            .insert(node, Connection::new(link));
                    }
                }
                Err(error) => {
                    self.node(node).trouble = format!("cannot connect: {error:#}");
                    // The slot's owner will say whether the ASK still holds.
                    for waiting in &mut self.waiting {
                        waiting.asked.take_if(|asked| *asked == node);
                    }
                }
            }
        }
        Ok(())
    }

    /// Drops the connections to nodes that hang, and returns whether any other is suspect. Waiting
    /// out `--timeout` for a node that has been replaced would overstate the outage.
    fn drop_silent_connections(&mut self, now_ns: u64) -> bool {
        let timeout = self.plan.timeout;
        let (mut primaries, mut hung, mut any_is_suspect) = (None, Vec::new(), false);
        for (index, client) in self.clients.iter_mut().enumerate() {
            for (node, connection) in client.connections.each() {
                let silence_ns = connection.pipeline.silence_ns(now_ns);
                let mut is_replaced = || {
                    !connection.is_asking()
                        && !primaries
                            .get_or_insert_with(|| self.map.primaries())
                            .contains(&node)
                };
                if silence_ns > timeout.as_nanos() as u64
                    || (silence_ns > SUSPECT_NS && is_replaced())
                {
                    hung.push((index, node, Duration::from_millis(silence_ns / 1_000_000)));
                }
                any_is_suspect |= silence_ns > SUSPECT_NS;
            }
        }
        for (client, node, silence) in hung {
            self.lose(client, node, &anyhow!("no reply for {silence:?}"));
        }
        any_is_suspect
    }

    fn retry(&mut self, now_ns: u64) -> Result<()> {
        let limit = self.directory.options.retry_for;
        if let Some(oldest) = self
            .waiting
            .iter()
            .min_by_key(|waiting| waiting.request.history.first_sent_ns)
        {
            let history = oldest.request.history;
            ensure!(
                now_ns < history.first_sent_ns + limit.as_nanos() as u64,
                "slot {} was not served for {limit:?} (--retry-for): {}: {}",
                history.slot.unwrap_or_default(),
                self.directory.address(oldest.blamed),
                self.nodes
                    .get(&oldest.blamed)
                    .map(|node| &*node.trouble)
                    .filter(|trouble| !trouble.is_empty())
                    .unwrap_or("no connection yet")
            );
        }
        let mut clients = BTreeSet::new();
        for waiting in mem::take(&mut self.waiting) {
            clients.insert(waiting.client);
            self.resend(waiting.client, waiting.request, waiting.asked, now_ns);
        }
        for client in clients {
            self.flush(client);
        }
        Ok(())
    }
}

impl Clients for Router<'_> {
    fn count(&self) -> usize {
        self.clients.len()
    }

    fn start(&mut self, registry: &Registry) -> Result<()> {
        for index in 0..self.clients.len() {
            let mut connections = 0;
            for (node, connection) in self.clients[index].connections.each() {
                connection.link.register(registry, token(index, node))?;
                connections += 1;
            }
            // No event would start a client that lost them all in an earlier run.
            if connections == 0 && self.plan.rate.is_none() {
                self.send(index, 0, || Some(0))?;
            }
        }
        Ok(())
    }

    fn are_busy(&self, sending: bool) -> bool {
        self.clients
            .iter()
            .any(|client| client.unanswered > 0 || (sending && client.source.has_more()))
    }

    fn send(
        &mut self,
        index: usize,
        now_ns: u64,
        mut next_due: impl FnMut() -> Option<u64>,
    ) -> Result<()> {
        let connections = self.clients[index].connections.each();
        let mut unwritten: usize = connections
            .map(|(_, connection)| connection.unwritten_bytes())
            .sum();
        loop {
            while self.clients[index].unanswered < self.plan.pipeline
                && unwritten < MOST_OUTPUT_BYTES
                && self.clients[index].source.has_more()
            {
                let Some(due_ns) = next_due() else { break };
                unwritten += self.add_request(index, due_ns, now_ns);
            }
            let was_full = unwritten >= MOST_OUTPUT_BYTES;
            unwritten = self.flush(index);
            if !was_full || unwritten > 0 {
                return Ok(());
            }
        }
    }

    fn receive(
        &mut self,
        event: &Event,
        clock: impl Fn() -> u64,
        tallies: &mut [Tally],
    ) -> Result<(usize, u64)> {
        let (index, node) = (event.token().0 / MOST_NODES, event.token().0 % MOST_NODES);
        let Client {
            connections,
            source,
            ..
        } = &mut self.clients[index];
        let Some(connection) = connections.get(node) else {
            return Ok((index, clock()));
        };
        let figures = &mut self.nodes.entry(node).or_default().figures;
        let mut replies = Replies::default();
        let now_ns = match connection.handle(event, &clock, source, tallies, figures, &mut replies)
        {
            Ok(now_ns) => now_ns,
            Err(error) if error.is::<MalformedReply>() => {
                return Err(error.context(self.directory.address(node)));
            }
            Err(error) => {
                self.lose(index, node, &error);
                clock()
            }
        };
        self.take_replies(index, node, replies, now_ns)?;
        Ok((index, now_ns))
    }

    fn tend(&mut self, registry: &Registry, now_ns: u64) -> Result<u64> {
        if self.map_version != self.directory.version() {
            self.map_version = self.directory.version();
            self.map = self.directory.map();
            self.map_is_stale = false;
        }
        if now_ns >= self.next_retry_ns {
            self.next_retry_ns = now_ns + RETRY_NS;
            self.take_new_connections(registry)?;
            if self.drop_silent_connections(now_ns) || !self.waiting.is_empty() {
                self.directory.refresh(URGENT_REFRESH);
            } else if self.map_is_stale {
                self.directory.refresh(ROUTINE_REFRESH);
            }
            self.retry(now_ns)?;
        }
        Ok(self.next_retry_ns)
    }
}

fn token(client: usize, node: NodeId) -> Token {
    Token(client * MOST_NODES + node)
}

fn note_outage(history: History, end_ns: u64, longest: &mut Option<Outage>) {
    if let Some(slot) = history.slot {
        Outage::new(slot, history.first_sent_ns, end_ns).keep_if_longer(longest);
    }
}
