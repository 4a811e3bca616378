//! Saving to the snapshot file, on a thread of its own: when asked to, or at a save point.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use keyloom_shard::UnixMillis;

use super::capture::Capture;
use super::file::{Draft, draft_path};
use crate::base::{Error, Result, process};
use crate::config::Settings;
use crate::order::{Message, Order};
use crate::state::{Saves, State};

const POLL: Duration = Duration::from_millis(2);
/// After a failure, save points wait this long.
const RETRY_MS: UnixMillis = 5000;

/// A save under way. Its thread resumes paused tasks whenever it has news.
pub struct Save {
    /// Closes once the snapshot's content is fixed, or never will be.
    pub placed: Receiver<()>,
    pub outcome: Receiver<Result>,
}

pub fn start(state: &Arc<State>, order: &Arc<Order>) -> Result<Save> {
    let mut status = state.saves.status.lock();
    if status.saving_since.is_some() {
        return Err(Error::SaveInProgress);
    }
    let ((placing, placed), (report, outcome)) =
        (crossbeam_channel::bounded(0), crossbeam_channel::bounded(1));
    let (owned, order) = (state.clone(), order.clone());
    let spawned = process::spawn("snapshot".into(), move || {
        // No one need be waiting.
        _ = report.send(run(&owned, &order, placing));
        order.broadcast(|| Message::Resume);
    });
    spawned.map_err(Error::SaveFailed)?;
    status.saving_since = Some(state.clock.now());
    Ok(Save { placed, outcome })
}

pub fn cancel(saves: &Saves) -> Result {
    let mut status = saves.status.lock();
    status.saving_since.ok_or(Error::NoSaveToCancel)?;
    status.is_cancelled = true;
    Ok(())
}

/// Waits out any save that is under way, and then makes one of its own. An error from `meanwhile`
/// ends the wait, though not the save.
pub fn save_and_wait(
    state: &Arc<State>,
    order: &Arc<Order>,
    meanwhile: impl Fn() -> Result,
) -> Result {
    let save = loop {
        match start(state, order) {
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
pub fn save_if_due(state: &Arc<State>, order: &Arc<Order>) {
    let (settings, status, now) = (
        state.settings.current(),
        state.saves.status.lock().clone(),
        state.clock.now(),
    );
    let failed_lately = status.last_error.is_some()
        && status
            .last_attempt
            .is_some_and(|(_, end)| now - end < RETRY_MS);
    let due = settings.save.iter().any(|point| {
        now - status.saved_at >= i64::from(point.seconds) * 1000
            && status.unsaved_changes(&state.stats) >= point.changes
    });
    if due
        && !failed_lately
        && !state.saves.is_loading()
        && let Err(error @ Error::SaveFailed(_)) = start(state, order)
    {
        tracing::error!(%error, "Cannot start a snapshot");
    }
}

/// For a server that is about to exit: leaves no half-written file behind.
pub fn abandon_save(saves: &Saves, settings: &Settings) {
    if saves.status.lock().saving_since.is_some() {
        _ = fs::remove_file(draft_path(&settings.snapshot_path()));
    }
}

fn run(state: &State, order: &Order, placing: Sender<()>) -> Result {
    let (path, saved_changes) = (
        state.settings.current().snapshot_path(),
        state.stats.changes(),
    );
    tracing::info!(file = %path.display(), "Saving a snapshot");
    let outcome = write(state, order, &path, placing);
    let (mut status, now) = (state.saves.status.lock(), state.clock.now());
    let started_at = status.saving_since.take().unwrap_or(now);
    if std::mem::take(&mut status.is_cancelled) && outcome.is_err() {
        drop(status);
        tracing::info!("The save was cancelled; the previous file is untouched");
        return Err(Error::SaveCancelled);
    }
    let error = outcome.err().map(|error| error.to_string());
    status.last_attempt = Some((started_at, now));
    status.last_error.clone_from(&error);
    if let Some(error) = error {
        drop(status);
        tracing::error!(file = %path.display(), %error, "Cannot save the snapshot; the previous file is untouched");
        return Err(Error::SaveFailed(error));
    }
    (status.saved_at, status.saved_changes) = (now, saved_changes);
    status.saves += 1;
    drop(status);
    tracing::info!(elapsed_ms = now - started_at, "Saved the snapshot");
    Ok(())
}

fn write(state: &State, order: &Order, path: &Path, placing: Sender<()>) -> io::Result<()> {
    let draft = Draft::create(path)?;
    let placed = || {
        drop(placing);
        order.broadcast(|| Message::Resume);
    };
    let dialect = state.settings.current().data.dialect;
    Capture::begin((state, order), dialect, placed, |_| {})
        .save(draft, || state.saves.status.lock().is_cancelled)
}
