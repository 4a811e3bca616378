//! One connection's state, and the rules for when it reads, runs commands and closes.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_protocol::Parser;
use keyloom_shard::{DbKey, Outcome, UnixMillis, Waiter};

use super::buffers::{Buffer, Spares};
use super::intake::MOVED_BYTES;
use super::links::OwnLink;
use super::output::Output;
use super::round::Round;
use super::transaction::{Transaction, Watched};
use super::uploads::Upload;
use super::weighing::Weighed;
use crate::config::Settings;
use crate::io::{Received, Stream};
use crate::message::{ConnId, Post, ToEngine};
use crate::session::Session;

/// With this much yet to run, a connection reads no more, unless it is blocked.
const BACKLOG_BYTES: usize = 64 << 10;
/// What one connection may read before the others get their turn.
const READ_TURN_BYTES: usize = 64 << 10;
/// Takes the place of both for a stranger, who is also closed if this much stays unsent.
pub const STRANGER_BYTES: usize = 1 << 10;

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

pub struct Connection {
    pub id: ConnId,
    pub stream: Box<dyn Stream>,
    pub session: Session,
    pub phase: Phase,
    /// It has never been allowed to run commands.
    pub stranger: bool,
    /// Since when nothing has come or gone, as far as the chores have seen.
    silent_since: Option<UnixMillis>,
    pub readable: bool,
    pub hung_up: bool,
    pub in_service_queue: bool,
    pub in_flush_queue: bool,
    pub postponed: bool,
    /// A postponed command's place in the queue for its turn.
    pub turn: Option<crate::turns::Mark>,
    /// This round's replies are dropped.
    pub muted: bool,
    /// A survey has been made for its next command.
    pub surveyed: bool,
    pub last_command: Option<&'static crate::command_table::Row>,
    pub active_at: UnixMillis,
    /// When bytes last came, or a round ended.
    pub moved_at: UnixMillis,
    /// Its `Client` has pushes to pick up.
    pub nudged: bool,
    /// Its replies are dropped, as the socket has failed.
    pub is_gone: bool,
    /// Its next round waits for the client to read.
    pub is_paced: bool,
    /// Memory is short, so it reads as little ahead as a stranger does.
    is_frugal: bool,
    /// Since when it has had replies, and the socket has taken none.
    pub unread_since: Option<UnixMillis>,
    pub weighed: Weighed,
    pub upload: Upload,
    /// Since when its unsent output has been over the soft limit.
    pub over_soft_limit_since: Option<UnixMillis>,
    pub input: Buffer,
    pub parser: Parser,
    /// The input holds no complete request.
    pub starved: bool,
    pub output: Output,
    pub round: Round,
    pub transaction: Option<Transaction>,
    pub watched: Option<Watched>,
    pub waiter: Option<Arc<Waiter>>,
    /// How the wait ended. It can overtake the news that it began.
    pub outcome: Option<Outcome>,
    pub link: Option<OwnLink>,
    /// Keys whose shards are to forget this connection's finished watch or waiter.
    pub finished_observing: Vec<DbKey>,
}

impl Connection {
    pub fn new(id: ConnId, stream: Box<dyn Stream>, session: Session) -> Self {
        Self {
            id,
            stream,
            stranger: session.login.is_anonymous(),
            silent_since: None,
            session,
            phase: Phase::Open,
            readable: false,
            hung_up: false,
            in_service_queue: false,
            in_flush_queue: false,
            postponed: false,
            turn: None,
            muted: false,
            surveyed: false,
            last_command: None,
            active_at: 0,
            moved_at: 0,
            nudged: false,
            is_gone: false,
            is_paced: false,
            is_frugal: false,
            unread_since: None,
            weighed: Weighed::default(),
            upload: Upload::default(),
            over_soft_limit_since: None,
            input: Buffer::default(),
            parser: Parser::default(),
            starved: true,
            output: Output::default(),
            round: Round::default(),
            transaction: None,
            watched: None,
            waiter: None,
            outcome: None,
            link: None,
            finished_observing: Vec::new(),
        }
    }

    pub fn queue_service(&mut self, queue: &mut VecDeque<ConnId>) {
        if !std::mem::replace(&mut self.in_service_queue, true) {
            queue.push_back(self.id);
        }
    }

