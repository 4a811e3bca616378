//! One connection's state, and the rules for when it reads, runs commands and closes.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_protocol::Parser;
use keyloom_shard::{DbKey, Outcome, UnixMillis, Waiter};

use super::buffers::{Buffer, Spares};
use super::confirmations::Confirmation;
use super::key_links::OwnLink;
use super::output::Output;
use super::round::Round;
use super::socket::{Received, Stream};
use super::transaction::{Transaction, Watched};
use super::uploads::Upload;
use super::usage::{Backlog, Measured};
use crate::base::{ConnId, Permit};
use crate::catalog::Row;
use crate::config::Settings;
use crate::order::{Outbox, ToEngine};
use crate::state::{Lifecycle, Link, Session};

/// A request this long goes as a job, which takes over its buffer where a batch would copy it.
pub const MOVED_BYTES: usize = 64 << 10;
/// With this much yet to run, a connection reads no more, unless it is blocked.
const BACKLOG_BYTES: usize = 64 << 10;
/// What one connection may read before the others are served.
const READ_SLICE_BYTES: usize = 64 << 10;
/// Takes the place of both before authentication, when it is also closed if this much stays unsent.
pub const UNAUTHENTICATED_BYTES: usize = 1 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Open,
    /// The client has sent all that it will. What it sent still runs.
    Finishing,
    /// Nothing more runs. It closes once its replies are written.
    Closing,
    /// It closes once nothing is on its way to it.
    Dead,
}

/// What is known of the socket. It only ever falls back from `Readable` to `Drained`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SocketState {
    /// The driver will report when there is more to read.
    Drained,
    Readable,
    /// The peer has closed, and the driver will not say so again: read to the end.
    HungUp,
    /// The same, and replies are dropped.
    Failed,
}

/// Where its next request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NextRequest {
    /// The input holds no complete one.
    Incomplete,
    /// The same, and there is no memory to read more into. The core retries.
    AwaitsRoom,
    Ready,
    /// It cannot start yet. The core retries.
    Postponed,
    /// It describes connections, and every core has been asked to report on its own.
    Reported,
}

/// How far it may read ahead of its commands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadAhead {
    /// A little, as it has never been allowed to run commands.
    Unauthenticated,
    /// A little, as memory is short.
    Frugal,
    Full,
}

/// Which of its core's lists it is in.
#[derive(Default)]
pub struct Listed {
    pub to_serve: bool,
    pub to_flush: bool,
}

pub struct Connection {
    pub id: ConnId,
    pub stream: Box<dyn Stream>,
    pub session: Session,
    pub phase: Phase,
    pub socket: SocketState,
    pub next: NextRequest,
    pub read_ahead: ReadAhead,
    pub listed: Listed,
    /// A postponed command's place in the queue of `order::exclusion`.
    pub queued_permit: Option<Permit>,
    pub last_command: Option<&'static Row>,
    /// Since when nothing has come or gone, as far as the chores have seen.
    silent_since: Option<UnixMillis>,
    pub active_at: UnixMillis,
    /// When bytes last came, or a round ended.
    pub moved_at: UnixMillis,
    /// Its `Client` has pushes to pick up.
    pub has_pushes: bool,
    /// Set while replies wait for the socket.
    pub backlog: Option<Backlog>,
    pub measured: Measured,
    pub upload: Upload,
    pub input: Buffer,
    pub parser: Parser,
    pub output: Output,
    pub round: Round,
    pub transaction: Option<Transaction>,
    pub watched: Option<Watched>,
    pub waiter: Option<Arc<Waiter>>,
    /// How the wait ended. It can overtake the news that it began.
    pub outcome: Option<Outcome>,
    pub link: Option<OwnLink>,
    pub confirmation: Option<Confirmation>,
    /// Keys whose shards are to forget this connection's finished watch or waiter.
    pub finished_observing: Vec<DbKey>,
}

