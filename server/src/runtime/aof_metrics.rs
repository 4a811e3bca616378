//! The append-only file's part of `/metrics`.

use super::metrics::Page;
use crate::features::aof;
use crate::order::Order;
use crate::state::State;

pub fn write(page: &mut Page, state: &State, order: &Order) {
    let status = state.aof.status.lock().clone();
    let metrics: [(_, _, u64); _] = [
        (
            "aof_enabled",
            "1 if appendonly is on.",
            state.settings.current().aof.is_on.into(),
        ),
        (
            "aof_size_bytes",
            "The size of the append-only file's base and increments.",
            status.bytes,
        ),
        (
            "aof_buffer_bytes",
            "What has yet to be written to the append-only file.",
            aof::waiting_bytes(order) as u64,
        ),
        (
            "aof_write_failing",
            "1 while writes are refused because the append-only file cannot be written.",
            state.saves.file_error().is_some().into(),
        ),
        (
            "aof_fsyncs_total",
            "Syncs of the append-only file.",
            status.syncs,
        ),
        (
            "aof_slow_fsyncs_total",
            "Syncs of the append-only file that took over two seconds.",
            status.slow_syncs,
        ),
        (
            "aof_rewrites_total",
            "Rewrites of the append-only file that have succeeded.",
            status.rewrites,
        ),
        (
            "aof_rewriting",
            "1 while the append-only file is being rewritten.",
            status.running_since().is_some().into(),
        ),
        (
            "aof_last_rewrite_failed",
            "1 if the last rewrite of the append-only file failed.",
            (status.failures > 0).into(),
        ),
    ];
    for (name, help, value) in metrics {
        page.single(name, help, value);
    }
}
