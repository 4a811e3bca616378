//! INFO's replication section.

use std::sync::atomic::Ordering::Relaxed;

use keyloom_shard::UnixMillis;

use crate::config::{HostPort, Settings};
use crate::order::Order;
use crate::state::replication::{FailoverStage, LinkStage, LinkStatus};
use crate::state::{Replica, Stage, State};

#[derive(Default)]
struct Fields(Vec<(String, String)>);

impl Fields {
    fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((name.into(), value.to_string()));
    }
}

pub fn info_fields(state: &State, order: &Order) -> Vec<(String, String)> {
    let (settings, now) = (state.settings.current(), state.clock.now());
    let link = state.replication.link.lock().clone();
    let failover = state
        .replication
        .failover
        .lock()
        .as_ref()
        .map(|it| it.stage);
    let recency = order.journal.logs().backlog.recency();
    let (history, start, offset, replicas) = {
        let backlog = &order.journal.logs().backlog;
        (
            backlog.history.clone(),
            backlog.start(),
            backlog.offset(),
            backlog.replicas.clone(),
        )
    };
    let mut fields = Fields::default();
    match &settings.replication.primary {
        None => fields.add("role", "master"),
        Some(primary) => describe_link(&mut fields, (primary, &link), offset, &settings, now),
    }
    if state.group.is_joining() {
        let priority = fields
            .0
            .iter_mut()
            .find(|(name, _)| name == "slave_priority");
        priority
            .into_iter()
            .for_each(|(_, value)| *value = "0".into());
    }
    fields.add("connected_slaves", replicas.len());
    if settings.replication.min_replicas > 0 && settings.replication.max_lag_seconds > 0 {
        fields.add(
            "min_slaves_good_slaves",
            state.replication.good_replicas.load(Relaxed),
        );
    }
    for (index, replica) in replicas.iter().enumerate() {
        fields.add(&format!("slave{index}"), describe_replica(replica, now));
    }
    let failover = match failover {
        None => "no-failover",
        Some(FailoverStage::HandingOver) => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    };
    let (previous_id, previous_end) = history.previous.unzip();
    fields.add("master_failover_state", failover);
    fields.add("master_replid", history.id);
    fields.add(
        "master_replid2",
        previous_id.unwrap_or_else(|| "0".repeat(40)),
    );
    fields.add("master_repl_offset", offset);
    fields.add(
        "second_repl_offset",
        previous_end.map_or(-1, |end| end as i64 + 1),
    );
    fields.add("repl_backlog_active", u8::from(start.is_some()));
    fields.add("repl_backlog_size", settings.replication.backlog_bytes);
    fields.add(
        "repl_backlog_first_byte_offset",
        start.map_or(0, |start| start + 1),
    );
    fields.add("repl_backlog_histlen", offset - start.unwrap_or(offset));
    if state.group.is_in_group {
        let standing = match settings.replication.primary {
            _ if state.saves.is_loading() => "loading",
            _ if state.group.is_joining() => "joining",
            Some(_) => "replica",
            None if state.group.has_lease(&state.clock) => "primary",
            None => "cut-off",
        };
        fields.add("group_state", standing);
        fields.add("group_era", recency.era);
        fields.add("group_offset", recency.offset);
    }
    fields.0
}

fn describe_link(
    fields: &mut Fields,
    (primary, link): (&HostPort, &LinkStatus),
    offset: u64,
    settings: &Settings,
    now: UnixMillis,
) {
    let (is_up, is_syncing) = (
        link.stage == LinkStage::Up,
        link.stage == LinkStage::Syncing,
    );
    let seconds_since =
        |time: Option<UnixMillis>| time.map_or(-1, |time| (now - time).max(0) / 1000);
    fields.add("role", "slave");
    fields.add("master_host", &primary.host);
    fields.add("master_port", primary.port);
    fields.add("master_link_status", if is_up { "up" } else { "down" });
    fields.add(
        "master_last_io_seconds_ago",
        seconds_since(is_up.then_some(link.heard_at)),
    );
    fields.add("master_sync_in_progress", u8::from(is_syncing));
    fields.add("slave_read_repl_offset", offset);
    fields.add("slave_repl_offset", offset);
    if is_syncing {
        fields.add("master_sync_read_bytes", link.snapshot_bytes);
        fields.add(
            "master_sync_last_io_seconds_ago",
            seconds_since(Some(link.heard_at)),
        );
    }
    if !is_up {
        fields.add(
            "master_link_down_since_seconds",
            seconds_since(link.down_since),
        );
        fields.add("master_link_last_error", link.last_error.escape_debug());
    }
    fields.add("slave_priority", settings.replication.priority);
    fields.add(
        "slave_read_only",
        u8::from(settings.replication.is_read_only),
    );
    fields.add(
        "replica_announced",
        u8::from(settings.replication.is_announced),
    );
}

fn describe_replica(replica: &Replica, now: UnixMillis) -> String {
    let progress = replica.progress.lock().clone();
    let (stage, lag_seconds) = match progress.stage {
        Stage::Asks | Stage::AwaitsSnapshot => ("wait_bgsave", 0),
        Stage::ReceivesSnapshot | Stage::Leaving => ("send_bulk", 0),
        Stage::LoadsSnapshot | Stage::Online => ("online", (now - progress.heard_at).max(0) / 1000),
    };
    format!(
        "ip={},port={},state={stage},offset={},lag={lag_seconds},type=replica",
        replica.host(),
        replica.introduction.port,
        progress.applied
    )
}
