//! Parses a connection's round, and adds its requests and their replies to it.

use keyloom_protocol::{Allowance, Parser, Reply};
use keyloom_shard::{EventClass, Flags, Group, UnixMillis};

use super::buffers::Buffer;
use super::connection::{Connection, Phase};
use super::plan::{Plan, Reach};
use crate::batch::Header;
use crate::command_table::{Body, Control, Row};
use crate::config::SettingsCache;
use crate::engine::Runner;
use crate::error::Error;
use crate::job::{Job, Queued, Work};
use crate::message::{Post, ToEngine};
use crate::scripting::Pinned;
use crate::stats::Failure;

/// A round ends once it has this many bytes of requests, or of replies that were known at once.
pub const ROUND_BYTES: usize = 256 << 10;
/// A request this long goes as a job, which takes over its buffer where a batch would copy it.
pub const MOVED_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Done,
    /// The next command cannot start yet.
    Postponed,
}

/// What became of a request.
pub enum Verdict {
    Taken,
    /// Taken as a plain command: one that went into a batch, and whose only key is at this index.
    Plain(&'static Row, usize),
    /// Taken, and the commands after it must wait for it.
    TakenLast,
    /// Left for the next round, when the commands before it will have finished.
    NextRound,
    /// To be a job that owns the request.
    Job(&'static Row, Reach, Option<Pinned>),
}

pub struct Intake<'a> {
    pub conn: &'a mut Connection,
    pub plan: &'a mut Plan,
    pub runner: &'a mut Runner,
    pub settings: &'a mut SettingsCache,
    pub post: &'a mut Post,
    pub now: UnixMillis,
    /// Someone listens to keyspace events, and would notice shards running a pipeline or a
    /// transaction side by side. Or the slow log takes every command. So commands go one at a
    /// time, and whole.
    pub in_step: bool,
    /// Requests take the slower way in.
    pub scrutinizes: bool,
    /// Set by each refusal.
    pub refused: bool,
    /// What the login allows: of one request, and of the round.
    pub allowance: Allowance,
    pub round_bytes: usize,
    /// What its commands have added to other clients' inboxes, as far as the ledger shows.
    pub pushed_bytes: isize,
}

impl<'a> Intake<'a> {
    pub fn new(
        conn: &'a mut Connection,
        plan: &'a mut Plan,
        runner: &'a mut Runner,
        settings: &'a mut SettingsCache,
        post: &'a mut Post,
        now: UnixMillis,
    ) -> Self {
        let caused_by_commands = settings.data.notify - EventClass::EXPIRED - EventClass::EVICTED;
        let in_step = settings.shards > 1
            && (settings.slowlog_micros == 0
                || (!caused_by_commands.is_empty() && post.shared.pubsub.hears_key_events()));
        Self {
            conn,
            plan,
            runner,
            settings,
            post,
            now,
            in_step,
            scrutinizes: false,
            refused: false,
            allowance: Allowance::Unauthenticated,
            round_bytes: 0,
            pushed_bytes: 0,
        }
    }

