//! Saving. A thread sends every shard an errand, at one point in the order, and writes out the
//! pieces that they then feed it. If writing fails, the shards still finish their walks, which
//! leaves every record ready for the next snapshot.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use keyloom_shard::rdb::{Chunk, Output, Version};
use keyloom_shard::{Piece, UnixMillis};

use super::file::{Draft, draft_path};
use super::{Errand, LibrarySources, Status, changes, send_errands};
use crate::error::{Error, Result};
use crate::memory::{Account, Charge, Ledger};
use crate::message::Message;
use crate::observe::totals;
use crate::shared::Shared;

const POLL: Duration = Duration::from_millis(2);
/// After a failure, save points wait this long.
const RETRY_MS: UnixMillis = 5000;

pub type Feed = Sender<Parcel>;

/// A piece, which stands in the ledger until it is written.
pub struct Parcel {
    piece: Piece,
    _charge: Charge,
}

impl Parcel {
    pub fn new(piece: Piece, ledger: &'static Ledger) -> Self {
        let _charge = ledger.charge(Account::Snapshot).of(piece.held_bytes());
        Self { piece, _charge }
    }

    /// Returns the oldest version that holds what was written.
    pub fn write(self, out: &mut impl Output) -> Version {
        self.piece.write(out)
    }
}

/// A save under way. Its thread resumes paused tasks whenever it has news.
pub struct Save {
    /// Closes once the snapshot's content is fixed, or never will be.
    pub placed: Receiver<()>,
    pub outcome: Receiver<Result>,
}

pub fn start(shared: &Arc<Shared>) -> Result<Save> {
    let mut status = shared.snapshots.status.lock();
    if status.saving_since.is_some() {
        return Err(Error::SaveInProgress);
    }
    let ((placing, placed), (report, outcome)) =
        (crossbeam_channel::bounded(0), crossbeam_channel::bounded(1));
    let owned = shared.clone();
    let spawned = crate::startup::spawn("snapshot".into(), move || {
        // No one need be waiting.
        _ = report.send(run(&owned, placing));
        owned.broadcast(|| Message::Resume);
    });
    spawned.map_err(Error::SaveFailed)?;
    status.saving_since = Some(shared.clock.now());
    Ok(Save { placed, outcome })
}

/// Waits out any save that is under way, and then makes one of its own. An error from `meanwhile`
/// ends the wait, though not the save.
pub fn save_and_wait(shared: &Arc<Shared>, meanwhile: impl Fn() -> Result) -> Result {
    let save = loop {
        match start(shared) {
            Err(Error::SaveInProgress) => thread::sleep(POLL),
            save => break save?,
        }
        meanwhile()?;
    };
    loop {
        match save.outcome.recv_timeout(POLL) {
            Err(RecvTimeoutError::Timeout) => meanwhile()?,
            outcome => return outcome.expect("the thread reports"),
        }
    }
}

/// Starts a save if one of the `save` setting's points has been reached.
pub fn save_if_due(shared: &Arc<Shared>) {
    let (settings, status, now) = (
        shared.settings.current(),
        Status::of(shared),
        shared.clock.now(),
    );
    let failed_lately = status.last_error.is_some()
        && status
            .last_attempt
            .is_some_and(|(_, end)| now - end < RETRY_MS);
    let due = settings.save.iter().any(|point| {
        now - status.last_save(shared) >= i64::from(point.seconds) * 1000
            && status.unsaved_changes(shared) >= point.changes
    });
    if due
        && !failed_lately
        && !shared.snapshots.is_loading()
        && let Err(error @ Error::SaveFailed(_)) = start(shared)
    {
        tracing::error!(%error, "Cannot start a snapshot");
    }
}

/// For a server that is about to exit: leaves no half-written file behind.
pub fn abandon_save(shared: &Shared) {
    if Status::of(shared).saving_since.is_some() {
        _ = fs::remove_file(draft_path(&shared.settings.current().snapshot_path()));
    }
}

fn run(shared: &Shared, placing: Sender<()>) -> Result {
    let (path, saved_changes) = (shared.settings.current().snapshot_path(), changes(shared));
    tracing::info!(file = %path.display(), "Saving a snapshot");
    let error = write(shared, &path, placing)
        .err()
        .map(|error| error.to_string());
    let (mut status, now) = (shared.snapshots.status.lock(), shared.clock.now());
    let started_at = status.saving_since.take().unwrap_or(now);
    status.last_attempt = Some((started_at, now));
    status.last_error.clone_from(&error);
    if let Some(error) = error {
        drop(status);
        tracing::error!(file = %path.display(), %error, "Cannot save the snapshot; the previous file is untouched");
        return Err(Error::SaveFailed(error));
    }
    (status.saved_at, status.saved_changes) = (Some(now), saved_changes);
    status.saves += 1;
    drop(status);
    tracing::info!(elapsed_ms = now - started_at, "Saved the snapshot");
    Ok(())
}

fn write(shared: &Shared, path: &Path, placing: Sender<()>) -> io::Result<()> {
    let mut draft = Draft::create(path)?;
    let mut queued = None;
    let turn = loop {
        match shared.turns.try_whole(&mut queued) {
            Some(turn) => break turn,
            None => thread::sleep(POLL),
        }
    };
    let (parcels, libraries) = place(shared);
    drop((turn, placing));
    shared.broadcast(|| Message::Resume);

    let libraries = libraries.recv().expect("a shard reports the libraries");
    let mut version = preamble(shared, &libraries).write(&mut draft);
    for parcel in parcels {
        version = version.max(parcel.write(&mut draft));
    }
    draft.commit(version)
}

/// Fixes the content, for a caller that has a whole turn. Returns where the keys and the function
/// libraries will arrive.
pub fn place(shared: &Shared) -> (Receiver<Parcel>, Receiver<LibrarySources>) {
    let (feed, parcels) = crossbeam_channel::unbounded();
    let (report, libraries) = crossbeam_channel::bounded(1);
    let mut report = Some(report);
    send_errands(
        shared,
        shared
            .router
            .shards()
            .map(move |_| Errand::BeginSave(feed.clone(), report.take())),
    );
    (parcels, libraries)
}

fn preamble(shared: &Shared, libraries: &[Box<[u8]>]) -> Chunk {
    let mut chunk = Chunk::default();
    chunk.note("redis-ver", crate::REDIS_VERSION);
    chunk.note("keyloom-ver", crate::VERSION);
    chunk.note("ctime", &(shared.clock.now() / 1000).to_string());
    for source in libraries {
        chunk.library(source);
    }
    for (index, census) in totals::databases(shared) {
        chunk.sizes(index, census);
    }
    chunk
}
