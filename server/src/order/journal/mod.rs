//! The one stream of changes, for replicas and the append-only file.
//!
//! While anyone wants it, the gate numbers each tick, and a tick ranks its commands. That pair is
//! the serial order. Whoever runs a part of a tick adds what it recorded to the tick's [`Ticket`],
//! and the last to let go of that files it here. Ticks finish out of order, so each is held until
//! all before it are in, and then goes to the logs.
//!
//! - `ticket`: one tick's records, until it is over.
//! - `log`: a stretch of the stream, in RESP.
//! - `backlog`: the log that replicas read, and the history that it belongs to.
//! - `unwritten`: the log that waits for the append-only file.

mod backlog;
mod log;
mod ticket;
mod unwritten;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use keyloom_shard::{Records, ShardId};
use parking_lot::{Condvar, Mutex, MutexGuard};

pub use backlog::{Backlog, History, Recency, StreamPoint};
pub use ticket::Ticket;
pub use unwritten::{FileStage, Unwritten};

use super::{Mailbox, ToCoordinator};
use crate::base::{Account, Charge, Counter, Ledger, Permit};

/// A tick's rank among all that have been recorded.
pub type TickNumber = u64;

/// Something to be done at one point of the stream.
pub type Mark = Box<dyn FnOnce(&mut Logs) + Send>;

/// Writes wait while this much is held behind a slow tick, or has yet to reach the file. Under a
/// memory limit, it is a 32nd of that at most.
const MAX_WAITING_BYTES: usize = 64 << 20;

pub struct Journal {
    logs: Mutex<Logs>,
    /// Something waits for a replica's outlet. The next core to end a tick sends it.
    has_unsent: CachePadded<AtomicBool>,
    writer: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
    /// Signalled when there is something for the file's writer to do.
    pub file_has_work: Condvar,
}

pub struct Logs {
    pub backlog: Backlog,
    /// While the append-only file is on.
    pub unwritten: Option<Unwritten>,
    /// Every tick before this one is in the logs.
    pub filed: TickNumber,
    /// By their first tick.
    held: BTreeMap<TickNumber, Finished>,
    held_charge: Charge,
    max_waiting_bytes: usize,
    write_holds: Counter,
    congestion: Option<Permit>,
    /// The cores with connections that wait for a replica or for the disk.
    watchers: Vec<ShardId>,
    /// Those with connections that wait for a write to the file.
    write_watchers: Vec<ShardId>,
    mailboxes: Box<[Arc<Mailbox>]>,
}

/// A tick that is over, and those straight after it that changed nothing.
struct Finished {
    end: TickNumber,
    records: Records,
    mark: Option<Mark>,
}

impl Finished {
    fn is_blank(&self) -> bool {
        self.records.is_empty() && self.mark.is_none()
    }
}

impl Journal {
    /// A permit from `write_holds` makes writes wait.
    pub fn new(
        mailboxes: Box<[Arc<Mailbox>]>,
        ledger: &'static Ledger,
        write_holds: Counter,
    ) -> Self {
        let share = ledger.marks.map(|marks| marks.high_bytes / 32);
        let logs = Logs {
            backlog: Backlog::new(ledger),
            unwritten: None,
            filed: 0,
            held: BTreeMap::new(),
            held_charge: ledger.charge(Account::Stream),
            max_waiting_bytes: share.unwrap_or(usize::MAX).min(MAX_WAITING_BYTES),
            write_holds,
            congestion: None,
            watchers: Vec::new(),
            write_watchers: Vec::new(),
            mailboxes,
        };
        Self {
            logs: Mutex::new(logs),
            has_unsent: Default::default(),
            writer: OnceLock::new(),
            file_has_work: Condvar::new(),
        }
    }