    pub fn take_round(mut self) -> End {
        if let Verdict::TakenLast = self.review_access() {
            return End::Done;
        }
        let mut input: Buffer = std::mem::take(&mut self.conn.input);
        let mut parser = std::mem::take(&mut self.conn.parser);
        let (input_len, output_len) = (input.len(), self.conn.output.len());
        self.conn.round.commands = 0;
        if self.conn.session.subscribed {
            // Messages published before these commands were sent come before their replies.
            self.conn.pick_up_pushes();
        }
        let mark = self.conn.output.buffer().len();
        (self.conn.muted, self.conn.active_at) = (false, self.now);
        self.scrutinizes = self.needs_scrutiny();
        let max_commands = if self.in_step {
            1
        } else {
            self.conn.round.max_commands(self.plan.is_frugal)
        };
        while self.conn.round.commands < max_commands {
            let len = match parser.parse(input.unused(), self.allowance) {
                Ok(Some(len)) => len,
                Ok(None) => {
                    self.conn.starved = true;
                    break;
                }
                Err(error) => {
                    self.refuse(None, error.into());
                    self.conn.phase = Phase::Closing;
                    break;
                }
            };
            let words = parser.words(input.unused());
            #[cfg(test)]
            {
                self.plan.rank = self.conn.round.first_rank + self.conn.round.commands;
            }
            let verdict = if self.scrutinizes {
                self.scrutinize(words, len)
            } else {
                self.dispatch(words, len)
            };
            self.conn.round.commands += usize::from(!matches!(verdict, Verdict::NextRound));
            match verdict {
                Verdict::Taken => input.consume(len),
                Verdict::Plain(row, key) => {
                    let room = self.round_bytes.saturating_sub(input_len - input.len());
                    let requests = &input.unused()[..input.len().min(room.max(len))];
                    let most = max_commands - self.conn.round.commands;
                    input.consume(self.take_repeats((row, key), &mut parser, requests, len, most));
                }
                Verdict::TakenLast => {
                    input.consume(len);
                    break;
                }
                Verdict::NextRound => break,
                Verdict::Job(row, reach, pinned) => {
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
                    self.add_job(work, reach, row.is(Flags::PAUSES));
                    if ends_round {
                        break;
                    }
                }
            }
            let replied = self.conn.output.len() - output_len + self.conn.round.literal_bytes();
            if (input_len - input.len()).max(replied) >= self.round_bytes {
                break;
            }
        }
        self.conn.drop_muted(mark);
        self.plan.bytes += (input_len - input.len()).max(self.conn.round.expected_reply_bytes());
        if self.conn.round.awaited > 0 {
            self.conn.round.request_bytes +=
                input_len - input.len() + self.conn.round.expected_reply_bytes().min(ROUND_BYTES);
        }
        self.conn.starved |= input.is_empty();
        parser.trim();
        (self.conn.input, self.conn.parser) = (input, parser);
        if self.conn.postponed {
            End::Postponed
        } else {
            End::Done
        }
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
        let is_free = self.conn.session.login.is_unrestricted() && !self.scrutinizes;
        let Some(head) = parser.head(input).filter(|_| is_free && row.name_len == 1) else {
            return len;
        };
        let (header, plan, round) = (self.header(row), &mut *self.plan, &mut self.conn.round);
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
            && plan.add_plain(header, parser.words(rest), key, round)
        {
            (rest, count) = (&rest[len..], count + 1);
            round.commands += 1;
        }
        let taken = repeats.len() - rest.len();
        plan.headroom -= if is_limited { taken } else { 0 };
        len + taken
    }

    #[inline]
    pub fn header(&self, row: &'static Row) -> Header {
        let session = &self.conn.session;
        Header {
            row,
            conn: self.conn.id,
            db: session.db,
            version: session.version,
            touches: session.touches,
        }
    }

    pub fn add_job(&mut self, work: Work, reach: Reach, pauses: bool) {
        let job = Job {
            work,
            session: self.conn.session.clone(),
            reply_to: self.post.address(self.conn.id),
            number: self.conn.round.add_job(),
            pauses,
            guests: 0,
            hold: None,
            now: self.now,
        };
        if job.is_detached() {
            return self
                .post
                .send(self.post.me, ToEngine::Detached(Box::new(job)));
        }
        self.plan
            .add_job(Box::new(job), reach, self.settings.databases);
    }

    /// Adds a reply that is known at once.
    pub fn reply<T>(&mut self, write: impl FnOnce(&mut Reply) -> T) -> T {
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
    pub fn refuse(&mut self, row: Option<&'static Row>, mut error: Error) -> Verdict {
        self.refused = true;
        if row.is_some_and(|row| matches!(row.body, Body::Control(Control::Exec))) {
            error = Error::ExecRefused(error.to_string());
            self.conn.discard();
        } else if let Some(transaction) = &mut self.conn.transaction {
            transaction.doom();
        }
        let code = self.reply(|reply| error.write(reply));
        self.runner.recorder.error(row, Failure::Rejected, code);
        Verdict::Taken
    }
}

/// Such a command ends its round: a round has one timestamp, which must not be from before a wait.
fn waits(row: &Row) -> bool {
    row.is(Flags::BLOCKING) || (row.is(Flags::PAUSES) && row.group != Group::Scripting)
}
