//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};

use keyloom_shard::ShardId;

use crate::base::{Account, VERSION, process};
use crate::order::Order;
use crate::state::{CommandStats, State, Stats};

const BUCKETS_MICROS: [u64; 10] = [1, 4, 16, 64, 250, 1000, 4000, 10_000, 100_000, 1_000_000];

pub(super) struct Page<'a> {
    state: &'a State,
    text: String,
}

impl Page<'_> {
    /// The name's ending gives the type, as Prometheus's conventions have it.
    fn family(&mut self, name: &str, help: &str) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_duration_seconds") => "histogram",
            _ => "gauge",
        };
        // Writing to a string cannot fail.
        let _ = writeln!(
            self.text,
            "# HELP keyloom_{name} {help}\n# TYPE keyloom_{name} {kind}"
        );
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.text, "keyloom_{name}");
        for (index, (label, text)) in labels.iter().enumerate() {
            let text = text
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            let _ = write!(
                self.text,
                "{}{label}=\"{text}\"",
                if index == 0 { '{' } else { ',' }
            );
        }
        let _ = writeln!(
            self.text,
            "{} {value}",
            if labels.is_empty() { "" } else { "}" }
        );
    }

    pub(super) fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help);
        self.sample(name, &[], value);
    }

    fn summed(&mut self, name: &str, help: &str, of: fn(&Stats) -> u64) {
        self.single(name, help, self.state.stats.sum(of));
    }

    pub(super) fn by<K: ToString, V: Display>(
        &mut self,
        label: &str,
        name: &str,
        help: &str,
        values: impl IntoIterator<Item = (K, V)>,
    ) {
        self.family(name, help);
        for (key, value) in values {
            self.sample(name, &[(label, &key.to_string())], value);
        }
    }

    fn by_shard<V: Display>(&mut self, name: &str, help: &str, of: impl Fn(ShardId) -> V) {
        self.by(
            "shard",
            name,
            help,
            self.state.router.shards().map(|id| (id.0, of(id))),
        );
    }
}

pub fn page(state: &State, order: &Order) -> String {
    let mut page = Page {
        state,
        text: String::new(),
    };
    for write in [server, commands, keys, snapshots] {
        write(&mut page);
    }
    super::aof_metrics::write(&mut page, state, order);
    shards(&mut page, order);
    super::replication_metrics::write(&mut page, state, order);
    if let Some(node) = state.cluster.get() {
        super::cluster_metrics::write(&mut page, node);
    }
    page.text
}

fn server(page: &mut Page) {
    let state = page.state;
    let (user, system) = process::cpu_seconds();
    let clients = state.clients.len();
    page.by(
        "version",
        "build_info",
        "The running version.",
        [(VERSION, 1)],
    );
    page.single(
        "start_time_seconds",
        "When the server started.",
        state.lifecycle.started_at / 1000,
    );
    if let Some(served) = (state.certificates).current(&state.settings.current().connections) {
        page.single(
            "tls_certificate_expiry_time_seconds",
            "When the TLS port's certificate expires.",
            served.expires_at,
        );
    }
    page.by(
        "mode",
        "cpu_seconds_total",
        "Processor time.",
        [("user", user), ("system", system)],
    );
    page.summed(
        "memory_used_bytes",
        "Memory that counts against maxmemory.",
        Stats::used_bytes,
    );
    page.single(
        "memory_max_bytes",
        "maxmemory; 0 is no limit.",
        state.settings.current().maxmemory,
    );
    page.single(
        "memory_resident_bytes",
        "Resident memory.",
        process::resident_bytes(),
    );
    page.single(
        "memory_limit_bytes",
        "memory-limit, by default the cgroup's; 0 is none.",
        state.settings.current().memory_limit.unwrap_or(0),
    );
    state.memory.ledger.audit();
    page.by(
        "account",
        "memory_ledger_bytes",
        "All memory, by what it is for.",
        Account::ALL.map(|(account, name)| (name, state.memory.ledger.balance(account))),
    );
    page.single(
        "evicted_clients_total",
        "Clients closed for the memory that they held.",
        state
            .memory
            .client_eviction
            .evicted
            .load(std::sync::atomic::Ordering::Relaxed),
    );
    page.single("connected_clients", "Open connections.", clients);
    page.summed(
        "blocked_clients",
        "Connections in a blocking command.",
        |s| s.blocked_clients as u64,
    );
    page.summed("connections_total", "Connections accepted.", |s| {
        s.traffic.connections
    });
    page.single(
        "rejected_connections_total",
        "Connections turned away.",
        state
            .clients
            .rejected
            .load(std::sync::atomic::Ordering::Relaxed),
    );
    page.summed("received_bytes_total", "Bytes read from clients.", |s| {
        s.traffic.bytes_in
    });
    page.summed("sent_bytes_total", "Bytes written to clients.", |s| {
        s.traffic.bytes_out
    });
}

