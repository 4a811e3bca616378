//! The log that replicas read. They share it: it reaches back `repl-backlog-size`, or as far as the
//! slowest of them needs, and one that needs too much is dropped.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_shard::{Audience, DbIndex, Records};

use super::TickNumber;
use super::log::Log;
use crate::base::{Clock, Ledger, Marks, Pressure, random_id};
use crate::config::Settings;
use crate::state::{Replica, Stage};

/// How many ticks' offsets are remembered. WAIT takes an older one to end where the last of those did.
const KNOWN_ENDS: usize = 4096;

const ERA_DIGITS: usize = 12;

/// Names a stream, whose offsets then name states of the data.
#[derive(Debug, Clone)]
pub struct History {
    pub id: String,
    /// The stream that this one continues, and the offset up to which they agree.
    pub previous: Option<(String, u64)>,
}

impl History {
    /// Its id starts with the time in milliseconds, or with a later era than `era` if that is more.
    fn after(era: u64) -> Self {
        let era = (Clock::System.now() as u64)
            .max(era + 1)
            .min((1 << (4 * ERA_DIGITS)) - 1);
        Self {
            id: format!("{era:0ERA_DIGITS$x}{}", &random_id()[ERA_DIGITS..]),
            previous: None,
        }
    }

    pub fn parse_id(text: &[u8]) -> Option<String> {
        let is_id = text.len() == 40 && text.iter().all(u8::is_ascii_alphanumeric);
        is_id.then(|| String::from_utf8_lossy(text).into())
    }
}

/// The state of the data that a snapshot holds.
#[derive(Debug, Clone)]
pub struct StreamPoint {
    pub id: String,
    pub offset: u64,
    /// What the stream has selected there.
    pub db: DbIndex,
}

/// Of two copies of a group's data, the one with the greater is the newer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Recency {
    /// When its stream began.
    pub era: u64,
    pub offset: u64,
}

impl StreamPoint {
    pub fn recency(&self) -> Recency {
        Recency {
            era: u64::from_str_radix(&self.id[..ERA_DIGITS], 16).unwrap_or(0),
            offset: self.offset,
        }
    }
}

pub struct Backlog {
    pub history: History,
    pub replicas: Vec<Arc<Replica>>,
    /// It passes on a primary's stream, and takes none of this server's own changes.
    pub is_relaying: bool,
    /// `None` while no one has a use for it. The offset then stands still.
    log: Option<Log>,
    resting_offset: u64,
    /// That of data from the append-only file, from which no stream can go on.
    pub restored: Recency,
    /// Where the log ended after each of the latest ticks that added to it, and before them.
    ends: VecDeque<(TickNumber, u64)>,
    end_before: u64,
    asked_at: u64,
    kept_bytes: u64,
    max_lag_bytes: u64,
    ledger: &'static Ledger,
}

impl Backlog {
    pub fn new(ledger: &'static Ledger) -> Self {
        Self {
            history: History::after(0),
            replicas: Vec::new(),
            is_relaying: false,
            log: None,
            resting_offset: 0,
            restored: Recency::default(),
            ends: VecDeque::new(),
            end_before: 0,
            asked_at: u64::MAX,
            kept_bytes: 0,
            max_lag_bytes: u64::MAX,
            ledger,
        }
    }

    pub fn obey(&mut self, settings: &Settings) {
        self.kept_bytes = settings.replication.backlog_bytes as u64;
        self.max_lag_bytes = settings.output_limits.replica.max_bytes() as u64;
        self.feed_replicas();
    }

    pub fn offset(&self) -> u64 {
        self.log.as_ref().map_or(self.resting_offset, Log::end)
    }

    /// The offset of the oldest state from which a replica can go on.
    pub fn start(&self) -> Option<u64> {
        self.log.as_ref().map(Log::start)
    }

    pub fn takes_changes(&self) -> bool {
        self.log.is_some() && !self.is_relaying
    }

    /// Where the stream stands, unless the data has moved on without it.
    pub fn point(&self) -> Option<StreamPoint> {
        self.log.as_ref().map(|log| StreamPoint {
            id: self.history.id.clone(),
            offset: log.end(),
            db: log.db.unwrap_or_default(),
        })
    }

    /// The same, for a snapshot. A stream of its own names the database again after it.
    pub fn mark_point(&mut self) -> Option<StreamPoint> {
        if let Some(log) = self.log.as_mut().filter(|_| !self.is_relaying) {
            log.db = None;
        }
        self.point()
    }

    /// Starts a history of its own, unless it has a log already.
    pub fn open(&mut self) {
        if self.log.is_none() {
            self.history = History::after(self.restored.era);
            self.log = Some(Log::new(self.resting_offset, self.ledger));
        }
    }

    /// The data is about to change in ways that the stream does not show.
    pub fn close(&mut self) {
        self.drop_replicas();
        (self.resting_offset, self.log) = (self.offset(), None);
        (self.history, self.ends, self.end_before) = (History::after(0), VecDeque::new(), 0);
        self.restored = Recency::default();
    }