    /// Cores file their ticks under this lock, so it is never held for long.
    pub fn logs(&self) -> MutexGuard<'_, Logs> {
        self.logs.lock()
    }

    #[inline]
    pub fn take_unsent(&self) -> bool {
        self.has_unsent.load(Relaxed) && self.has_unsent.swap(false, Relaxed)
    }

    pub fn lend_writer(&self, write: impl Fn() -> bool + Send + Sync + 'static) {
        _ = self.writer.set(Box::new(write));
    }

    /// Has the caller write what has been filed to the file, if that can be done at once. Returns
    /// whether replies are to wait until it is written.
    pub fn write_file(&self) -> bool {
        self.writer.get().is_some_and(|write| write())
    }

    fn file(&self, number: TickNumber, tick: Finished) {
        let logs = &mut *self.logs.lock();
        if number != logs.filed {
            logs.hold(number, tick);
            return logs.review_congestion();
        }
        let mut next = Some(tick);
        while let Some(tick) = next {
            logs.append(tick);
            next = logs.release();
        }
        logs.backlog
            .review_replicas(|replica| match replica.is_left_to_outlet.load(Relaxed) {
                true => self.has_unsent.store(true, Relaxed),
                false => replica.wake_if_caught_up(),
            });
        logs.announce_write();
        if let Some(unwritten) = &mut logs.unwritten {
            if unwritten.skip_to(logs.filed) {
                logs.announce();
            } else if unwritten.is_worth_writing() {
                self.file_has_work.notify_one();
            }
        }
        logs.review_congestion();
    }
}

impl Logs {
    /// Blank ticks join their neighbours, so reads behind a slow script take no memory.
    fn hold(&mut self, number: TickNumber, mut tick: Finished) {
        if self.held.get(&tick.end).is_some_and(Finished::is_blank) {
            tick.end = self.held.remove(&tick.end).map_or(tick.end, |it| it.end);
        }
        match self.held.range_mut(..number).next_back() {
            Some((_, before)) if before.end == number && tick.is_blank() => before.end = tick.end,
            _ => {
                let charge = &self.held_charge;
                charge.set(charge.bytes() + held_bytes(&tick));
                self.held.insert(number, tick);
            }
        }
    }

    fn release(&mut self) -> Option<Finished> {
        let tick = self.held.remove(&self.filed)?;
        let charge = &self.held_charge;
        charge.set(charge.bytes() - held_bytes(&tick));
        Some(tick)
    }

    fn append(&mut self, Finished { end, records, mark }: Finished) {
        if !records.is_empty() {
            self.backlog.append(self.filed, &records);
            if let Some(unwritten) = &mut self.unwritten {
                unwritten.append(self.filed, &records);
            }
        }
        self.filed = end;
        if let Some(mark) = mark {
            mark(self);
        }
    }

    /// Due whenever the file's writer has taken something.
    pub fn review_congestion(&mut self) {
        // While the file fails, clients' writes are refused. Only a primary's have to wait.
        let waits = |it: &&Unwritten| it.error().is_none() || self.backlog.is_relaying;
        let unwritten = self.unwritten.as_ref().filter(waits);
        let unwritten_bytes = unwritten.map_or(0, Unwritten::waiting_bytes);
        if self.held_charge.bytes() + unwritten_bytes <= self.max_waiting_bytes {
            self.congestion = None;
        } else if self.congestion.is_none() {
            self.congestion = Some(self.write_holds.mark());
        }
    }

    pub fn is_congested(&self) -> bool {
        self.congestion.is_some()
    }

    /// Has `core` told, once, when a replica or the disk next confirms something.
    pub fn watch(&mut self, core: ShardId) {
        add_once(&mut self.watchers, core);
    }

    /// The same, when a tick is next filed or written.
    pub fn watch_writes(&mut self, core: ShardId) {
        add_once(&mut self.write_watchers, core);
    }

    pub fn announce(&mut self) {
        tell(&mut self.watchers, &self.mailboxes);
    }

    pub fn announce_write(&mut self) {
        tell(&mut self.write_watchers, &self.mailboxes);
    }

    /// Whether ticks must be recorded.
    pub fn are_wanted(&self) -> bool {
        self.backlog.takes_changes() || self.unwritten.is_some()
    }
}

fn add_once(watchers: &mut Vec<ShardId>, core: ShardId) {
    if !watchers.contains(&core) {
        watchers.push(core);
    }
}

fn tell(watchers: &mut Vec<ShardId>, mailboxes: &[Arc<Mailbox>]) {
    for core in watchers.drain(..) {
        mailboxes[core.index()].send(ToCoordinator::Confirmed.into());
    }
}

fn held_bytes(tick: &Finished) -> usize {
    match tick.records.is_empty() {
        true => 0,
        false => size_of::<Finished>() + tick.records.held_bytes(),
    }
}
