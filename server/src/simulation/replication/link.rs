//! What stands in for a replica's thread and socket. It reads the real backlog, and applies it
//! through the real framer and pipe.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Arc;

use fastrand::Rng;
use keyloom_shard::ShardId;

use crate::base::{Address, ConnId};
use crate::features::replay::Framer;
use crate::features::replication;
use crate::order::{Mailbox, Pipe, StreamPoint, ToCoordinator};
use crate::simulation::world::{Fault, World};
use crate::state::{Client, Replica, Stage};

pub struct Link {
    /// What the primary knows of it.
    registration: Arc<Replica>,
    on_the_wire: VecDeque<u8>,
    framer: Framer,
    pipe: Arc<Pipe>,
    is_applying: bool,
}

impl Link {
    /// `None` unless the primary's backlog continues from where the replica is.
    pub fn open(primary: &mut World, replica: &mut World, rng: &mut Rng) -> Option<Self> {
        let StreamPoint { id, offset, db } = replica.order.journal.logs().backlog.point()?;
        if !primary.order.journal.logs().backlog.continues(&id, offset) {
            return None;
        }
        let names = || ("127.0.0.1:3".into(), "127.0.0.1:4".into());
        let core = ShardId(rng.u16(..replica.state.router.shard_count() as u16));
        let (address, nowhere) = (
            Address {
                core,
                conn: ConnId(0),
            },
            Mailbox::new().unwrap(),
        );
        let ledger = primary.state.memory.ledger;
        let client = Client::new(0, address, names(), Arc::new(nowhere), ledger, 0);
        let registration = Arc::new(Replica::new(Arc::new(client), None, 0));
        registration.set_sent(offset, false);
        registration.enter(Stage::Online, 0);
        (primary.order.journal.logs().backlog.replicas).push(registration.clone());
        replication::ask_for_offsets(&primary.order);
        let pipe = Arc::new(Pipe::new(names(), db));
        (replica.order.mailbox(core)).send(ToCoordinator::Replay(pipe.clone()).into());
        replica.collect_outside_mail();
        Some(Self {
            registration,
            on_the_wire: VecDeque::new(),
            framer: Framer::new(replica.state.settings.current().databases),
            pipe,
            is_applying: false,
        })
    }

    /// Whether the replica has yet to open the pipe, or to run what is in it.
    pub fn is_waiting(&self) -> bool {
        self.pipe.client.get().is_none() || self.pipe.would_wait()
    }

    pub fn is_dismissed(&self) -> bool {
        self.registration.client.is_killed()
    }

    /// Whether some bytes have come that are no whole transaction.
    pub fn is_midway(&self) -> bool {
        self.framer.len() > 0
    }

    /// Counts what the replica has run. Returns whether there was anything.
    pub fn finish_applying(&mut self, replica: &World) -> bool {
        if !std::mem::take(&mut self.is_applying) {
            return false;
        }
        if let Err(error) = self.pipe.wait() {
            let requests = self.framer.whole_bytes().escape_ascii();
            panic!("a replica refuses its stream: {error}, in {requests}");
        }
        let (bytes, selected) = (self.framer.whole_bytes(), self.framer.whole().selected);
        replica.order.journal.logs().backlog.put(bytes, selected);
        self.framer.consume();
        true
    }

    /// Has the primary send all that it can.
    pub fn feed(&mut self, primary: &World, rng: &mut Rng) {
        let (backlog, mut bytes) = (&primary.order.journal.logs().backlog, Vec::new());
        while backlog.read_for(&self.registration, rng.usize(1..300), &mut bytes) {}
        if primary.fault == Some(Fault::SplitTransactions) {
            blank_out(&mut bytes, b"*1\r\n$5\r\nMULTI\r\n");
            blank_out(&mut bytes, b"*1\r\n$4\r\nEXEC\r\n");
        }
        self.on_the_wire.extend(bytes);
    }

    /// Takes up to `max_bytes`, and hands over what is then whole. Returns whether any came.
    pub fn receive(&mut self, replica: &mut World, max_bytes: u64) -> bool {
        let before = self.framer.len();
        let mut source = (&mut self.on_the_wire).take(max_bytes);
        while self.framer.fill(&mut source).unwrap() > 0 {}
        self.framer.frame(&replica.state.commands).unwrap();
        let whole = self.framer.whole();
        self.is_applying = whole.bytes > 0;
        if whole.commands > 0 {
            self.pipe.submit(self.framer.whole_bytes(), whole.commands);
            replica.collect_outside_mail();
        }
        self.framer.len() > before
    }

    /// All that has not been applied is lost.
    pub fn close(self, primary: &World, replica: &mut World) {
        replication::forget(&self.registration, &primary.state, &primary.order);
        self.pipe.close();
        self.pipe.client.wait().nudge();
        replica.collect_outside_mail();
    }
}

/// With empty lines, which keep the offsets right.
fn blank_out(bytes: &mut [u8], request: &[u8]) {
    while let Some(at) = bytes.windows(request.len()).position(|it| it == request) {
        bytes[at..at + request.len()].fill(b'\n');
    }
}
