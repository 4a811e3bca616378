//! INFO and TIME.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::base::{Account, VERSION, process};
use crate::catalog::Topic;
use crate::config::ClusterMode;
use crate::config::Text;
use crate::engine::prelude::*;
use crate::features::{aof, replication};
use crate::state::{Client, Paused, Side, State, Stats};

pub fn commands() -> Vec<Command> {
    vec![
        row("info", -1, Flags::LOADING | Flags::DANGEROUS, info)
            .syntax("[section...]")
            .tips(&[tips::VARIES, tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY])
            .about("Returns the server's state and statistics."),
        row(
            "time",
            1,
            Flags::FAST | Flags::LOADING | Flags::LEAVES_KEYS,
            time,
        )
        .tips(&[tips::VARIES])
        .about("Returns the server's clock."),
    ]
}

fn time(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let micros = call.time_micros();
    reply.bulks(
        [micros / 1_000_000, micros % 1_000_000]
            .iter()
            .map(i64::to_string),
    );
    Ok(())
}

struct Page<'a> {
    call: &'a Call<'a>,
    text: String,
}

impl Page<'_> {
    fn field(&mut self, name: impl Display, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let text = match bytes.max(1).ilog(1024) as usize {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                &" KMGTPE"[power..=power]
            ),
        };
        self.field(format_args!("{name}_human"), text);
    }

    /// Counts of what Keyloom never has or does, which tools expect to find.
    fn zeros(&mut self, names: &str) {
        names.split(' ').for_each(|name| self.field(name, 0));
    }

    fn percent(&mut self, name: &str, part: u64, whole: u64) {
        self.field(
            name,
            format_args!("{:.2}%", 100.0 * part as f64 / whole.max(1) as f64),
        );
    }

    fn total(&mut self, name: &str, of: impl Fn(&Stats) -> u64) {
        self.field(name, self.call.state.stats.sum(of));
    }
}

type Section = (&'static str, fn(&mut Page));

const SECTIONS: &[Section] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Modules", |_| {}),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Latencystats", latencystats),
    ("Cluster", |report| {
        let is_enabled = report.call.settings.cluster.mode != ClusterMode::Off;
        report.field("cluster_enabled", u8::from(is_enabled))
    }),
    ("Shards", shards),
    ("Keyspace", keyspace),
];

fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.publish_stats();
    let asked = |name: &str| {
        args.clone()
            .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let mut report = Page {
        call,
        text: String::new(),
    };
    for &(name, write) in SECTIONS {
        let by_default = !matches!(name, "Commandstats" | "Latencystats")
            && (args.is_done() || asked("default"));
        if by_default || asked(name) || asked("all") || asked("everything") {
            let gap = if report.text.is_empty() { "" } else { "\r\n" };
            report.text += &format!("{gap}# {name}\r\n");
            write(&mut report);
        }
    }
    reply.verbatim(b"txt", report.text.as_bytes());
    Ok(())
}

