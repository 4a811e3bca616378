//! One snapshot in the making, wherever it is to go. Every shard gets a step at one point in the
//! order, and then feeds its pieces to the thread that asked.

use std::io;

use crossbeam_channel::Receiver;
use keyloom_shard::rdb::{Chunk, Dialect, Output, Version};
use parking_lot::MutexGuard;

use super::file::Draft;
use crate::base::VERSION;
use crate::order::{Logs, Opening, Order, SavedPiece, SnapshotStep, StreamPoint};
use crate::state::State;
use crate::state::replication::LinkStage;

/// Dropping it lets the shards finish their walks, which leaves every record ready for the next.
pub struct Capture<'a> {
    state: &'a State,
    pieces: Receiver<SavedPiece>,
    pub opening: Opening,
    /// Where it stands in the replicas' stream, if there is one. It is noted in the snapshot.
    pub point: Option<StreamPoint>,
    _turn: MutexGuard<'a, ()>,
}

impl<'a> Capture<'a> {
    /// Waits out any other snapshot. `placed` is called once the content is fixed, and `mark` when
    /// the stream of changes reaches that point.
    pub fn begin(
        (state, order): (&'a State, &Order),
        dialect: Dialect,
        placed: impl FnOnce(),
        mark: impl FnOnce(&mut Logs) + Send + 'static,
    ) -> Self {
        let _turn = state.saves.turn.lock();
        let still = state.replication.applying.lock();
        let permit = order.wait_for_shards();
        let (pieces, openings, point) = place(order, dialect, mark);
        drop(permit);
        placed();
        let point = point.recv().expect("every mark is run");
        drop(still);
        let opening = openings.iter().fold(Opening::default(), |mut all, one| {
            all.libraries.extend(one.libraries);
            all.has_field_deadlines |= one.has_field_deadlines;
            all
        });
        Self {
            state,
            pieces,
            opening,
            point,
            _turn,
        }
    }

    /// Writes the items that come before the keys. Returns the oldest version that holds them.
    pub fn write_preamble(&self, out: &mut impl Output) -> Version {
        let mut chunk = Chunk::default();
        chunk.note("redis-ver", keyloom_protocol::REDIS_VERSION);
        chunk.note("keyloom-ver", VERSION);
        chunk.note("ctime", &(self.state.clock.now() / 1000).to_string());
        if let Some(StreamPoint { id, offset, db }) = &self.point {
            chunk.note("repl-stream-db", &db.0.to_string());
            chunk.note("repl-id", id);
            chunk.note("repl-offset", &offset.to_string());
        }
        let link = self.state.replication.link.lock().clone();
        if let Some(time) = link.followed_until.filter(|_| link.stage != LinkStage::Up) {
            chunk.note("keyloom-followed-until", &time.to_string());
        }
        for source in &self.opening.libraries {
            chunk.library(source);
        }
        chunk.write(out)
    }

    /// The same for the keys. It stops early once `goes_on` says no.
    pub fn write_keys<O: Output>(&self, out: &mut O, goes_on: impl Fn(&O) -> bool) -> Version {
        let mut sizes = Chunk::default();
        for (index, census) in self.state.stats.databases() {
            sizes.sizes(index, census);
        }
        let mut version = sizes.write(out);
        while goes_on(out)
            && let Ok(piece) = self.pieces.recv()
        {
            version = version.max(piece.write(out));
        }
        version
    }

    /// Writes it to a file, unless it is cancelled meanwhile.
    pub fn save(self, mut draft: Draft, is_cancelled: impl Fn() -> bool) -> io::Result<()> {
        let version = self.write_preamble(&mut draft);
        let version = version.max(self.write_keys(&mut draft, |_| !is_cancelled()));
        drop(self);
        if is_cancelled() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        draft.commit(version)
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.pieces.iter().for_each(drop);
    }
}

/// Fixes the content, for a caller that has the permit for whole shards. Returns where the keys,
/// each shard's report and the point in the stream will arrive.
pub fn place(
    order: &Order,
    dialect: Dialect,
    mark: impl FnOnce(&mut Logs) + Send + 'static,
) -> (
    Receiver<SavedPiece>,
    Receiver<Opening>,
    Receiver<Option<StreamPoint>>,
) {
    let id = order.journal.logs().backlog.history.id.clone();
    let (report_point, point) = crossbeam_channel::bounded(1);
    let mark = move |logs: &mut Logs| {
        // A stream that has begun since may lack changes that came after the content.
        _ = report_point.send(logs.backlog.mark_point().filter(|point| point.id == id));
        mark(logs);
    };
    let (feed, pieces) = crossbeam_channel::unbounded();
    let (report, openings) = crossbeam_channel::unbounded();
    let step = || SnapshotStep::BeginSave(feed.clone(), dialect, report.clone());
    order.send_to_shards(std::iter::repeat_with(step), Box::new(mark));
    (pieces, openings, point)
}