    pub fn queue_flush(&mut self, queue: &mut Vec<ConnId>) {
        if !std::mem::replace(&mut self.in_flush_queue, true) {
            queue.push(self.id);
        }
    }

    /// No reply is on its way to it.
    pub fn is_idle(&self) -> bool {
        self.round.awaited == 0 && self.waiter.is_none()
    }

    fn allowed(&self, bytes: usize) -> usize {
        if self.stranger || self.is_frugal {
            STRANGER_BYTES
        } else {
            bytes
        }
    }

    pub fn can_start_round(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Finishing)
            && self.is_idle()
            && !self.starved
            && !self.postponed
            && !self.is_paced
    }

    /// A blocked connection reads on, to learn whether its client has gone. The query buffer's
    /// limit bounds that.
    pub fn wants_to_read(&self) -> bool {
        let has_room =
            self.starved || self.input.len() < self.allowed(BACKLOG_BYTES) || self.waiter.is_some();
        self.readable && self.phase == Phase::Open && has_room && !(self.postponed && self.starved)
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
        self.is_frugal = is_frugal;
        let before = self.input.len();
        let awaited = self
            .parser
            .awaited_end()
            .filter(|&end| end >= MOVED_BYTES.max(before + 1));
        while self.wants_to_read() && self.input.len() - before < self.allowed(READ_TURN_BYTES) {
            match self.stream.read(self.input.with_room(spares, awaited)) {
                Ok(Received::More) => {}
                Ok(Received::Drained) => self.readable = self.hung_up,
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
            (self.starved, self.silent_since) = (false, None);
        }
        let held = self.transaction.as_ref().map_or(0, Transaction::bytes)
            + self.watched.as_ref().map_or(0, Watched::bytes);
        if self.input.len() + held > settings.client_query_buffer_limit {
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
        if self.output.is_empty() || self.phase == Phase::Dead {
            return 0;
        }
        let written = (!self.is_gone).then(|| self.output.write_to(&mut *self.stream).ok());
        let Some(written) = written.flatten() else {
            self.lose_client();
            return 0;
        };
        if written > 0 {
            (self.silent_since, self.unread_since) = (None, None);
        }
        if self.stranger && self.output.len() >= STRANGER_BYTES {
            self.abandon();
        } else if !self.output.is_empty() {
            self.output.settle(&mut Spares::default());
        }
        written
    }

    /// No reply can reach the client. What it sent before it went is still read, and runs.
    fn lose_client(&mut self) {
        (self.is_gone, self.readable, self.hung_up) = (true, true, true);
        self.output = Output::default();
    }

    /// Acts on what other connections have asked of this one.
    pub fn heed_client(&mut self) {
        self.nudged = true;
        if self.session.client.is_killed() {
            self.abandon();
        }
    }

    /// Only between rounds, so that a push never lands inside a reply or ahead of a confirmation.
    pub fn pick_up_pushes(&mut self) {
        self.nudged = false;
        let (bytes, splices) = self.session.client.take_pushes();
        if self.phase != Phase::Dead {
            self.output.adopt(bytes, splices);
        }
    }

    /// Drops a client that has been silent too long, unless it is the one that waits.
    pub fn enforce_idle_limit(&mut self, settings: &Settings, now: UnixMillis) {
        let limit_ms = settings.connections.idle_seconds * 1000;
        if !self.is_idle() || self.postponed || self.session.subscribed || self.session.monitors {
            self.silent_since = None;
        } else if now - *self.silent_since.get_or_insert(now) > limit_ms && limit_ms > 0 {
            tracing::debug!(client = self.session.client.peer, "Closing an idle client");
            self.abandon();
        }
    }

    #[inline]
    pub fn forget_finished(&mut self, post: &mut Post) {
        for key in self.finished_observing.drain(..) {
            post.send(key.shard(post.shared.router), ToEngine::Forget(key));
        }
    }

    pub fn close_if_exhausted(&mut self) {
        if (self.phase == Phase::Finishing && self.starved) || self.session.leaving {
            self.phase = Phase::Closing;
        }
    }

    pub fn abandon(&mut self) {
        self.phase = Phase::Dead;
        (self.input, self.parser, self.output, self.transaction) = Default::default();
    }
}
