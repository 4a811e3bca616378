//! Parses a connection's round, and adds its requests and their replies to it.
//!
//! - `dispatch`: decides what becomes of each request.
//! - `control`: the commands that steer the connection.
//! - `groups`: sending several commands as one job.
//! - `slow_path`: CLIENT PAUSE, CLIENT REPLY and MONITOR.

mod control;
mod dispatch;
mod groups;
mod slow_path;

use keyloom_protocol::{Allowance, Parser, Reply};
use keyloom_shard::{EventClass, Flags, UnixMillis};

use super::buffers::Buffer;
use super::connection::{
    Connection, MOVED_BYTES, NextRequest, Phase, ReadAhead, UNAUTHENTICATED_BYTES,
};
use super::plan::{JobKeys, Plan};
use super::round::MAX_ROUND_COMMANDS;
use crate::base::Error;
use crate::catalog::{Body, Control, Row};
use crate::config::SettingsCache;
use crate::engine::Runner;
use crate::engine::redirection::is_at_home;
use crate::features::replay;
use crate::order::{Header, InTransit, Job, Outbox, Queued, Reading, ToEngine, Work};
use crate::state::{Failure, Pinned, Rights, State};

/// A round ends once it has this many bytes of requests, or of replies that were known at once.
const ROUND_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Pipelined,
    /// Someone listens to keyspace events: see `groups`.
    Ordered,
    /// The slow log takes every command, and is to show them whole and in order.
    OneAtATime,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Fast,
    Slow,
}

/// What became of a request.
enum Disposition {
    Taken,
    /// Taken into a group, which the next may join too.
    Grouped,
    /// Answered with an error, without having started.
    Refused,
    /// Taken as a plain command: one that went into a batch, and whose only key is at this index.
    Plain(&'static Row, usize),
    /// Taken, and the commands after it must wait for it.
    TakenLast,
    /// Left for the next round, when the commands before it will have finished.
    NextRound,
    /// To be a job that owns the request.
    Job(&'static Row, JobKeys, Option<Pinned>),
}

/// Builds one round of one connection.
pub struct RoundBuilder<'a> {
    conn: &'a mut Connection,
    plan: &'a mut Plan,
    runner: &'a mut Runner,
    state: &'a State,
    settings: &'a mut SettingsCache,
    outbox: &'a mut Outbox,
    now: UnixMillis,
    pace: Pace,
    group: Option<groups::Group>,
    /// The length of the input, from the request at hand on.
    unparsed_bytes: usize,
    route: Route,
    /// For the job that the request at hand is to become.
    transit: Option<InTransit>,
    /// What the login allows: of one request, and of the round.
    allowance: Allowance,
    round_bytes: usize,
    /// What its commands have added to other clients' inboxes, as far as the ledger shows.
    pushed_bytes: isize,
}

impl<'a> RoundBuilder<'a> {
    pub fn new(
        conn: &'a mut Connection,
        plan: &'a mut Plan,
        runner: &'a mut Runner,
        state: &'a State,
        settings: &'a mut SettingsCache,
        outbox: &'a mut Outbox,
        now: UnixMillis,
    ) -> Self {
        Self {
            pace: Pace::Pipelined,
            group: None,
            unparsed_bytes: 0,
            conn,
            plan,
            runner,
            state,
            settings,
            outbox,
            now,
            route: Route::Fast,
            transit: None,
            allowance: Allowance::Unauthenticated,
            round_bytes: 0,
            pushed_bytes: 0,
        }
    }

    /// Catches up with the settings and the login. Due before a round's first command, since its
    /// bytes may be newer than the tick's settings, and after each that may change either.
    #[inline]
    fn review_access(&mut self) -> Disposition {
        self.settings.refresh(&self.state.settings);
        let session = &mut self.conn.session;
        session.review_login(&self.state.accounts);
        (self.allowance, self.round_bytes) = match session.login.rights {
            Rights::Unrestricted | Rights::Restricted(_) => {
                if self.conn.read_ahead == ReadAhead::Unauthenticated {
                    self.conn.read_ahead = ReadAhead::Full;
                }
                let max_len = match session.replays() {
                    true => replay::MAX_WORD_BYTES,
                    false => self.settings.data.max_string_len,
                };
                (Allowance::Bulk { max_len }, ROUND_BYTES)
            }
            Rights::Anonymous => (Allowance::Unauthenticated, UNAUTHENTICATED_BYTES),
            Rights::Revoked => {
                self.conn.phase = Phase::Closing;
                return Disposition::TakenLast;
            }
        };
        Disposition::Taken
    }

