//! The main thread's life once the server is up: slow chores, until something stops it.

use std::sync::Arc;
use std::time::Duration;

use super::systemd::Systemd;
use crate::features::group::Group;
use crate::features::{aof, cluster, replication, snapshot};
use crate::order::{Message, Order, ToCoordinator};
use crate::state::{FinalSave, State, Stop};

const CHORE_PERIOD: Duration = Duration::from_millis(200);

/// Returns when the server should drain and exit, or, with an error, exit at once.
pub fn wait_for_stop(
    state: &Arc<State>,
    order: &Arc<Order>,
    group: Option<&Group>,
    systemd: &Systemd,
) -> Result<(), String> {
    loop {
        match state.lifecycle.next_stop(CHORE_PERIOD) {
            Some(Stop::Fatal(reason)) => return Err(reason),
            Some(Stop::Orderly {
                safe: true,
                force: false,
                refusal,
                ..
            }) if cluster::owns_slots(state) => {
                tracing::error!("Not stopping, since this node owns slots");
                _ = refusal.map(|refusal| refusal.send(()));
            }
            Some(Stop::Orderly {
                save,
                force,
                now,
                failover,
                refusal,
                ..
            }) => {
                tracing::info!("Stopping");
                systemd.status("Preparing to stop");
                let _extension = systemd.extend();
                if failover {
                    cluster::hand_over(state);
                }
                let group = group.filter(|group| !now && group.await_successor());
                let hold = state.clients.pause.write_holds.mark();
                let goes_ahead = now || replication::wait_for_replicas(state, order);
                if let Some(group) = group.filter(|_| goes_ahead) {
                    group.hand_over();
                }
                let lacks_base = !force && aof::is_writing_first_base(state, order);
                if goes_ahead && !lacks_base && (save_last(state, order, save).is_ok() || force) {
                    // Nothing expires after the last snapshot, so replicas end at its offset.
                    std::mem::forget(hold);
                    state.lifecycle.set_stopping(true);
                    snapshot::abandon_save(&state.saves, &state.settings.current());
                    return Ok(());
                }
                drop(hold);
                match goes_ahead {
                    true if lacks_base => tracing::error!(
                        "Not stopping, since the append-only file's first base is being written"
                    ),
                    true => tracing::error!("Not stopping, since the data could not be saved"),
                    false => tracing::warn!("Not stopping after all"),
                }
                systemd.status("Still serving, as a stop was refused or called off");
                state.lifecycle.set_stopping(false);
                _ = refusal.map(|refusal| refusal.send(()));
                order.broadcast(|| ToCoordinator::Reopen.into());
                order.broadcast(|| Message::Resume);
            }
            None => {
                snapshot::save_if_due(state, order);
                aof::rewrite_if_due(state, order);
                state.migrations.close_stale();
            }
        }
    }
}

fn save_last(state: &Arc<State>, order: &Arc<Order>, save: FinalSave) -> crate::base::Result {
    let wanted = match save {
        FinalSave::IfConfigured => !state.settings.current().save.is_empty(),
        _ => save == FinalSave::Yes,
    };
    // While it loads, the file is all that there is, and a save would empty it.
    if !wanted || state.saves.is_loading() {
        return Ok(());
    }
    // Once every core has seen this, no write that is acknowledged can miss the snapshot.
    state.lifecycle.set_stopping(true);
    order.call_roll();
    // The snapshot waits for scripts, and no client can send SCRIPT KILL any more.
    snapshot::save_and_wait(state, order, || state.scripts.running.make_way()).inspect_err(
        |error| {
            tracing::error!(%error, "The last save did not finish");
        },
    )
}