fn commands(page: &mut Page) {
    let commands: Vec<_> = page.state.stats.commands(&page.state.commands).collect();
    let each = |of: fn(&CommandStats) -> u64| {
        commands
            .iter()
            .map(move |(row, stats)| (row.spec.name, of(stats)))
    };
    page.by(
        "command",
        "commands_total",
        "Commands run.",
        each(|c| c.calls),
    );
    page.by(
        "command",
        "commands_failed_total",
        "Commands that ran and failed.",
        each(|c| c.failed),
    );
    page.by(
        "command",
        "commands_rejected_total",
        "Commands refused unrun.",
        each(|c| c.rejected),
    );
    let mut errors = page.state.stats.errors();
    // An alert on a rate needs the series to exist before its first error.
    errors.entry("OOM".into()).or_default();
    page.by("code", "errors_total", "Error replies.", errors);

    page.family(
        "command_duration_seconds",
        "Time spent running commands, without waiting.",
    );
    for (row, stats) in &commands {
        let Some(latency) = &stats.latency else {
            continue;
        };
        let command = ("command", row.spec.name);
        let bucket = |micros: u64| {
            (
                (micros as f64 / 1e6).to_string(),
                latency.count_between(0, micros * 1000),
            )
        };
        for (bound, count) in BUCKETS_MICROS
            .map(bucket)
            .into_iter()
            .chain([("+Inf".into(), latency.len())])
        {
            page.sample(
                "command_duration_seconds_bucket",
                &[command, ("le", &bound)],
                count,
            );
        }
        page.sample(
            "command_duration_seconds_sum",
            &[command],
            stats.nanos as f64 / 1e9,
        );
        page.sample("command_duration_seconds_count", &[command], latency.len());
    }
}

fn keys(page: &mut Page) {
    page.by(
        "db",
        "keys",
        "Keys.",
        page.state
            .stats
            .databases()
            .map(|(index, db)| (index.0, db.keys)),
    );
    page.summed(
        "keyspace_hits_total",
        "Lookups that found their key.",
        |s| s.keyspace.hits,
    );
    page.summed("keyspace_misses_total", "Lookups that did not.", |s| {
        s.keyspace.misses
    });
    page.summed("evicted_keys_total", "Keys removed to make room.", |s| {
        s.keyspace.evicted
    });
    page.summed(
        "expired_keys_total",
        "Keys removed at their deadline.",
        |s| s.keyspace.expired,
    );
}

fn snapshots(page: &mut Page) {
    let state = page.state;
    for (field, value) in state.saves.info_fields(&state.stats, state.clock.now()) {
        match field {
            "loading" => page.single("snapshot_loading", "Whether a snapshot is loading.", value),
            "rdb_bgsave_in_progress" => {
                page.single("snapshot_saving", "Whether one is being saved.", value)
            }
            "rdb_saves" => page.single("snapshots_total", "Snapshots saved.", value),
            "rdb_last_save_time" => page.single(
                "snapshot_last_save_time_seconds",
                "The last save, or the start.",
                value,
            ),
            "rdb_changes_since_last_save" => {
                page.single("snapshot_unsaved_changes", "Changes since then.", value)
            }
            "rdb_last_bgsave_status" => page.single(
                "snapshot_last_failed",
                "Whether the last save failed.",
                u8::from(value != "ok"),
            ),
            _ => {}
        }
    }
}

fn shards(page: &mut Page, order: &Order) {
    let state = page.state;
    let stats = |id| state.stats.of(id);
    page.by_shard("shard_keys", "Keys.", |id| stats(id).keys());
    page.by_shard(
        "shard_used_bytes",
        "Memory that counts against maxmemory.",
        |id| stats(id).used_bytes(),
    );
    page.by_shard(
        "shard_queue_depth",
        "Unread messages, and claims on keys.",
        |id| order.mailbox(id).len() + stats(id).claims,
    );
    page.by_shard(
        "shard_lock_waits_total",
        "Commands that found a key locked.",
        |id| stats(id).traffic.lock_waits,
    );
    page.by_shard(
        "shard_gate_wait_seconds_total",
        "Time spent waiting for the gate.",
        |id| stats(id).traffic.gate_wait.as_secs_f64(),
    );
    page.by_shard(
        "shard_stalled",
        "Whether it has passed stall-timeout.",
        |id| {
            u8::from(
                state
                    .lifecycle
                    .is_stalled(id, state.clock.now(), &state.settings.current()),
            )
        },
    );
}