    #[inline]
    fn due_pace(&self) -> Pace {
        let caused_by_commands =
            self.settings.data.notify - EventClass::EXPIRED - EventClass::EVICTED;
        if self.settings.shards == 1 {
            Pace::Pipelined
        } else if self.settings.slow_log.threshold == 0 {
            Pace::OneAtATime
        } else if !caused_by_commands.is_empty() && self.state.pubsub.hears_key_events() {
            Pace::Ordered
        } else {
            Pace::Pipelined
        }
    }

    pub fn take_round(mut self) {
        if let Disposition::TakenLast = self.review_access() {
            return;
        }
        let mut input: Buffer = std::mem::take(&mut self.conn.input);
        let mut parser = std::mem::take(&mut self.conn.parser);
        let (input_len, output_len) = (input.len(), self.conn.output.len());
        (self.conn.round.commands, self.conn.round.flags) = (0, Flags::empty());
        if self.conn.session.subscribed || self.conn.session.caching.is_some() {
            // Messages and invalidations from before these commands were sent come before their replies.
            self.conn.pick_up_pushes();
        }
        let mark = self.conn.output.buffer().len();
        (self.conn.round.is_muted, self.conn.active_at) = (false, self.now);
        self.choose_route();
        self.pace = self.due_pace();
        let mut max_commands = if self.pace == Pace::OneAtATime {
            1
        } else {
            self.conn.round.max_commands(self.plan.is_frugal)
        };
        while self.conn.round.commands < max_commands {
            let len = match parser.parse(input.unused(), self.allowance) {
                Ok(Some(len)) => len,
                Ok(None) => {
                    self.conn.next = NextRequest::Incomplete;
                    break;
                }
                Err(error) => {
                    self.refuse(None, error.into());
                    self.conn.phase = Phase::Closing;
                    break;
                }
            };
            let words = parser.words(input.unused());
            self.unparsed_bytes = input.len();
            self.plan.rank = self.conn.round.next_rank();
            let disposition = if self.route == Route::Slow {
                self.dispatch_slowly(words, len)
            } else {
                self.dispatch(words, len)
            };
            self.conn.round.commands += usize::from(!matches!(disposition, Disposition::NextRound));
            let is_grouped = matches!(disposition, Disposition::Grouped);
            if !is_grouped {
                self.close_group();
            }
            match disposition {
                Disposition::Grouped => input.consume(len),
                Disposition::Taken | Disposition::Refused => {
                    input.consume(len);
                    self.end_command();
                }
                Disposition::Plain(row, key) => {
                    self.conn.session.end_command();
                    let room = self.round_bytes.saturating_sub(input_len - input.len());
                    let requests = &input.unused()[..input.len().min(room.max(len))];
                    let most = max_commands - self.conn.round.commands;
                    input.consume(self.take_repeats((row, key), &mut parser, requests, len, most));
                }
                Disposition::TakenLast => {
                    input.consume(len);
                    self.end_command();
                    break;
                }
                Disposition::NextRound => break,
                Disposition::Job(row, needed, pinned) => {
                    let request = if len < MOVED_BYTES {
                        let request = parser.words(input.unused()).to_request();
                        input.consume(len);
                        request
                    } else {
                        parser.take_request(input.take_front(len))
                    };
                    let ends_round = pinned.as_ref().is_some_and(Pinned::ends_round) || waits(row);
                    let work = Work::Command(Queued {
                        row,
                        request,
                        pinned,
                    });
                    self.add_job(work, needed, row.is(Flags::PAUSES));
                    self.end_command();
                    if ends_round {
                        break;
                    }
                }
            }
            // The limit guards against replies whose size is not known yet.
            let is_quick = || {
                self.conn.transaction.is_some()
                    || self.conn.last_command.is_some_and(|row| row.quick)
            };
            if !self.conn.round.is_pending() && self.pace != Pace::OneAtATime && is_quick() {
                max_commands = MAX_ROUND_COMMANDS.min(max_commands + 1);
            }
            let replied = self.conn.output.len() - output_len + self.conn.round.literal_bytes();
            if (input_len - input.len()).max(replied) >= self.round_bytes
                || (self.pace == Pace::Ordered && !is_grouped && self.conn.round.is_pending())
            {
                break;
            }
        }
        self.close_group();
        self.conn.drop_muted(mark);
        self.plan.bytes += (input_len - input.len()).max(self.conn.round.expected_reply_bytes());
        if self.conn.round.awaited > 0 {
            self.conn.round.request_bytes +=
                input_len - input.len() + self.conn.round.expected_reply_bytes().min(ROUND_BYTES);
        }
        if input.is_empty() {
            self.conn.next = NextRequest::Incomplete;
        }
        parser.trim();
        (self.conn.input, self.conn.parser) = (input, parser);
    }

