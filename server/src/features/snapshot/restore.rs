//! Bringing a snapshot into the running server: the file as it starts, or any other.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use keyloom_shard::View;

use super::file::{Draft, draft_path};
use super::load::{Damage, Destination, Loaded, Origin, load};
use crate::features::scripting;
use crate::order::{Logs, Order, ShardWork};
use crate::state::State;
use crate::state::scripts::Restore;

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

/// The file to load at the start, if there is one.
pub fn find(state: &State) -> Option<PathBuf> {
    let path = state.settings.current().snapshot_path();
    // Dropping a draft removes it, and none can be made while another server is writing it.
    if draft_path(&path).exists() && Draft::create(&path).is_ok() {
        let error = "the last save did not finish";
        tracing::warn!(file = %path.display(), error, "The previous snapshot is untouched");
        state.saves.status.lock().last_error = Some(error.into());
    }
    path.try_exists().unwrap_or(true).then_some(path)
}

/// For a server that has yet to let clients in.
pub fn restore(state: &State, order: &Order, path: &Path) -> Result<(), Damage> {
    let started = Instant::now();
    let file = File::open(path).map_err(|error| Damage::new(0, error))?;
    let bytes = file.metadata().map_or(0, |metadata| metadata.len());
    state.saves.status.lock().file_bytes = bytes;
    tracing::info!(file = %path.display(), bytes, "Loading the snapshot");
    let mut next_report = PROGRESS_PERIOD;
    let loaded = load(Origin::File(&file), &destination(state), |loaded_bytes| {
        let status = &mut *state.saves.status.lock();
        status.loaded_bytes = loaded_bytes;
        if started.elapsed() >= next_report {
            next_report = started.elapsed() + PROGRESS_PERIOD;
            tracing::info!(percent = status.loaded_percent() as u8, "Loading");
        }
        Ok(())
    })?;
    let (keys, expired) = (loaded.keys, loaded.expired_keys);
    install_libraries(&loaded, state)?;
    let written_at = loaded.notes.point().and(loaded.notes.written_at);
    state.replication.link.lock().followed_until = loaded.notes.followed_until.or(written_at);
    if let Some(point) = loaded.notes.point() {
        // A primary cannot know what it had sent after the snapshot, so it goes on under a new name.
        order.change_logs(|Logs { backlog, .. }| {
            backlog.restart_at(point);
            if !backlog.is_relaying {
                backlog.begin_era();
            }
        });
    }
    install_keys(loaded, state, order);
    let elapsed_ms = started.elapsed().as_millis() as u64;
    tracing::info!(keys, expired, elapsed_ms, "Loaded the snapshot");
    Ok(())
}

/// This server's, for a snapshot that no stream follows.
pub fn destination(state: &State) -> Destination {
    let settings = state.settings.current();
    Destination {
        router: state.router,
        db_count: settings.databases,
        encodings: settings.data.encodings.clone(),
        now: state.clock.now(),
        skips_module_keys: settings.skips_module_keys,
        keeps_expired_keys: false,
        only_checks: false,
    }
}

/// Puts a snapshot's function libraries in the place of the server's: all of them, or none.
pub fn install_libraries(loaded: &Loaded, state: &State) -> Result<(), Damage> {
    let sources = Vec::from_iter(loaded.libraries.iter().map(|(_, source)| source));
    scripting::restore_libraries(state, &sources, Restore::Flush).map_err(|error| {
        let offset = loaded.libraries.first().map_or(0, |(offset, _)| *offset);
        let error = error.to_string();
        Damage::new(offset, format!("a function library fails: {error:?}"))
    })
}

/// Puts its keys in the place of the server's, at one point in the order.
pub fn install_keys(loaded: Loaded, state: &State, order: &Order) {
    for (module_type, keys) in &loaded.skipped_keys {
        tracing::warn!(module_type, keys, "Left out keys that Keyloom cannot store");
    }
    let replace = |shard| Box::new(|view: &mut View| view.replace_all(shard)) as ShardWork;
    order.run_on_shards(loaded.shards.into_iter().map(replace));
    let status = &mut *state.saves.status.lock();
    (status.loaded_keys, status.expired_keys) = (loaded.keys, loaded.expired_keys);
}
