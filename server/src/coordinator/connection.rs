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
use crate::config::Settings;
use crate::io::{Received, Stream};
use crate::message::{ConnId, Post, ToEngine};
use crate::session::Session;

/// With this much unsent, a connection runs no more commands until its client reads.
const STALL_BYTES: usize = 1 << 20;
/// With this much yet to run, a connection reads no more, unless it is stalled or blocked.
const BACKLOG_BYTES: usize = 64 << 10;
/// What one connection may read before the others get their turn.
const READ_TURN_BYTES: usize = 64 << 10;
/// Takes the place of all three for a stranger, who is also closed if this much stays unsent.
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
    /// Its `Client` has pushes to pick up.
    pub nudged: bool,
    /// Since when its unsent output has been over the soft limit.
    over_soft_limit_since: Option<UnixMillis>,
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
            nudged: false,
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
        if self.stranger { STRANGER_BYTES } else { bytes }
    }

    fn is_stalled(&self) -> bool {
        self.output.len() >= self.allowed(STALL_BYTES)
    }

    pub fn can_start_round(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Finishing)
            && self.is_idle()
            && !self.starved
            && !self.postponed
            && !self.is_stalled()
    }

    /// A stalled connection reads on, because its client may not read until it has written all, and
    /// a blocked one to learn whether its client has gone. The query buffer's limit bounds both.
    pub fn wants_to_read(&self) -> bool {
        let has_room = self.starved
            || self.input.len() < self.allowed(BACKLOG_BYTES)
            || (self.is_stalled() && !self.stranger)
            || self.waiter.is_some();
        self.readable && self.phase == Phase::Open && has_room
    }

    /// Returns how many bytes came.
    pub fn receive(&mut self, spares: &mut Spares, settings: &Settings) -> usize {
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
                Err(_) => self.abandon(),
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
        let written = self.output.write_to(&mut *self.stream);
        let written = written.inspect_err(|_| self.abandon()).unwrap_or(0);
        if written > 0 {
            self.silent_since = None;
        }
        if self.stranger && self.is_stalled() {
            self.abandon();
        } else if !self.output.is_empty() {
            self.output.settle(&mut Spares::default());
        }
        written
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
        let pushes = self.session.client.take_pushes();
        if self.phase != Phase::Dead {
            self.output.buffer().extend_from_slice(&pushes);
        }
    }

    /// Drops a client that has left too much unread, or for too long.
    pub fn enforce_output_limit(&mut self, settings: &Settings, now: UnixMillis) {
        let limits = &settings.output_limits;
        let limit = if self.session.subscribed {
            limits.pubsub
        } else {
            limits.normal
        };
        let over_soft = limit.soft_bytes > 0 && self.output.len() > limit.soft_bytes;
        self.over_soft_limit_since = over_soft.then(|| self.over_soft_limit_since.unwrap_or(now));
        let lingered = self
            .over_soft_limit_since
            .is_some_and(|since| now - since > limit.soft_seconds * 1000);
        if lingered || self.output.len() > limit.max_bytes() {
            tracing::warn!(
                client = self.session.client.peer,
                "Closing a client that passed client-output-buffer-limit"
            );
            self.abandon();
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
        (self.input, self.output) = Default::default();
    }
}
