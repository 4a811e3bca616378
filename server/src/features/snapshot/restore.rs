//! Bringing the snapshot file into a server that has just started.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::file::{Draft, draft_path};
use super::load::{Damage, Destination, load};
use crate::base::process;
use crate::features::scripting;
use crate::order::{Order, SnapshotStep};
use crate::state::scripts::Restore;
use crate::state::{State, Stop};

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

/// Starts loading the file, if there is one. Call it before the first client connects.
/// `on_ready` is called once the data is there.
pub fn restore(
    state: &Arc<State>,
    order: &Arc<Order>,
    on_ready: impl FnOnce() + Send + 'static,
) -> Result<(), String> {
    let path = state.settings.current().snapshot_path();
    // Dropping a draft removes it, and none can be made while another server is writing it.
    if draft_path(&path).exists() && Draft::create(&path).is_ok() {
        let error = "the last save did not finish";
        tracing::warn!(file = %path.display(), error, "The previous snapshot is untouched");
        state.saves.status.lock().last_error = Some(error.into());
    }
    if path.try_exists().is_ok_and(|exists| !exists) {
        on_ready();
        return Ok(());
    }
    state.saves.set_loading(true);
    let (state, order) = (state.clone(), order.clone());
    process::spawn("loader".into(), move || {
        if let Err(damage) = load_and_adopt(&state, &order, &path) {
            state.lifecycle.ask(Stop::Fatal(format!(
                "cannot load {} {damage}",
                path.display()
            )));
        } else {
            on_ready();
        }
    })
}

fn load_and_adopt(state: &State, order: &Order, path: &Path) -> Result<(), Damage> {
    let (settings, status) = (state.settings.current(), &state.saves.status);
    let file = File::open(path).map_err(|error| Damage::new(0, error))?;
    let bytes = file.metadata().map_or(0, |metadata| metadata.len());
    status.lock().file_bytes = bytes;
    tracing::info!(file = %path.display(), bytes, "Loading the snapshot");
    let target = Destination {
        router: state.router,
        db_count: settings.databases,
        encodings: settings.data.encodings.clone(),
        now: state.clock.now(),
        skips_module_keys: settings.skips_module_keys,
    };
    let (started, mut next_report) = (Instant::now(), PROGRESS_PERIOD);
    let loaded = load(file, &target, |loaded_bytes| {
        status.lock().loaded_bytes = loaded_bytes;
        if started.elapsed() >= next_report {
            next_report = started.elapsed() + PROGRESS_PERIOD;
            let percent = status.lock().loaded_percent() as u8;
            tracing::info!(percent, "Loading");
        }
    })?;
    for (offset, source) in &loaded.libraries {
        scripting::restore_libraries(state, &[source], Restore::Append).map_err(|error| {
            Damage::new(
                *offset,
                format!(
                    "a function library fails: {error:?}",
                    error = error.to_string()
                ),
            )
        })?;
    }
    for (module_type, keys) in &loaded.skipped_keys {
        tracing::warn!(module_type, keys, "Left out keys that Keyloom cannot store");
    }
    let keys = loaded
        .shards
        .iter()
        .flat_map(|shard| shard.census())
        .map(|census| census.keys)
        .sum();
    order.send_to_shards(
        loaded
            .shards
            .into_iter()
            .map(|shard| SnapshotStep::Adopt(Box::new(shard))),
    );
    let mut status = status.lock();
    (status.loaded_keys, status.expired_keys) = (keys, loaded.expired_keys);
    drop(status);
    state.saves.set_loading(false);
    let elapsed_ms = started.elapsed().as_millis() as u64;
    tracing::info!(
        keys,
        expired = loaded.expired_keys,
        elapsed_ms,
        "Loaded the snapshot"
    );
    Ok(())
}
