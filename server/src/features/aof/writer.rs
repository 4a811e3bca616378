//! Moving the log to the last increment, and that to the disk.
//!
//! Under `appendfsync always` one thread writes and syncs: whatever comes during a sync shares the
//! next. Otherwise a core writes before it replies, which costs less than waking that thread, and
//! the thread takes what the cores leave. Under `everysec` a second thread syncs.

use std::fs::File;
use std::io::{self, Write};
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::base::process;
use crate::config::Fsync;
use crate::features::replay::RECENCY_NOTE;
use crate::order::{FileStage, Logs, Order, Recency, Unwritten};
use crate::state::{LatencyEvent, State};

/// The most that is copied under the journal's lock.
const CHUNK_BYTES: usize = 256 << 10;
/// The thread's rest between two writes that no reply waits for, and while the cores write.
const WRITE_PERIOD: Duration = Duration::from_millis(1);
const BACKSTOP_PERIOD: Duration = Duration::from_millis(20);
/// The most that a core writes itself, and how long it waits for another's write.
const CORE_BYTES: usize = 4 << 20;
const CORE_PATIENCE: Duration = Duration::from_micros(100);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
const SLOW_SYNC: Duration = Duration::from_secs(2);
const RETRY_PERIOD: Duration = Duration::from_millis(200);
const QUICK_SYNC: Duration = Duration::from_micros(1500);
const MAX_GATHERING: Duration = Duration::from_millis(5);
/// How long a stop waits for the last ticks, and for a rewrite to clear up.
const STOP_PATIENCE: Duration = Duration::from_secs(1);

pub struct Writer {
    pub(super) state: Arc<State>,
    pub(super) order: Arc<Order>,
    /// Taken before the journal's lock, and the status's.
    pub(super) tail: Mutex<Tail>,
}

/// The end of the files.
#[derive(Default)]
pub(super) struct Tail {
    /// Without one, what the log holds is dropped.
    increment: Option<Arc<Increment>>,
    /// Where its last whole transaction ends.
    len: u64,
    /// The second of its last `#TS` annotation.
    stamped_at: i64,
    buffer: Vec<u8>,
}

struct Increment {
    file: File,
    /// The kernel reports a failure to one caller, once, and then counts the pages as clean. So
    /// syncs take turns, and after one has failed the file is never trusted again.
    turn: Mutex<()>,
    failure: OnceLock<String>,
}

impl Tail {
    pub fn new(file: File, len: u64) -> Self {
        let increment = Increment {
            file,
            turn: Mutex::default(),
            failure: OnceLock::new(),
        };
        Self {
            increment: Some(Arc::new(increment)),
            len,
            ..Self::default()
        }
    }
}

impl Writer {
    /// Its threads sleep for as long as the file is off.
    pub fn start(state: &Arc<State>, order: &Arc<Order>) -> Result<Arc<Self>, String> {
        let writer = Arc::new(Self {
            state: state.clone(),
            order: order.clone(),
            tail: Mutex::default(),
        });
        let [lent, writing, syncing] = [(); 3].map(|()| writer.clone());
        order.journal.lend_writer(move || lent.write_on_core());
        process::spawn("aof-writer".into(), move || writing.write_for_ever())?;
        process::spawn("aof-syncer".into(), move || syncing.sync_for_ever())?;
        Ok(writer)
    }

    fn policy(&self) -> Fsync {
        self.state.settings.current().aof.fsync
    }

    /// `None` while the file is off.
    pub(super) fn with_log<T>(&self, act: impl FnOnce(&mut Unwritten) -> T) -> Option<T> {
        self.order.journal.logs().unwritten.as_mut().map(act)
    }

    /// For a change that may let writes or replies go, or have writes refused.
    pub(super) fn report(&self, change: impl FnOnce(&mut Unwritten)) {
        let logs = &mut *self.order.journal.logs();
        if let Some(unwritten) = &mut logs.unwritten {
            change(unwritten);
            unwritten.skip_to(logs.filed);
            self.state.saves.set_file_error(unwritten.error().cloned());
        }
        logs.review_congestion();
        logs.announce();
    }

