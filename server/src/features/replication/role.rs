//! Becoming a replica, or a primary.
//!
//! A command changes the setting, which decides at once whether writes are refused. The rest takes a
//! while, and is done by the replication thread: the old link stops between two transactions, all
//! that was let in runs, and only then does the stream change hands. Writes wait meanwhile, so none
//! can come before the last of the old primary's, or miss the stream.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::link;
use crate::base::Error;
use crate::config::HostPort;
use crate::features::slots;
use crate::order::{Logs, Message, Order};
use crate::state::State;
use crate::state::replication::{LinkStage, LinkStatus};

/// For a server that has yet to load its data.
pub fn prepare(state: &State, order: &Order) {
    let follows = state.settings.current().replication.primary.is_some();
    state.settings.edit(|settings| settings.replays = follows);
    order.change_logs(|logs| logs.backlog.is_relaying = follows);
}

/// Returns false if that is its primary already.
pub fn change(state: &State, primary: Option<HostPort>) -> bool {
    switch(state, primary, Reason::Order)
}

/// The same primary has a new address. It may have come back empty, so the guard stays up.
pub fn relocate(state: &State, primary: HostPort) {
    switch(state, Some(primary), Reason::Move);
}

#[derive(PartialEq)]
enum Reason {
    Order,
    Move,
}

fn switch(state: &State, primary: Option<HostPort>, reason: Reason) -> bool {
    let replication = &state.replication;
    let mut change = replication.change.lock();
    let mut link = replication.link.lock();
    if reason == Reason::Order {
        link.is_ordered = link.stage != LinkStage::Up;
    }
    let is_same = match (&state.settings.current().replication.primary, &primary) {
        (Some(old), Some(new)) => old.is(&new.host, new.port),
        (old, new) => old.is_none() && new.is_none(),
    };
    if is_same {
        return false;
    }
    *change = Some(state.clients.pause.write_holds.mark());
    replication.epoch.fetch_add(1, SeqCst);
    replication.is_link_up.store(false, Relaxed);
    *link = LinkStatus {
        is_ordered: reason == Reason::Order || link.is_ordered,
        followed_until: match link.stage {
            _ if reason == Reason::Order => None,
            LinkStage::Up => Some(link.heard_at),
            _ => link.followed_until,
        },
        has_had_current_data: link.has_had_current_data
            || state.settings.current().replication.primary.is_none(),
        ..LinkStatus::default()
    };
    state
        .settings
        .edit(|settings| settings.replication.primary = primary);
    replication.ring();
    true
}

/// Brings the server into line with the setting. Returns the epoch that it has then reached.
pub fn complete_change(state: &Arc<State>, order: &Arc<Order>) -> u64 {
    let replication = &state.replication;
    let (epoch, primary) = {
        let _unchanging = replication.change.lock();
        let primary = state.settings.current().replication.primary.clone();
        (replication.epoch.load(SeqCst), primary)
    };
    let still = replication.applying.lock();
    let was_replica = order.journal.logs().backlog.is_relaying;
    match (was_replica, &primary) {
        (false, Some(_)) => demote(state, order),
        (true, None) => promote(state, order),
        _ => {}
    }
    drop(still);
    // A server that is joining its group names itself until it knows better.
    let settings = state.settings.current();
    let own = (settings.place_in_group()).map(|place| &settings.group.members[place]);
    if let Some(primary) = primary.filter(|primary| Some(primary) != own) {
        tracing::info!(%primary, "Now a replica");
        link::start(state, order, primary, epoch);
    }
    replication
        .change
        .lock()
        .take_if(|_| replication.epoch.load(SeqCst) == epoch);
    order.broadcast(|| Message::Resume);
    epoch
}

fn demote(state: &State, order: &Order) {
    state.settings.edit(|settings| settings.replays = true);
    order.settle();
    order.change_logs(|logs| logs.backlog.is_relaying = true);
    for client in state.clients.all() {
        let waiter = client.details.lock().waiter.clone();
        if let Some(waiter) = waiter {
            slots::redirect_from_demoted(&client, &waiter, &state.settings.current());
            client.unblock(&waiter, Some(Error::Demoted));
        }
    }
}

fn promote(state: &State, order: &Order) {
    order.settle();
    let offset = order.change_logs(|Logs { backlog, .. }| {
        backlog.is_relaying = false;
        backlog.begin_era();
        if state.group.is_in_group {
            backlog.open();
        }
        backlog.offset()
    });
    state.settings.edit(|settings| settings.replays = false);
    state.group.renew_lease(state.clock.now());
    state.group.note_joined();
    tracing::info!(offset, "Now a primary");
}
