//! The main thread's life once the server is up: slow chores, until something stops it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::sync::WaitGroup;

use crate::config::ShutdownOptions;
use crate::message::{Message, ToCoordinator};
use crate::shared::Shared;
use crate::snapshot;

const CHORE_PERIOD: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FinalSave {
    IfConfigured,
    Yes,
    No,
}

pub enum Stop {
    /// Unless it is forced, the server carries on if the save fails, and tells `refusal`.
    Orderly {
        save: FinalSave,
        force: bool,
        refusal: Option<Sender<()>>,
    },
    /// With one line for the operator.
    Fatal(String),
}

impl Stop {
    pub fn by_signal(options: &ShutdownOptions) -> Self {
        Stop::Orderly {
            save: match options.saves() {
                None => FinalSave::IfConfigured,
                Some(true) => FinalSave::Yes,
                Some(false) => FinalSave::No,
            },
            force: options.is_forced(),
            refusal: None,
        }
    }
}

pub struct Stops(Sender<Stop>, Receiver<Stop>);

impl Default for Stops {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        Self(sender, receiver)
    }
}

impl Stops {
    pub fn ask(&self, stop: Stop) {
        self.0
            .send(stop)
            .expect("the receiver lives as long as the sender");
    }
}

/// Returns when the server should drain and exit, or, with an error, exit at once.
pub fn wait_for_stop(shared: &Arc<Shared>) -> Result<(), String> {
    loop {
        match shared.stops.1.recv_timeout(CHORE_PERIOD) {
            Ok(Stop::Fatal(reason)) => return Err(reason),
            Ok(Stop::Orderly {
                save,
                force,
                refusal,
            }) => {
                tracing::info!("Stopping");
                if save_last(shared, save).is_ok() || force {
                    stop_intake(shared);
                    snapshot::abandon_save(shared);
                    return Ok(());
                }
                tracing::error!("Not stopping, since the data could not be saved");
                shared.stopping.store(false, Ordering::Release);
                _ = refusal.map(|refusal| refusal.send(()));
                shared.broadcast(|| ToCoordinator::Reopen.into());
                shared.broadcast(|| Message::Resume);
            }
            Err(_) => {
                snapshot::save_if_due(shared);
                shared.migration_links.close_stale();
            }
        }
    }
}

fn save_last(shared: &Arc<Shared>, save: FinalSave) -> crate::error::Result {
    let wanted = match save {
        FinalSave::IfConfigured => !shared.settings.current().save.is_empty(),
        _ => save == FinalSave::Yes,
    };
    // While it loads, the file is all that there is, and a save would empty it.
    if !wanted || shared.snapshots.is_loading() {
        return Ok(());
    }
    // Once every core has seen this, no write that is acknowledged can miss the snapshot.
    stop_intake(shared);
    let cores = WaitGroup::new();
    shared.broadcast(|| Message::RollCall(cores.clone()));
    cores.wait();
    // The snapshot waits for scripts, and no client can send SCRIPT KILL any more.
    snapshot::save_and_wait(shared, || shared.scripting.running.make_way()).inspect_err(|error| {
        tracing::error!(%error, "The last save did not finish");
    })
}

fn stop_intake(shared: &Shared) {
    // A stop that was refused has left its answers behind.
    for core in &shared.cores {
        core.quiet.store(false, Ordering::Release);
    }
    shared.stopping.store(true, Ordering::Release);
}