    fn write_for_ever(&self) {
        let (journal, mut gathering_ends) = (&self.order.journal, None);
        let is_idle =
            |logs: &mut Logs| !(logs.unwritten.as_ref()).is_some_and(Unwritten::is_worth_writing);
        // The count of changes as the last write began.
        let (mut taken, mut usual_sync) = (0, Duration::ZERO);
        let mut own_end = None;
        loop {
            let mut logs = journal.logs();
            if let Some(deadline) = gathering_ends.take() {
                (journal.file_has_work).wait_while_until(&mut logs, is_idle, deadline);
            }
            if let Some(unwritten) = &mut logs.unwritten {
                unwritten.awaited_changes = 0;
            }
            if is_idle(&mut logs) {
                journal.file_has_work.wait(&mut logs);
            }
            let before = taken;
            taken = logs.unwritten.as_ref().map_or(0, |it| it.changes);
            drop(logs);
            if self.policy() != Fsync::Always {
                self.leave_to_cores(own_end);
            }
            let mut tail = self.tail.lock();
            let outcome = self.flush(&mut tail);
            own_end = self.written_offset();
            if outcome.is_err() {
                drop(tail);
                thread::sleep(RETRY_PERIOD);
            } else if self.policy() == Fsync::Always
                && self.with_log(|it| it.needs_sync()) == Some(true)
            {
                // The clients that this sync lets go are likely to be back at once. A short wait for
                // them keeps all in one group, where two that alternate would need twice the syncs.
                // If syncs are quick, it is better that one group runs during the other's.
                let started = Instant::now();
                let group = taken.saturating_sub(before);
                _ = self.sync_then(tail, |it| it.awaited_changes = it.changes + group);
                usual_sync = (3 * usual_sync + started.elapsed()) / 4;
                gathering_ends = (usual_sync > QUICK_SYNC)
                    .then(|| Instant::now() + MAX_GATHERING.min(usual_sync / 2));
            }
        }
    }

    /// Rests for as long as the cores keep up. `seen` is where the file ended at the last look.
    fn leave_to_cores(&self, mut seen: Option<u64>) {
        thread::sleep(WRITE_PERIOD);
        while std::mem::replace(&mut seen, self.written_offset()) != seen {
            if self.state.aof.writer.wait_at_most(BACKSTOP_PERIOD) {
                return;
            }
        }
    }

    fn written_offset(&self) -> Option<u64> {
        self.with_log(|it| it.written().offset)
    }

    /// Returns false if replies are not to wait for the write. It might wait for a sync, so as in
    /// Redis they go first while one lasts.
    fn write_on_core(&self) -> bool {
        let aof = &self.state.aof;
        let is_syncing = aof.status.lock().is_syncing && self.policy() == Fsync::EverySecond;
        let is_brief = |it: &mut Unwritten| match it.waiting_bytes() {
            0 => None,
            bytes => Some(bytes <= CORE_BYTES && it.is_worth_writing() && it.error().is_none()),
        };
        if let Some(is_brief) = self.with_log(is_brief).flatten() {
            let tail = (is_brief && !is_syncing).then(|| self.tail.try_lock_for(CORE_PATIENCE));
            match tail.flatten() {
                Some(mut tail) => _ = self.flush(&mut tail),
                None => aof.writer.ring(),
            }
            // The core has yet to see that the setting has changed.
            if self.policy() == Fsync::Always {
                aof.syncer.ring();
            }
        }
        !is_syncing
    }

    fn sync_for_ever(&self) {
        let mut due = Instant::now();
        loop {
            let is_needed = self.with_log(|it| it.needs_sync()) == Some(true);
            let (policy, rest) = (self.policy(), due.saturating_duration_since(Instant::now()));
            if policy == Fsync::Never || !is_needed {
                self.state.aof.syncer.wait();
            } else if policy == Fsync::EverySecond && !rest.is_zero() {
                self.state.aof.syncer.wait_at_most(rest);
            } else {
                due = Instant::now() + SYNC_PERIOD;
                _ = self.sync(self.tail.lock());
            }
        }
    }

    /// Writes all that the open increment may take, or none of it.
    pub(super) fn flush(&self, tail: &mut Tail) -> io::Result<()> {
        let logs = self.order.journal.logs();
        let Some(unwritten) = &logs.unwritten else {
            return Ok(());
        };
        let (start, end) = (unwritten.written(), unwritten.writable_end(logs.filed));
        let was_failing = unwritten.write_error.is_some();
        let is_noted = self.state.group.is_in_group && unwritten.cut.is_none();
        let recency = is_noted.then(|| logs.backlog.recency());
        drop(logs);
        if let Err(error) = self.append(tail, start.offset..end.offset, recency) {
            self.report(|it| it.write_error = Some(error.to_string()));
            if !was_failing {
                tracing::error!(%error, "Cannot write the append-only file; writes are refused meanwhile");
            }
            return Err(error);
        }
        let mut logs = self.order.journal.logs();
        let was_synced = logs.unwritten.as_mut().is_some_and(|it| {
            let was_synced = !it.needs_sync();
            it.note_written(end);
            was_synced
        });
        logs.review_congestion();
        logs.announce_write();
        drop(logs);
        if was_synced && self.policy() == Fsync::EverySecond {
            self.state.aof.syncer.ring();
        }
        if was_failing {
            self.report(|_| {});
            tracing::info!("The append-only file can be written again");
        }
        Ok(())
    }

