//! The metrics of replication, at either end.

use std::sync::atomic::Ordering::Relaxed;

use super::metrics::Page;
use crate::order::Order;
use crate::state::replication::LinkStage;
use crate::state::{Stage, State};

pub fn write(page: &mut Page, state: &State, order: &Order) {
    let (offset, replicas) = {
        let backlog = &order.journal.logs().backlog;
        (backlog.offset(), backlog.replicas.clone())
    };
    let replicas = replicas
        .iter()
        .map(|replica| replica.progress.lock().clone());
    let online = Vec::from_iter(replicas.filter(|progress| progress.stage == Stage::Online));
    let least_applied = online.iter().map(|progress| progress.applied).min();
    let silence_ms = online
        .iter()
        .map(|it| state.clock.now() - it.heard_at)
        .max();
    let is_replica = state.settings.current().replication.primary.is_some();
    let stage = state.replication.link.lock().stage;
    for (name, help, value) in [
        ("is_replica", "Whether it has a primary.", is_replica.into()),
        (
            "link_up",
            "Whether it is in sync with that primary.",
            (stage == LinkStage::Up).into(),
        ),
        (
            "syncing",
            "Whether it is receiving a snapshot.",
            (stage == LinkStage::Syncing).into(),
        ),
        (
            "replicas",
            "Its replicas that are in sync.",
            online.len() as u64,
        ),
        ("offset_bytes", "How far its stream is.", offset),
        (
            "lag_bytes",
            "What the slowest of them has yet to acknowledge.",
            offset.saturating_sub(least_applied.unwrap_or(offset)),
        ),
        (
            "lag_seconds",
            "The longest that one of them has been silent.",
            silence_ms.unwrap_or(0).max(0) as u64 / 1000,
        ),
    ] {
        page.single(&format!("replication_{name}"), help, value);
    }
    let counts = &state.replication.counts;
    let syncs = [
        ("full", &counts.full_syncs),
        ("partial", &counts.partial_syncs),
        ("partial_refused", &counts.refused_partial_syncs),
    ];
    page.by(
        "kind",
        "replication_syncs_total",
        "Syncs that replicas have asked for.",
        syncs.map(|(kind, count)| (kind, count.load(Relaxed))),
    );
}
