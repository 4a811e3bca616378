//! Connections that wait for the stream of changes to get somewhere: to replicas, in WAIT and
//! WAITAOF, or to the append-only file, before their replies go out.

use keyloom_protocol::Reply;
use keyloom_shard::{Flags, UnixMillis};

use super::Coordinator;
use super::connection::{Connection, Phase, SocketState};
use crate::base::{ConnId, Error, Result};
use crate::config::Fsync;
use crate::features::replication;
use crate::order::{Logs, Outbox, TickNumber};
use crate::state::{Wait, WaitEnding};

const MAY_CHANGE: Flags = Flags::WRITE
    .union(Flags::MAY_WRITE)
    .union(Flags::RUNS_SCRIPT)
    .union(Flags::PUBLISHES);

pub enum Confirmation {
    /// Its replies are held until the ticks before this one are on the disk. So are those of reads,
    /// which may show what those ticks wrote.
    Disk(TickNumber),
    /// A write's replies are held until the ticks before this one are in the file, where they outlive
    /// the process.
    File(TickNumber),
    Copies(Box<Copies>),
}

pub struct Copies {
    wait: Wait,
    /// The replicas have been asked how far they are.
    has_asked: bool,
}

#[derive(Default)]
pub struct Confirming {
    ids: Vec<ConnId>,
    /// Some wait for the file.
    wants_write: bool,
    /// They are to be looked at in this tick, or else at the deadline.
    pub is_due: bool,
    pub deadline: Option<UnixMillis>,
    /// How many are in WAIT or WAITAOF.
    pub blocked_count: usize,
}

impl Coordinator {
    /// The connection's round has run in the ticks before `end`.
    pub(super) fn note_recorded(&mut self, id: ConnId, end: TickNumber) {
        let conn = &mut self.conns[id.index()];
        let may_change = conn.round.flags.intersects(MAY_CHANGE);
        if may_change {
            conn.session.written_before = end;
            self.has_recorded = true;
        }
        let aof = &self.settings.aof;
        let confirmation = match aof.fsync {
            _ if !aof.is_on || conn.session.replays() => return,
            Fsync::Always => Confirmation::Disk(end),
            _ if !may_change => return,
            _ => {
                self.confirming.wants_write = true;
                Confirmation::File(end)
            }
        };
        if conn.confirmation.replace(confirmation).is_none() {
            self.confirming.ids.push(id);
        }
        self.confirming.is_due = true;
    }

    /// Takes up a wait that has just been asked for, and notices one that is to end early.
    #[cold]
    pub(super) fn review_confirming(&mut self, id: ConnId) {
        let conn = &mut self.conns[id.index()];
        if conn.is_idle()
            && let Some(wait) = conn.session.wait.take()
        {
            let (wait, has_asked) = (*wait, false);
            conn.confirmation = Some(Confirmation::Copies(Box::new(Copies { wait, has_asked })));
            conn.session.client.details.lock().wait = Some(WaitEnding::WhenDue);
            self.confirming.ids.push(id);
            self.confirming.is_due = true;
        }
        self.confirming.is_due |= match conn.confirmation {
            Some(Confirmation::Copies(_)) => conn.is_gone() || conn.ending() != WaitEnding::WhenDue,
            _ => conn.phase == Phase::Dead,
        };
    }

    /// Lets go all that have what they wait for.
    pub(super) fn confirm(&mut self, outbox: &mut Outbox) {
        let before = std::mem::take(&mut self.confirming);
        self.settings.refresh(&self.state.settings);
        let (mut ids, policy) = (before.ids, self.settings.aof.fsync);
        let awaits_write = before.wants_write && outbox.order.journal.write_file();
        let (now, is_failing) = (
            self.state.clock.now(),
            self.state.saves.file_error().is_some(),
        );
        let (mut logs, mut must_ask) = (outbox.order.journal.logs(), false);
        let is_over = |id: &mut ConnId| {
            let conn = &mut self.conns[id.index()];
            let is_over = match conn.confirmation.take() {
                Some(Confirmation::Disk(end)) => {
                    conn.confirmation = Some(Confirmation::Disk(end));
                    let only_reads = !conn.round.flags.intersects(MAY_CHANGE);
                    policy != Fsync::Always
                        || conn.phase == Phase::Dead
                        || (is_failing && only_reads)
                        || logs.unwritten.as_ref().is_none_or(|it| it.is_released(end))
                }
                Some(Confirmation::File(end)) => {
                    conn.confirmation = Some(Confirmation::File(end));
                    let is_over = conn.phase == Phase::Dead
                        || logs.unwritten.as_ref().is_none_or(|it| {
                            logs.filed >= end && (!awaits_write || it.has_written(end))
                        });
                    self.confirming.wants_write |= !is_over;
                    is_over
                }
                Some(Confirmation::Copies(mut copies)) => {
                    let is_demoted = self.settings.replication.primary.is_some();
                    let is_over = conn.end_wait(&copies.wait, &logs, is_demoted, now);
                    if !is_over {
                        must_ask |= !std::mem::replace(&mut copies.has_asked, true);
                        let deadlines = [self.confirming.deadline, copies.wait.deadline];
                        self.confirming.deadline = deadlines.into_iter().flatten().min();
                        self.confirming.blocked_count += 1;
                    }
                    conn.confirmation = Some(Confirmation::Copies(copies));
                    is_over
                }
                None => true,
            };
            conn.confirmation.take_if(|_| is_over);
            is_over
        };
        let over = Vec::from_iter(ids.extract_if(.., is_over));
        if self.confirming.wants_write {
            logs.watch_writes(self.id);
        }
        if !ids.is_empty() {
            logs.watch(self.id);
        }
        drop(logs);
        self.confirming.ids = ids;
        if must_ask {
            replication::ask_for_offsets(&outbox.order);
        }
        over.into_iter().for_each(|id| self.review(id, outbox));
    }
}

impl Connection {
    pub(super) fn is_gone(&self) -> bool {
        self.phase != Phase::Open || self.socket == SocketState::Failed
    }

    fn ending(&self) -> WaitEnding {
        (self.session.client.details.lock().wait).unwrap_or(WaitEnding::WhenDue)
    }

    /// Replies, if the wait is over.
    fn end_wait(&mut self, wait: &Wait, logs: &Logs, is_demoted: bool, now: UnixMillis) -> bool {
        let (is_on_disk, replicas) =
            replication::count_copies(wait, self.session.written_before, logs);
        let is_met = replicas >= wait.replicas && (is_on_disk || wait.files != Some(true));
        let outcome: Result = match self.ending() {
            _ if is_met => Ok(()),
            _ if is_demoted => Err(Error::Demoted),
            _ if wait.files == Some(true) && logs.unwritten.is_none() => {
                Err(Error::NoAppendOnlyFile)
            }
            WaitEnding::WithError => Err(Error::Unblocked),
            WaitEnding::Now => Ok(()),
            WaitEnding::WhenDue if self.is_gone() || wait.deadline.is_some_and(|at| at <= now) => {
                Ok(())
            }
            WaitEnding::WhenDue => return false,
        };
        self.session.client.details.lock().wait = None;
        if !self.round.is_muted && self.phase != Phase::Dead {
            let mut reply = Reply::new(self.output.buffer(), self.session.version);
            match outcome {
                Ok(()) => replication::write_copies(wait, (is_on_disk, replicas), &mut reply),
                Err(error) => _ = error.write(&mut reply),
            }
        }
        true
    }
}
