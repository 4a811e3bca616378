//! The bus's thread. Each turn reads the ready links, tells the protocol, and sends. It waits for the
//! disk only where the protocol says so, and never for a core.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::io;
use std::mem::take;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use keyloom_cluster::wire::{self, Kind, Message};
use keyloom_cluster::{Action, Cluster, LinkId, SlotSet};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::Socket;

use super::link::Link;
use super::machine::{drive, options, primary_address};
use super::nodes_file::NodesFile;
use super::saver::Saver;
use crate::base::{Account, Charge, Counter, process};
use crate::catalog::Topic;
use crate::config::Settings;
use crate::features::slots;
use crate::order::{self, Order};
use crate::state::cluster::{ClusterNode, Machine};
use crate::state::{State, Stop};

const TICK: Duration = Duration::from_millis(Cluster::TICK as u64);
/// Takes the place of `TICK` while clients' writes wait for a manual failover.
const EAGER_TURN: Duration = Duration::from_millis(2);
/// For the waker and the listeners. A link's token is its id.
const OTHER: Token = Token(usize::MAX);
const MAX_ACCEPTS_PER_TURN: usize = 64;
const MAX_LOOKUPS: usize = 32;
/// What may wait to be sent on an outbound link, unless the setting says; and on an inbound one,
/// which carries only answers.
const DEFAULT_SEND_LIMIT: usize = 256 << 20;
const INBOUND_SEND_LIMIT: usize = 1 << 20;

/// What has happened to a link, for the protocol to hear.
enum Event {
    Connected,
    Heard,
    Received(Message),
    Broken,
}

type Lookup = (LinkId, Option<SocketAddr>);

pub struct Bus {
    state: Arc<State>,
    order: Arc<Order>,
    saver: Saver,
    poll: Poll,
    listeners: Vec<Socket>,
    links: BTreeMap<LinkId, Link>,
    /// The links to read or write in this turn.
    ready: BTreeSet<LinkId>,
    events: Vec<(LinkId, Event)>,
    lookups: (Sender<Lookup>, Receiver<Lookup>, Counter),
    /// Their keys are deleted once any change of role is over.
    lost_slots: SlotSet,
    buffers: Charge,
}

impl Bus {
    /// For a server that has yet to load its data. An error is one line for the operator.
    pub fn prepare(
        state: &Arc<State>,
        order: &Arc<Order>,
        listeners: Vec<Socket>,
        seed: u64,
    ) -> Result<Self, String> {
        let settings = state.settings.current();
        let (bus_port, is_tls) = (settings.bus_port()?, settings.cluster.uses_tls);
        let (mut file, saved) = NodesFile::open(&settings.cluster.file, is_tls)?;
        let cluster = Cluster::new(options(&settings, bus_port), saved, state.clock.now(), seed);
        file.save(&cluster.file())?;
        tracing::info!(id = %cluster.topology().me().id, bus_port, "A node of a cluster");
        state
            .settings
            .edit(|settings| settings.replication.primary = primary_address(&cluster, settings));
        let watch = || {
            let poll = Poll::new()?;
            for listener in &listeners {
                listener.set_nonblocking(true)?;
                let source = &mut SourceFd(&listener.as_raw_fd());
                poll.registry()
                    .register(source, OTHER, Interest::READABLE)?;
            }
            io::Result::Ok((Waker::new(poll.registry(), OTHER)?, poll))
        };
        let (waker, poll) = watch().map_err(|error| format!("cannot start the bus: {error}"))?;
        state
            .cluster
            .get_or_init(|| ClusterNode::new(cluster, waker, bus_port));
        let (sender, receiver) = crossbeam_channel::unbounded();
        Ok(Self {
            state: state.clone(),
            order: order.clone(),
            saver: Saver::start(file, state.clone())?,
            poll,
            listeners,
            links: BTreeMap::new(),
            ready: BTreeSet::new(),
            events: Vec::new(),
            lookups: (sender, receiver, Counter::default()),
            lost_slots: SlotSet::default(),
            buffers: state.memory.ledger.charge(Account::Stream),
        })
    }

    /// Call it once the data has been loaded.
    pub fn start(mut self) -> Result<(), String> {
        process::spawn("bus".into(), move || {
            let state = self.state.clone();
            let Err(reason) = self.run(state.cluster.get().expect("it is prepared"));
            state.lifecycle.ask(Stop::Fatal(reason));
        })
    }

