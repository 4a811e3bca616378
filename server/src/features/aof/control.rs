//! What other threads ask of the append-only file. None of it touches the disk.

use keyloom_shard::UnixMillis;

use crate::engine::prelude::*;
use crate::order::{FileStage, Order, Unwritten};
use crate::state::{Rewrite, State};

/// The wait after a failed rewrite doubles up to these: while the files lack a base, and otherwise.
const MAX_URGENT_DELAY_MS: UnixMillis = 16_000;
const MAX_DELAY_MS: UnixMillis = 3_600_000;

pub fn commands() -> Vec<Command> {
    let flags = Flags::ADMIN | Flags::NO_SCRIPT;
    vec![
        row("bgrewriteaof", 1, flags, bgrewriteaof)
            .reported_flags("admin noscript no_async_loading")
            .about("Starts rewriting the append-only file."),
    ]
}

fn bgrewriteaof(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let state = call.state;
    let mut status = state.aof.status.lock();
    if status.running_since().is_some() {
        return Err(Error::RewriteInProgress);
    }
    if call.in_transaction || state.saves.turn.is_locked() {
        status.rewrite = Rewrite::Scheduled;
        reply.simple("Background append only file rewriting scheduled");
    } else {
        status.rewrite = Rewrite::RunningSince(state.clock.now());
        reply.simple("Background append only file rewriting started");
    }
    state.aof.keeper.ring();
    Ok(())
}

/// Due after any change of the settings.
pub fn obey(state: &State, order: &Order) {
    order.change_logs(|logs| {
        let is_on = state.settings.current().aof.is_on;
        if is_on && logs.unwritten.is_none() {
            logs.unwritten = Some(Unwritten::new(state.memory.ledger));
        }
        if let Some(unwritten) = &mut logs.unwritten {
            match is_on {
                true => unwritten.switch_on(),
                false => unwritten.switch_off(order.gate.next_number()),
            }
            state.saves.set_file_error(unwritten.error().cloned());
        }
    });
    rewrite_if_due(state, order);
    state.aof.keeper.ring();
    state.aof.syncer.ring();
}

/// Due before the data is replaced other than by the stream. The caller keeps snapshots from
/// starting until the new data is there.
pub fn start_afresh(order: &Order) {
    order.change_logs(|logs| logs.unwritten.as_mut().map(Unwritten::break_off));
}

pub fn stage(order: &Order) -> Option<FileStage> {
    (order.journal.logs().unwritten.as_ref()).map(Unwritten::stage)
}

/// Schedules a rewrite if the files lack a base, or have grown enough.
pub fn rewrite_if_due(state: &State, order: &Order) {
    let settings = state.settings.current();
    let mut status = state.aof.status.lock();
    let percentage = u128::from(settings.aof.rewrite_percentage);
    let has_grown = percentage > 0
        && status.bytes > settings.aof.rewrite_min_bytes as u64
        && u128::from(status.bytes) * 100
            >= u128::from(status.rewritten_bytes) * (100 + percentage);
    let max_delay_ms = match stage(order) {
        Some(FileStage::NeedsBase) => MAX_URGENT_DELAY_MS,
        Some(FileStage::Whole) if has_grown => MAX_DELAY_MS,
        _ => return,
    };
    let delay_ms = max_delay_ms.min(500 << status.failures.min(20));
    let failed_lately = status.failures > 0
        && (status.last_attempt)
            .is_some_and(|(_, end)| (0..delay_ms).contains(&(state.clock.now() - end)));
    if status.rewrite == Rewrite::Idle
        && !failed_lately
        && !state.saves.is_loading()
        && !state.lifecycle.is_stopping()
    {
        status.rewrite = Rewrite::Scheduled;
        state.aof.keeper.ring();
    }
}

/// Whether a stop would lose data that is on its way to the files.
pub fn is_writing_first_base(state: &State, order: &Order) -> bool {
    let status = state.aof.status.lock().clone();
    !state.saves.is_loading()
        && (status.rewrite != Rewrite::Idle || status.failures == 0)
        && (order.journal.logs().unwritten.as_ref()).is_some_and(Unwritten::lacks_base)
}