impl Connection {
    pub fn new(id: ConnId, stream: Box<dyn Stream>, session: Session) -> Self {
        Self {
            id,
            stream,
            read_ahead: match session.login.is_anonymous() {
                true => ReadAhead::Unauthenticated,
                false => ReadAhead::Full,
            },
            session,
            phase: Phase::Open,
            socket: SocketState::Drained,
            next: NextRequest::Incomplete,
            listed: Listed::default(),
            queued_permit: None,
            last_command: None,
            silent_since: None,
            active_at: 0,
            moved_at: 0,
            has_pushes: false,
            backlog: None,
            measured: Measured::default(),
            upload: Upload::default(),
            input: Buffer::default(),
            parser: Parser::default(),
            output: Output::default(),
            round: Round::default(),
            transaction: None,
            watched: None,
            waiter: None,
            outcome: None,
            link: None,
            confirmation: None,
            finished_observing: Vec::new(),
        }
    }

    pub fn is_postponed(&self) -> bool {
        matches!(self.next, NextRequest::Postponed | NextRequest::AwaitsRoom)
    }

    pub fn needs_input(&self) -> bool {
        matches!(self.next, NextRequest::Incomplete | NextRequest::AwaitsRoom)
    }

    pub fn retry(&mut self) {
        self.next = match self.next {
            NextRequest::AwaitsRoom => NextRequest::Incomplete,
            NextRequest::Postponed => NextRequest::Ready,
            other => other,
        };
    }

    pub fn note_input(&mut self) {
        if self.next == NextRequest::Incomplete {
            self.next = NextRequest::Ready;
        }
    }

    pub fn is_unauthenticated(&self) -> bool {
        self.read_ahead == ReadAhead::Unauthenticated
    }

    pub fn queue_service(&mut self, queue: &mut VecDeque<ConnId>) {
        if !std::mem::replace(&mut self.listed.to_serve, true) {
            queue.push_back(self.id);
        }
    }

    pub fn queue_flush(&mut self, queue: &mut Vec<ConnId>) {
        if !std::mem::replace(&mut self.listed.to_flush, true) {
            queue.push(self.id);
        }
    }

    /// No reply is on its way to it.
    pub fn is_idle(&self) -> bool {
        self.round.awaited == 0 && self.waiter.is_none() && self.confirmation.is_none()
    }

    /// Its wait has ended, and the reply is on its way.
    pub fn is_being_served(&self) -> bool {
        self.waiter
            .as_ref()
            .is_some_and(|waiter| waiter.is_finished())
    }

    fn allowed(&self, bytes: usize) -> usize {
        if self.read_ahead != ReadAhead::Full {
            UNAUTHENTICATED_BYTES
        } else {
            bytes
        }
    }

    /// A transaction that is being replayed is finished even as the server stops.
    pub fn can_start_round(&self, lifecycle: &Lifecycle) -> bool {
        matches!(self.phase, Phase::Open | Phase::Finishing)
            && self.is_idle()
            && matches!(self.next, NextRequest::Ready | NextRequest::Reported)
            && !self.backlog.is_some_and(|backlog| backlog.holds_commands)
            && (!lifecycle.is_stopping() || self.session.replays())
    }

    /// A blocked connection reads on, to learn whether its client has gone. The query buffer's
    /// limit bounds that.
    pub fn wants_to_read(&self) -> bool {
        let has_room = self.needs_input()
            || self.input.len() < self.allowed(BACKLOG_BYTES)
            || self.waiter.is_some()
            || matches!(self.confirmation, Some(Confirmation::Copies(_)));
        self.socket != SocketState::Drained
            && self.phase == Phase::Open
            && has_room
            && self.next != NextRequest::AwaitsRoom
    }