    fn append(
        &self,
        tail: &mut Tail,
        range: Range<u64>,
        recency: Option<Recency>,
    ) -> io::Result<()> {
        let (mut offset, end) = (range.start, range.end);
        let increment = tail.increment.as_ref();
        let Some(increment) = increment.filter(|it| offset < end && it.failure.get().is_none())
        else {
            return Ok(());
        };
        let (state, started, mut len) = (&*self.state, Instant::now(), tail.len);
        let (settings, now) = (state.settings.current(), state.clock.now());
        tail.buffer.clear();
        if settings.aof.has_timestamps && tail.stamped_at != now / 1000 {
            write!(tail.buffer, "#TS:{}\r\n", now / 1000)?;
        }
        while offset < end {
            let max_bytes = CHUNK_BYTES.min((end - offset) as usize);
            let read = self.with_log(|it| it.read(offset, max_bytes, &mut tail.buffer));
            offset = read.expect("the log is closed only under the tail's lock");
            if let Some(recency) = recency.filter(|_| offset == end) {
                write!(
                    tail.buffer,
                    "{RECENCY_NOTE}{}:{}\r\n",
                    recency.era, recency.offset
                )?;
            }
            if let Err(error) = increment.file.write_all_at(&tail.buffer, len) {
                // If this fails too, what is left is a torn tail, which the next attempt covers.
                _ = increment.file.set_len(tail.len);
                return Err(error);
            }
            len += tail.buffer.len() as u64;
            tail.buffer.clear();
        }
        state.aof.status.lock().bytes += len - tail.len;
        (tail.len, tail.stamped_at) = (len, now / 1000);
        (state.stats.latency).note(LatencyEvent::AofWrite, started.elapsed(), now, &settings);
        Ok(())
    }

    /// Syncs what has been written. If it is handed the tail's guard, others may write meanwhile.
    pub(super) fn sync(&self, tail: impl Deref<Target = Tail>) -> io::Result<()> {
        self.sync_then(tail, |_| {})
    }

    fn sync_then(
        &self,
        tail: impl Deref<Target = Tail>,
        then: impl FnOnce(&mut Unwritten),
    ) -> io::Result<()> {
        let Some(increment) = tail.increment.clone() else {
            return Ok(());
        };
        let end = self.with_log(|it| it.written()).unwrap_or_default();
        drop(tail);
        let _turn = increment.turn.lock();
        if let Some(failure) = increment.failure.get() {
            return Err(io::Error::other(failure.clone()));
        }
        let (state, started) = (&*self.state, Instant::now());
        state.aof.status.lock().is_syncing = true;
        let outcome = increment.file.sync_data();
        let elapsed = started.elapsed();
        match &outcome {
            Ok(()) => self.report(|it| {
                it.note_synced(end);
                then(it);
            }),
            Err(error) => {
                _ = increment.failure.set(error.to_string());
                self.distrust(error);
            }
        }
        let (now, settings) = (state.clock.now(), state.settings.current());
        if settings.aof.fsync == Fsync::Always {
            (state.stats.latency).note(LatencyEvent::AofSyncAlways, elapsed, now, &settings);
        }
        let status = &mut *state.aof.status.lock();
        status.is_syncing = false;
        status.syncs += 1;
        status.slow_syncs += u64::from(elapsed > SLOW_SYNC);
        outcome
    }

    /// For a sync that has failed.
    pub(super) fn distrust(&self, error: &io::Error) {
        self.report(|it| it.note_failed_sync(error.to_string()));
        tracing::error!(%error, "Cannot sync the append-only file; writes are refused until it is rewritten");
    }

    /// Leaves all that the open increment may take on the disk.
    pub(super) fn flush_and_sync(&self, tail: &mut Tail) -> io::Result<()> {
        let flushed = self.flush(tail);
        self.sync(&*tail).and(flushed)
    }

    /// For a server that is about to exit. Nothing is written after it.
    pub fn finish(&self) -> Result<(), String> {
        let (order, deadline) = (&*self.order, Instant::now() + STOP_PATIENCE);
        let end = order.gate.next_number();
        let is_rewriting = || self.state.aof.status.lock().running_since().is_some();
        let is_behind = || order.journal.logs().filed < end;
        while (is_behind() || is_rewriting()) && Instant::now() < deadline {
            thread::sleep(WRITE_PERIOD);
        }
        let mut tail = self.tail.lock();
        // A rewrite that has yet to open its increment leaves the rest to this one.
        self.with_log(|it| it.cut = it.cut.filter(|_| it.stage() != FileStage::Whole));
        let outcome = self.flush_and_sync(&mut tail);
        MutexGuard::leak(tail);
        outcome.map_err(|error| format!("the append-only file lacks the last writes: {error}"))
    }
}