    /// `input` starts with a plain command of `len` bytes, just taken. This takes up to `most` more
    /// calls of it, and returns where the last ends. What admitted the first admits them too. It
    /// stops at any doubt, and refuses nothing itself.
    #[inline(never)]
    fn take_repeats(
        &mut self,
        (row, key): (&'static Row, usize),
        parser: &mut Parser,
        input: &[u8],
        len: usize,
        most: usize,
    ) -> usize {
        let is_free = self.conn.session.login.is_unrestricted()
            && self.route == Route::Fast
            && self.pace == Pace::Pipelined;
        let Some(head) = parser.head(input).filter(|_| is_free && row.name_len == 1) else {
            return len;
        };
        let (header, plan, round) = (self.header(row), &mut *self.plan, &mut self.conn.round);
        let (map, session) = (self.settings.cluster.map.as_deref(), &self.conn.session);
        let takes_slot = |slot| map.is_none_or(|map| is_at_home(row, slot, session, map));
        let is_limited = row.is(Flags::GROWS) && plan.headroom != usize::MAX;
        let room = MOVED_BYTES.min(if is_limited {
            plan.headroom
        } else {
            usize::MAX
        });
        let repeats = &input[len..input.len().min(len + room)];
        let (mut rest, mut count) = (repeats, 0);
        while count < most
            && let Some(len) = parser.parse_repeat(rest, &head)
            && plan.add_plain(header, parser.words(rest), key, round, takes_slot)
        {
            (rest, count) = (&rest[len..], count + 1);
            round.commands += 1;
        }
        let taken = repeats.len() - rest.len();
        plan.headroom -= if is_limited { taken } else { 0 };
        len + taken
    }

    #[inline]
    fn end_command(&mut self) {
        if self.conn.transaction.is_none() {
            self.conn.session.end_command();
        }
    }

    #[inline]
    fn header(&self, row: &'static Row) -> Header {
        let session = &self.conn.session;
        Header {
            row,
            conn: self.conn.id,
            db: session.db,
            version: session.version,
            reading: Reading::of(session),
        }
    }

    fn add_job(&mut self, work: Work, needed: JobKeys, pauses: bool) {
        let number = self.conn.round.add_job();
        let transit = self.transit.take();
        self.plan_job(work, needed, pauses, number, transit);
    }

    fn plan_job(
        &mut self,
        work: Work,
        needed: JobKeys,
        pauses: bool,
        number: usize,
        transit: Option<InTransit>,
    ) {
        if !self.conn.session.login.is_unrestricted() {
            // ACL LOG describes the connection, if a command of the job is refused.
            self.conn.report();
        }
        let job = Job {
            work,
            session: self.conn.session.clone(),
            reply_to: self.outbox.address(self.conn.id),
            number,
            pauses,
            lenders: 0,
            hold: None,
            now: self.now,
            ticket: None,
            transit,
        };
        if job.is_detached() {
            return self
                .outbox
                .send(self.outbox.me, ToEngine::Detached(Box::new(job)));
        }
        self.plan
            .add_job(Box::new(job), needed, self.settings.databases);
    }

    /// Adds a reply that is known at once.
    fn reply<T>(&mut self, write: impl FnOnce(&mut Reply) -> T) -> T {
        let Connection {
            round,
            output,
            session,
            ..
        } = self.conn;
        round.literal(output.buffer(), |out| {
            write(&mut Reply::new(out, session.version))
        })
    }

    /// A refusal also dooms an open transaction.
    #[cold]
    fn refuse(&mut self, row: Option<&'static Row>, mut error: Error) -> Disposition {
        if let Error::NoPermission(_) = error {
            self.conn.report();
            self.state
                .accounts
                .refusals
                .describe_again(&self.conn.session.client);
        }
        if row.is_some_and(|row| matches!(row.body, Body::Control(Control::Exec))) {
            error = Error::ExecRefused(error.to_string());
            self.conn.discard();
        } else if let Some(transaction) = &mut self.conn.transaction {
            transaction.doom();
        }
        let code = self.reply(|reply| error.write(reply));
        self.runner.recorder.error(row, Failure::Rejected, code);
        Disposition::Refused
    }
}

/// Such a command ends its round: a round has one timestamp, which must not be from before a wait,
/// and finds its functions as it is planned.
fn waits(row: &Row) -> bool {
    row.is(Flags::BLOCKING | Flags::CHANGES_SCRIPTS)
        || (row.is(Flags::PAUSES) && !row.is(Flags::RUNS_SCRIPT))
}