fn server(report: &mut Page) {
    let Call {
        state, settings, ..
    } = report.call;
    report.field("redis_version", keyloom_protocol::REDIS_VERSION);
    report.field("keyloom_version", VERSION);
    report.field("server_name", "keyloom");
    report.field("redis_mode", settings.mode_name());
    report.field("server_mode", settings.mode_name());
    report.field("os", process::operating_system());
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", settings.io);
    report.field("process_id", std::process::id());
    let supervisor = if settings.is_supervised {
        "systemd"
    } else {
        "no"
    };
    report.field("process_supervised", supervisor);
    report.field("run_id", &state.lifecycle.run_id);
    report.field("tcp_port", settings.port);
    let uptime = (state.clock.now() - state.lifecycle.started_at) / 1000;
    report.field("server_time_usec", state.clock.now_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field(
        "executable",
        std::env::current_exe().unwrap_or_default().display(),
    );
    report.field("config_file", settings.config_file.display());
    report.field("shards", settings.shards);
}

fn clients(report: &mut Page) {
    let Call {
        state, settings, ..
    } = report.call;
    let clients = state.clients.all();
    let is_subscribed = |client: &&Arc<Client>| !client.details.lock().subscriptions.is_empty();
    let is_replica = |client: &&Arc<Client>| client.details.lock().side == Side::Replica;
    report.field(
        "connected_clients",
        clients.len() - clients.iter().filter(is_replica).count(),
    );
    report.field("maxclients", settings.connections.max_clients);
    report.field(
        "pubsub_clients",
        clients.iter().filter(is_subscribed).count(),
    );
    report.field("tracking_clients", state.tracking.client_count());
    let paused = match state.clients.pause.at(state.clock.now()) {
        None => "none",
        Some(Paused::Writes) => "write",
        Some(Paused::All) => "all",
    };
    report.field("paused_actions", paused);
    let pause_ms = state.clients.pause.remaining_ms(state.clock.now());
    report.field(
        "paused_reason",
        match pause_ms {
            1.. => "client_pause",
            _ if state.replication.failover.lock().is_some() => "failover_in_progress",
            _ if state.lifecycle.awaits_replicas.load(Ordering::Relaxed) => "shutdown_in_progress",
            _ => "none",
        },
    );
    report.field("paused_timeout_milliseconds", pause_ms);
    let bus = report.call.state.cluster.get().map(|node| &node.counts);
    report.field(
        "cluster_connections",
        bus.map_or(0, |it| it.links.load(Ordering::Relaxed)),
    );
    report.total("blocked_clients", |stats| stats.blocked_clients as u64);
    blocking_keys(report, &clients);
}

/// The keys that clients wait on, and those of them whose loss would end a wait.
fn blocking_keys(report: &mut Page, clients: &[Arc<Client>]) {
    let waiters: Vec<_> = (clients.iter())
        .filter_map(|client| client.details.lock().waiter.clone())
        .collect();
    let (mut awaited, mut needed) = (BTreeSet::new(), BTreeSet::new());
    for waiter in &waiters {
        let keys = waiter.block.keys.iter().map(|key| (key.db, &key.bytes));
        if waiter.block.needs_keys {
            needed.extend(keys.clone());
        }
        awaited.extend(keys);
    }
    let timed = waiters
        .iter()
        .filter(|waiter| waiter.block.deadline.is_some());
    report.field("clients_in_timeout_table", timed.count());
    report.field("total_blocking_keys", awaited.len());
    report.field("total_blocking_keys_on_nokey", needed.len());
}

/// What the process takes on purpose, besides the data.
pub fn overhead_bytes(state: &State) -> u64 {
    let besides_data = [
        Account::Clients,
        Account::Commands,
        Account::Scripts,
        Account::Tracking,
        Account::Garbage,
        Account::Snapshot,
        Account::Stream,
    ];
    state.stats.samples.startup_bytes() + state.memory.ledger.sum(besides_data) as u64
}

fn memory(report: &mut Page) {
    let Call {
        state, settings, ..
    } = report.call;
    let ((used, peak), resident) = (state.stats.memory(), process::resident_bytes());
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", peak);
    report.percent("used_memory_peak_perc", used, peak);
    report.field("used_memory_dataset", used);
    report.size("total_system_memory", process::system_memory_bytes());
    report.size("maxmemory", settings.maxmemory as u64);
    report.field("maxmemory_policy", settings.data.policy.show());
    let ledger = state.memory.ledger;
    ledger.audit();
    let overhead = overhead_bytes(state);
    report.field("used_memory_startup", state.stats.samples.startup_bytes());
    report.field("used_memory_overhead", overhead);
    for name in ["used_memory_lua", "used_memory_vm_total"] {
        report.size(name, ledger.sum([Account::Scripts]) as u64);
    }
    report.field(
        "mem_fragmentation_ratio",
        format_args!("{:.2}", resident as f64 / (used + overhead).max(1) as f64),
    );
    report.field(
        "mem_fragmentation_bytes",
        resident.saturating_sub(used + overhead),
    );
    report.field("mem_not_counted_for_evict", 0);
    report.field("mem_clients_normal", ledger.sum([Account::Clients]));
    let (stream_bytes, unwritten_bytes) = {
        let logs = report.call.order.journal.logs();
        let stream_bytes = logs
            .backlog
            .start()
            .map_or(0, |start| logs.backlog.offset() - start);
        (
            stream_bytes,
            logs.unwritten.as_ref().map_or(0, |it| it.waiting_bytes()),
        )
    };
    let backlog_bytes = stream_bytes.min(settings.replication.backlog_bytes as u64);
    report.field("mem_clients_slaves", stream_bytes - backlog_bytes);
    report.field("mem_replication_backlog", backlog_bytes);
    report.field("mem_total_replication_buffers", stream_bytes);
    report.field("mem_aof_buffer", unwritten_bytes);
    let bus = report.call.state.cluster.get().map(|node| &node.counts);
    report.field(
        "mem_cluster_links",
        bus.map_or(0, |it| it.buffer_bytes.load(Ordering::Relaxed)),
    );
    report.field("mem_limit", settings.memory_limit.unwrap_or(0));
    report.field("mem_ledger_total", ledger.total_bytes());
    for (account, name) in Account::ALL {
        report.field(format_args!("mem_ledger_{name}"), ledger.balance(account));
    }
    report.field("mem_allocator", "mimalloc");
    for (name, value) in state.scripts.memory_fields() {
        report.field(name, value);
    }
    report.field("lazyfree_pending_objects", state.memory.freer.pending());
}

fn persistence(report: &mut Page) {
    let state = report.call.state;
    let mut fields = state.saves.info_fields(&state.stats, state.clock.now());
    fields.extend(aof::info_fields(state, report.call.order));
    for (name, value) in fields {
        report.field(name, value);
    }
}

fn stats(report: &mut Page) {
    let state = report.call.state;
    report.field("migrate_cached_sockets", state.migrations.idle_count());
    report.total("total_connections_received", |stats| {
        stats.traffic.connections
    });
    report.total("total_commands_processed", Stats::calls);
    report.total("total_net_input_bytes", |stats| stats.traffic.bytes_in);
    report.total("total_net_output_bytes", |stats| stats.traffic.bytes_out);
    let [commands, rates @ ..] = state.stats.samples.per_second();
    report.field("instantaneous_ops_per_sec", commands);
    let names = [
        "instantaneous_input_kbps",
        "instantaneous_output_kbps",
        "instantaneous_input_repl_kbps",
        "instantaneous_output_repl_kbps",
    ];
    for (name, bytes) in names.into_iter().zip(rates) {
        report.field(name, format_args!("{:.2}", bytes as f64 / 1024.0));
    }
    let rejected = state.clients.rejected.load(Ordering::Relaxed);
    report.field("rejected_connections", rejected);
    for (name, total) in state.accounts.refusals.totals() {
        report.field(name, total);
    }
    report.total("expired_keys", |stats| stats.keyspace.expired);
    report.total("expired_fields", |stats| stats.keyspace.expired_fields);
    report.total("evicted_keys", |stats| stats.keyspace.evicted);
    report.field(
        "evicted_clients",
        state.memory.client_eviction.evicted.load(Ordering::Relaxed),
    );
    report.total("evicted_scripts", |stats| stats.traffic.evicted_scripts);
    report.total("scripts_on_all_shards", |stats| {
        stats.traffic.scripts_on_all_shards
    });
    report.field("long_running_scripts", state.scripts.running.count());
    report.total("keyspace_hits", |stats| stats.keyspace.hits);
    report.total("keyspace_misses", |stats| stats.keyspace.misses);
    report.field("pubsub_channels", state.pubsub.count(Topic::Channel));
    report.field("pubsub_patterns", state.pubsub.count(Topic::Pattern));
    report.field(
        "pubsubshard_channels",
        state.pubsub.count(Topic::ShardChannel),
    );
    for (name, total) in state.tracking.totals() {
        report.field(name, total);
    }
    report.total("total_error_replies", |stats| stats.error_replies);
    report.zeros("total_forks latest_fork_usec");
    for (name, count) in state.replication.counts.by_name() {
        report.field(name, count.load(Ordering::Relaxed));
    }
}

fn replication(report: &mut Page) {
    for (name, value) in replication::info_fields(report.call.state, report.call.order) {
        report.field(name, value);
    }
}

fn cpu(report: &mut Page) {
    let (user, system) = process::cpu_seconds();
    report.field("used_cpu_sys", format_args!("{system:.6}"));
    report.field("used_cpu_user", format_args!("{user:.6}"));
    report.field("used_cpu_sys_children", "0.000000");
    report.field("used_cpu_user_children", "0.000000");
}

fn commandstats(report: &mut Page) {
    for (row, stats) in report
        .call
        .state
        .stats
        .commands(&report.call.state.commands)
    {
        let (calls, usec, rejected, failed) = (
            stats.calls,
            stats.nanos / 1000,
            stats.rejected,
            stats.failed,
        );
        let each = usec as f64 / calls.max(1) as f64;
        let value = format!(
            "calls={calls},usec={usec},usec_per_call={each:.2},\
             rejected_calls={rejected},failed_calls={failed}"
        );
        report.field(format_args!("cmdstat_{}", row.spec.name), value);
    }
}

fn latencystats(report: &mut Page) {
    for (row, stats) in report
        .call
        .state
        .stats
        .commands(&report.call.state.commands)
    {
        if let Some(latency) = stats.latency {
            let values = [50.0, 99.0, 99.9].map(|rank| {
                format!(
                    "p{rank}={:.3}",
                    latency.value_at_percentile(rank) as f64 / 1000.0
                )
            });
            report.field(
                format_args!("latency_percentiles_usec_{}", row.spec.name),
                values.join(","),
            );
        }
    }
}

fn errorstats(report: &mut Page) {
    for (code, count) in report.call.state.stats.errors() {
        // Scripts choose their own codes.
        let code = code.replace(
            |letter: char| letter.is_control() || ":#,=".contains(letter),
            "_",
        );
        report.field(
            format_args!("errorstat_{code}"),
            format_args!("count={count}"),
        );
    }
}

fn shards(report: &mut Page) {
    let state = report.call.state;
    for id in state.router.shards() {
        let stats = state.stats.of(id);
        let (keys, traffic) = (stats.keys(), stats.traffic);
        let value = format!(
            "keys={keys},claims={},lock_waits={},messages={},wakes={},\
             gate_passes={},gate_wait_usec={},connections={}",
            stats.claims,
            traffic.lock_waits,
            traffic.messages,
            traffic.wakes,
            traffic.gate_passes,
            traffic.gate_wait.as_micros(),
            state.clients.count_on(id).load(Ordering::Relaxed)
        );
        report.field(format_args!("shard{}", id.0), value);
    }
}

fn keyspace(report: &mut Page) {
    let state = report.call.state;
    for (index, db) in state.stats.databases() {
        let mean_deadline = db
            .deadline_sum
            .checked_div(db.volatile_keys as i128)
            .unwrap_or(0);
        let mean_ttl = (mean_deadline - i128::from(state.clock.now())).max(0);
        report.field(
            format_args!("db{}", index.0),
            format_args!(
                "keys={},expires={},avg_ttl={mean_ttl},keys_with_volatile_items={}",
                db.keys, db.volatile_keys, db.timed_hashes
            ),
        );
    }
}