    /// Its queued transaction, watched keys and subscriptions.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        let subscriptions = || self.session.client.details.lock().subscriptions.bytes();
        self.transaction.as_ref().map_or(0, Transaction::bytes)
            + self.watched.as_ref().map_or(0, Watched::bytes)
            + self.session.subscribed.then(subscriptions).unwrap_or(0)
    }

    /// Returns how many bytes came.
    pub fn receive(&mut self, spares: &mut Spares, is_frugal: bool, settings: &Settings) -> usize {
        if !self.is_unauthenticated() {
            self.read_ahead = if is_frugal {
                ReadAhead::Frugal
            } else {
                ReadAhead::Full
            };
        }
        let before = self.input.len();
        let awaited = self
            .parser
            .awaited_end()
            .filter(|&end| end >= MOVED_BYTES.max(before + 1));
        while self.wants_to_read() && self.input.len() - before < self.allowed(READ_SLICE_BYTES) {
            let len = self.input.len();
            match self.stream.read(self.input.with_room(spares, awaited)) {
                Ok(Received::Drained) if self.socket == SocketState::Readable => {
                    self.socket = SocketState::Drained
                }
                // The rest is behind a receive that is queued in the ring, which ends between ticks.
                Ok(Received::Drained) if self.input.len() == len => break,
                Ok(Received::More | Received::Drained) => {}
                Ok(Received::Closed) => self.phase = Phase::Finishing,
                Err(_) => {
                    self.lose_client();
                    self.phase = Phase::Finishing;
                }
            }
            if awaited.is_some_and(|end| self.input.len() >= end) {
                // Reading on would outgrow the buffer that was made to fit.
                break;
            }
        }
        let received = self.input.len().saturating_sub(before);
        if received > 0 {
            self.note_input();
            self.silent_since = None;
        }
        let held = self.transaction.as_ref().map_or(0, Transaction::bytes)
            + self.watched.as_ref().map_or(0, Watched::bytes);
        if self.input.len() + held > settings.client_query_buffer_limit && !self.session.replays() {
            tracing::warn!(
                client = self.session.client.peer,
                "Closing a client that passed client-query-buffer-limit"
            );
            self.abandon();
        }
        self.input.settle(spares);
        received
    }

    /// Returns how many bytes went.
    pub fn flush(&mut self) -> usize {
        if self.output.is_empty()
            || self.phase == Phase::Dead
            || matches!(
                self.confirmation,
                Some(Confirmation::Disk(_) | Confirmation::File(_))
            )
        {
            return 0;
        }
        let written = (self.socket != SocketState::Failed)
            .then(|| self.output.write_to(&mut *self.stream).ok());
        let Some(written) = written.flatten() else {
            self.lose_client();
            return 0;
        };
        if written > 0 {
            self.silent_since = None;
            if let Some(backlog) = &mut self.backlog {
                backlog.unread_since = None;
            }
        }
        if self.is_unauthenticated() && self.output.len() >= UNAUTHENTICATED_BYTES {
            self.abandon();
        } else if !self.output.is_empty() {
            self.output.settle(&mut Spares::default());
        }
        written
    }

    /// No reply can reach the client. What it sent before it went is still read, and runs.
    fn lose_client(&mut self) {
        self.socket = SocketState::Failed;
        self.output = Output::default();
    }

    /// Acts on what other connections have asked of this one.
    pub fn heed_client(&mut self) {
        self.has_pushes = true;
        if self.session.replays() {
            // Its other end closes it, and only between transactions.
            self.socket = self.socket.max(SocketState::Readable);
        } else if self.session.client.is_killed() {
            self.abandon();
        }
    }

    /// Only between rounds, so that a push never lands inside a reply or ahead of a confirmation.
    pub fn pick_up_pushes(&mut self) {
        self.has_pushes = false;
        if self.session.subscribed {
            // Those to a slot's channels end when the slot leaves.
            self.session.subscribed = !self.session.client.details.lock().subscriptions.is_empty();
        }
        let (bytes, splices) = self.session.client.take_pushes();
        if self.phase != Phase::Dead {
            self.output.adopt(bytes, splices);
        }
    }

    /// Drops a client that has been silent too long, unless it is the one that waits.
    pub fn enforce_idle_limit(&mut self, settings: &Settings, now: UnixMillis) {
        let limit_ms = settings.connections.idle_seconds * 1000;
        if !self.is_idle()
            || self.is_postponed()
            || self.session.subscribed
            || self.session.monitors
            || !matches!(self.session.link, Link::None)
        {
            self.silent_since = None;
        } else if now - *self.silent_since.get_or_insert(now) > limit_ms && limit_ms > 0 {
            tracing::debug!(client = self.session.client.peer, "Closing an idle client");
            self.abandon();
        }
    }

    #[inline]
    pub fn forget_finished(&mut self, router: keyloom_shard::Router, outbox: &mut Outbox) {
        for key in self.finished_observing.drain(..) {
            outbox.send(key.shard(router), ToEngine::Forget(key));
        }
    }

    pub fn close_if_exhausted(&mut self) {
        if (self.phase == Phase::Finishing && self.needs_input()) || self.session.leaving {
            self.phase = Phase::Closing;
        }
    }

    pub fn abandon(&mut self) {
        self.phase = Phase::Dead;
        (self.input, self.parser, self.output, self.transaction) = Default::default();
    }
}