    /// The data is gone.
    pub fn clear(&mut self) {
        self.close();
        self.resting_offset = 0;
    }

    /// The data has been replaced by a snapshot.
    pub fn restart_at(&mut self, StreamPoint { id, offset, db }: StreamPoint) {
        self.close();
        self.history.id = id;
        self.log.insert(Log::new(offset, self.ledger)).db = Some(db);
    }

    pub fn recency(&self) -> Recency {
        self.point().map_or(self.restored, |point| point.recency())
    }

    /// The stream goes on as this server's own.
    pub fn begin_era(&mut self) {
        self.rename(History::after(self.recency().era).id);
    }

    /// The stream goes on under another name. Replicas learn that as they connect again.
    pub fn rename(&mut self, id: String) {
        let previous = std::mem::replace(&mut self.history.id, id);
        self.history.previous = self.log.as_ref().map(|log| (previous, log.end()));
        self.drop_replicas();
        self.mark_point();
    }

    /// Spares those that have been told nothing yet.
    pub fn drop_replicas(&mut self) {
        for replica in (self.replicas).extract_if(.., |replica| replica.stage() != Stage::Asks) {
            replica.client.kill();
        }
    }

    /// Whether it has all that follows `offset` in the stream called `id`.
    pub fn continues(&self, id: &str, offset: u64) -> bool {
        let is = |known: &str| id.eq_ignore_ascii_case(known);
        let History { id, previous } = &self.history;
        let is_held = |log: &Log| (log.start()..=log.end()).contains(&offset);
        (is(id) || matches!(previous, Some((id, end)) if is(id) && offset <= *end))
            && self.log.as_ref().is_some_and(is_held)
    }

    pub(super) fn append(&mut self, tick: TickNumber, records: &Records) {
        if let Some(log) = self.log.as_mut().filter(|_| !self.is_relaying) {
            log.append(records, Audience::REPLICAS);
            if self.ends.len() == KNOWN_ENDS {
                self.end_before = self.ends.pop_front().map_or(0, |(_, end)| end);
            }
            self.ends.push_back((tick, log.end()));
        }
    }

    /// Adds whole transactions that have been applied, or a request that changes no key.
    pub fn put(&mut self, bytes: &[u8], selected: Option<DbIndex>) {
        if let Some(log) = &mut self.log {
            log.put(bytes);
            log.db = selected.or(log.db);
            self.feed_replicas();
        }
    }

    /// Has every replica say how far it is, unless nothing has come since they were last asked.
    pub fn ask_for_offsets(&mut self) {
        if self.takes_changes() && !self.replicas.is_empty() && self.asked_at != self.offset() {
            self.put(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n", None);
            self.asked_at = self.offset();
        }
    }

    /// An offset that takes in every tick before `tick`. They must have been filed.
    pub fn offset_before(&self, tick: TickNumber) -> u64 {
        let count = self.ends.partition_point(|&(number, _)| number < tick);
        (count.checked_sub(1)).map_or(self.end_before, |last| self.ends[last].1)
    }

    /// Appends up to `max_bytes` of what a replica has yet to be sent. Returns whether there is more;
    /// if not, its connection is nudged when there is.
    pub fn read_for(&self, replica: &Replica, max_bytes: usize, out: &mut Vec<u8>) -> bool {
        let (Some(log), Some(sent)) = (&self.log, replica.sent()) else {
            return false;
        };
        if replica.client.is_killed() {
            return false;
        }
        let sent = log.read(sent, max_bytes, out);
        replica.set_sent(sent, sent == log.end());
        sent < log.end()
    }

    fn feed_replicas(&mut self) {
        self.review_replicas(Replica::wake_if_caught_up);
    }

    /// Has `tell` see to those that lack something, drops those that are too far behind, and frees
    /// what none needs.
    pub(super) fn review_replicas(&mut self, mut tell: impl FnMut(&Replica)) {
        let Some(log) = &mut self.log else { return };
        let kept_from = log.end().saturating_sub(self.kept_bytes);
        let mut needed_from = kept_from;
        self.replicas.retain(|replica| {
            let Some(sent) = replica.sent().filter(|&sent| sent < log.end()) else {
                return true;
            };
            let lag_bytes = log.end() - sent;
            // One that is only taking a few large values gets some time; see `enforce_limits`.
            let is_crowding = |marks: Marks| {
                lag_bytes > marks.top_bytes as u64 / 4 && self.ledger.pressure() == Pressure::Top
            };
            if sent < kept_from
                && (lag_bytes > self.max_lag_bytes || self.ledger.marks.is_some_and(is_crowding))
            {
                replica.dismiss("it is too far behind");
                return false;
            }
            needed_from = needed_from.min(sent);
            tell(replica);
            true
        });
        log.forget_before(needed_from);
    }
}