    fn run(&mut self, node: &ClusterNode) -> Result<Infallible, String> {
        let occupied = slots::occupied(&self.order, slots::ALL);
        drive(node, &self.state, &self.order, |machine| {
            machine.cluster.open(&occupied)
        });
        let (mut events, mut next_tick) = (Events::with_capacity(256), Instant::now());
        loop {
            let is_tick = Instant::now() >= next_tick;
            if is_tick {
                next_tick = Instant::now() + TICK;
            }
            let patience = match self.turn(node, is_tick)? {
                _ if !self.ready.is_empty() || !self.events.is_empty() => Duration::ZERO,
                true => EAGER_TURN,
                false => next_tick.saturating_duration_since(Instant::now()),
            };
            match self.poll.poll(&mut events, Some(patience)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    return Err(format!("the bus has failed: {error}"));
                }
                _ => (self.ready).extend(events.iter().map(|event| LinkId(event.token().0))),
            }
        }
    }

    /// Returns whether to look again soon.
    fn turn(&mut self, node: &ClusterNode, is_tick: bool) -> Result<bool, String> {
        let settings = self.state.settings.current();
        if self.ready.remove(&LinkId(OTHER.0)) || is_tick {
            self.accept(node, &settings);
        }
        while let Ok((id, address)) = self.lookups.1.try_recv() {
            if node.machine.lock().cluster.link(id).is_some() {
                self.dial(id, address, &settings);
            }
        }
        for id in take(&mut self.ready) {
            self.serve(id, node, &settings);
        }
        let outgoing = take(&mut *node.outgoing.lock());
        let (events, unsent) = (take(&mut self.events), is_tick.then(|| self.measure(node)));
        let step = |machine: &mut Machine| {
            let cluster = &mut machine.cluster;
            for (id, event) in events {
                match event {
                    Event::Connected => cluster.connected(id),
                    Event::Heard => cluster.heard_on(id),
                    Event::Received(message) => cluster.receive(id, message),
                    Event::Broken => cluster.close(id),
                }
            }
            outgoing
                .publications
                .into_iter()
                .for_each(|it| cluster.publish(it));
            if let Some(unsent) = unsent {
                machine.unsent = unsent;
                cluster.tick();
            }
            let output = cluster.take_output();
            let text = output.must_save.then(|| cluster.file());
            self.saver.save(text, take(&mut machine.save_waiters));
            (output, cluster.is_handing_over())
        };
        let (output, is_eager) = drive(node, &self.state, &self.order, step);
        if output.is_binding && !self.saver.wait() {
            return Err(format!("cannot write {}", settings.cluster.file.display()));
        }
        self.carry_out(output.actions, node, &settings);
        if let Some(hold) = outgoing.hold {
            drop(hold);
            self.order.broadcast(|| order::Message::Resume);
        }
        if !self.lost_slots.is_empty() && self.state.replication.change.lock().is_none() {
            slots::drop_keys(
                &self.state,
                &self.order,
                take(&mut self.lost_slots).iter().collect(),
            );
        }
        Ok(is_eager || !self.lost_slots.is_empty())
    }

    fn accept(&mut self, node: &ClusterNode, settings: &Settings) {
        let waiting =
            (self.listeners.iter()).flat_map(|it| std::iter::from_fn(|| it.accept().ok()));
        for (socket, _) in Vec::from_iter(waiting.take(MAX_ACCEPTS_PER_TURN)) {
            let accepted = Link::accepted(socket, &self.state, settings).and_then(|link| {
                let socket = &link.channel.socket;
                let ips =
                    [socket.peer_addr()?, socket.local_addr()?].map(|it| it.ip().to_canonical());
                Ok((node.machine.lock().cluster.accept(ips[0], ips[1]), link))
            });
            match accepted {
                Ok((id, link)) => self.watch(id, Ok(link)),
                Err(error) => tracing::debug!(%error, "Cannot accept a link of the bus"),
            }
        }
    }

    fn dial(&mut self, id: LinkId, address: Option<SocketAddr>, settings: &Settings) {
        let address = address.ok_or_else(|| io::Error::other("the name has no address"));
        self.watch(
            id,
            address.and_then(|address| Link::dial(address, settings)),
        );
    }

    /// `cluster-announce-ip` is often given a name, which may be slow to resolve.
    fn look_up(&mut self, id: LinkId, host: String, port: u16) {
        let (found, state) = (self.lookups.0.clone(), self.state.clone());
        let permit = self.lookups.2.mark();
        let look = move || {
            let address = (host, port).to_socket_addrs().ok().and_then(Iterator::min);
            _ = found.send((id, address));
            state.cluster.get().inspect(|node| node.wake());
            drop(permit);
        };
        if self.lookups.2.count() > MAX_LOOKUPS || process::spawn("lookup".into(), look).is_err() {
            self.events.push((id, Event::Broken));
        }
    }

    fn watch(&mut self, id: LinkId, link: io::Result<Link>) {
        let watched = link.and_then(|link| {
            let source = &mut SourceFd(&link.channel.socket.as_raw_fd());
            let interest = Interest::READABLE | Interest::WRITABLE;
            self.poll
                .registry()
                .register(source, Token(id.0), interest)
                .map(|()| link)
        });
        match watched {
            Ok(link) => _ = self.links.insert(id, link),
            Err(error) => self.give_up(id, &error),
        }
    }

    fn give_up(&mut self, id: LinkId, error: &io::Error) {
        tracing::debug!(%error, "A link of the bus has closed");
        self.links.remove(&id);
        self.events.push((id, Event::Broken));
    }

    fn serve(&mut self, id: LinkId, node: &ClusterNode, settings: &Settings) {
        if let Err(error) = self.try_serve(id, node, settings) {
            self.give_up(id, &error);
        }
    }

    fn try_serve(&mut self, id: LinkId, node: &ClusterNode, settings: &Settings) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&id) else {
            return Ok(());
        };
        if link.finish_connecting()? {
            self.events.push((id, Event::Connected));
        }
        if !link.is_connected {
            return Ok(());
        }
        let (read, counts) = (link.read(), &node.counts);
        // A stranger cannot have this node buffer a long message.
        let is_known = (node.machine.lock().cluster.link(id)).is_some_and(|it| it.node.is_some());
        let max_payload = if is_known {
            settings.client_query_buffer_limit
        } else {
            0
        };
        let taken = link.take_messages(max_payload, settings.cluster.uses_tls, |message, len| {
            if is_publication(&message) {
                counts
                    .publication_bytes_received
                    .fetch_add(len as u64, Relaxed);
            }
            self.events.push((id, Event::Received(message)));
        });
        if let Err(flaw) = taken {
            counts.malformed_messages.fetch_add(1, Relaxed);
            return Err(io::Error::other(flaw));
        }
        let (len, has_more) = read?;
        counts.bytes_received.fetch_add(len as u64, Relaxed);
        self.events.extend((len > 0).then_some((id, Event::Heard)));
        self.ready.extend(has_more.then_some(id));
        link.flush()
    }

    fn carry_out(&mut self, actions: Vec<Action>, node: &ClusterNode, settings: &Settings) {
        let mut written = BTreeSet::new();
        for action in actions {
            match action {
                Action::Connect(id, host, port) => match host.parse() {
                    Ok(ip) => self.dial(id, Some(SocketAddr::new(ip, port)), settings),
                    Err(_) => self.look_up(id, host, port),
                },
                Action::Send(ids, message) => {
                    self.send(&ids, &message, node, settings);
                    written.extend(ids);
                }
                Action::Close(id) => _ = self.links.remove(&id),
                Action::Deliver(it) => {
                    let topic = if it.is_sharded {
                        Topic::ShardChannel
                    } else {
                        Topic::Channel
                    };
                    self.state
                        .pubsub
                        .publish(settings, topic, &it.channel, &it.payload);
                }
                Action::DropKeys(slots) => self.lost_slots = &self.lost_slots | &slots,
                Action::Note(text) => tracing::info!("{text}"),
            }
        }
        for id in written {
            if let Some(Err(error)) = self.links.get_mut(&id).map(Link::flush) {
                self.give_up(id, &error);
            }
        }
    }

    fn send(&mut self, ids: &[LinkId], message: &Message, node: &ClusterNode, settings: &Settings) {
        let (bytes, counts) = (
            Arc::new(wire::encode(message, settings.cluster.uses_tls)),
            &node.counts,
        );
        let outbound_limit = match (settings.cluster.send_limit, settings.memory_limit) {
            (0, Some(memory)) => DEFAULT_SEND_LIMIT.min(memory / 16),
            (0, None) => DEFAULT_SEND_LIMIT,
            (limit, _) => limit,
        };
        for &id in ids {
            let Some(link) = self.links.get_mut(&id) else {
                continue;
            };
            let limit = if link.is_outbound {
                outbound_limit
            } else {
                INBOUND_SEND_LIMIT
            };
            if link.unsent_bytes > limit {
                // If it has broken, it stays over the limit.
                _ = link.flush();
            }
            if link.unsent_bytes > limit {
                counts.overflowed_links.fetch_add(1, Relaxed);
                self.give_up(id, &io::Error::other("too much waits to be sent"));
                continue;
            }
            link.queue(&bytes);
            counts.bytes_sent.fetch_add(bytes.len() as u64, Relaxed);
            if is_publication(message) {
                counts
                    .publication_bytes_sent
                    .fetch_add(bytes.len() as u64, Relaxed);
            }
        }
    }

    /// Returns the links that have bytes waiting to be sent.
    fn measure(&self, node: &ClusterNode) -> Vec<(LinkId, usize)> {
        let bytes = self.links.values().map(Link::buffer_bytes).sum();
        self.buffers.set(bytes);
        node.counts.buffer_bytes.store(bytes as u64, Relaxed);
        node.counts.links.store(self.links.len() as u64, Relaxed);
        let unsent = self.links.iter().map(|(&id, link)| (id, link.unsent_bytes));
        unsent.filter(|&(_, bytes)| bytes > 0).collect()
    }
}

fn is_publication(message: &Message) -> bool {
    matches!(message.kind(), Kind::Publish | Kind::PublishShard)
}
