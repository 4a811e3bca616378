//! The `aof_` fields of INFO's persistence section.

use super::control::stage;
use crate::order::{FileStage, Order, Unwritten};
use crate::state::{Rewrite, State};

pub fn waiting_bytes(order: &Order) -> usize {
    (order.journal.logs().unwritten.as_ref()).map_or(0, Unwritten::waiting_bytes)
}

pub fn info_fields(state: &State, order: &Order) -> Vec<(&'static str, String)> {
    let (status, stage) = {
        let status = state.aof.status.lock();
        (status.clone(), stage(order))
    };
    let is_on = state.settings.current().aof.is_on;
    let is_scheduled = status.rewrite == Rewrite::Scheduled
        || (status.rewrite == Rewrite::Idle && stage == Some(FileStage::NeedsBase));
    let running = (status.running_since()).map(|start| (start, state.clock.now()));
    let flag = |is_set: bool| u8::from(is_set).to_string();
    let verdict = |has_failed| String::from(if has_failed { "err" } else { "ok" });
    let seconds = |span: Option<(i64, i64)>| {
        let seconds = span.map_or(-1, |(start, end)| (end - start) / 1000);
        seconds.to_string()
    };
    let mut fields = vec![
        ("aof_enabled", flag(is_on)),
        ("aof_rewrite_in_progress", flag(running.is_some())),
        ("aof_rewrite_scheduled", flag(is_scheduled)),
        ("aof_last_rewrite_time_sec", seconds(status.last_attempt)),
        ("aof_current_rewrite_time_sec", seconds(running)),
        ("aof_last_bgrewrite_status", verdict(status.failures > 0)),
        (
            "aof_last_bgrewrite_error",
            (status.last_error.unwrap_or_default()).replace(char::is_control, " "),
        ),
        ("aof_rewrites", status.rewrites.to_string()),
        (
            "aof_rewrites_consecutive_failures",
            status.failures.to_string(),
        ),
        (
            "aof_last_write_status",
            verdict(state.saves.file_error().is_some()),
        ),
    ];
    if is_on {
        fields.extend([
            ("aof_current_size", status.bytes.to_string()),
            ("aof_base_size", status.rewritten_bytes.to_string()),
            ("aof_pending_rewrite", flag(is_scheduled)),
            ("aof_buffer_length", waiting_bytes(order).to_string()),
            ("aof_pending_bio_fsync", flag(status.is_syncing)),
            ("aof_delayed_fsync", status.slow_syncs.to_string()),
            ("aof_fsyncs", status.syncs.to_string()),
        ]);
    }
    fields
}
