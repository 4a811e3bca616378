//! INFO and TIME.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};

use keyloom_shard::Census;

use super::prelude::*;
use crate::stats::Stats;

pub fn commands() -> Vec<Command> {
    vec![
        row("info", -1, Flags::LOADING | Flags::DANGEROUS, info)
            .about("Returns the server's state and statistics."),
        row("time", 1, Flags::FAST | Flags::LOADING, time).about("Returns the server's clock."),
    ]
}

fn time(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let micros = call.shared.clock.now_micros();
    reply.bulks(
        [micros / 1_000_000, micros % 1_000_000]
            .iter()
            .map(i64::to_string),
    );
    Ok(())
}

struct Report<'a> {
    call: &'a Call<'a>,
    text: String,
}

impl Report<'_> {
    fn field(&mut self, name: impl Display, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    fn sum(&self, of: impl Fn(&Stats) -> u64) -> u64 {
        self.call
            .shared
            .cores
            .iter()
            .map(|core| of(&core.stats.lock()))
            .sum()
    }

    fn total(&mut self, name: &str, of: impl Fn(&Stats) -> u64) {
        self.field(name, self.sum(of));
    }
}

type Section = (&'static str, fn(&mut Report));

const SECTIONS: [Section; 9] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Shards", shards),
    ("Keyspace", keyspace),
];

fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.recorder.publish(
        &mut call
            .shared
            .core(call.session.client.address.core)
            .stats
            .lock(),
    );
    let asked = |name: &str| {
        args.clone()
            .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let mut report = Report {
        call,
        text: String::new(),
    };
    for (name, write) in SECTIONS {
        let by_default = name != "Commandstats" && (args.is_done() || asked("default"));
        if by_default || asked(name) || asked("all") || asked("everything") {
            let gap = if report.text.is_empty() { "" } else { "\r\n" };
            report.text += &format!("{gap}# {name}\r\n");
            write(&mut report);
        }
    }
    reply.verbatim(b"txt", report.text.as_bytes());
    Ok(())
}

fn server(report: &mut Report) {
    let Call {
        shared, settings, ..
    } = report.call;
    report.field("redis_version", crate::REDIS_VERSION);
    report.field("keyloom_version", crate::VERSION);
    report.field("redis_mode", "standalone");
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", settings.io);
    report.field("process_id", std::process::id());
    report.field("tcp_port", settings.port);
    report.field(
        "uptime_in_seconds",
        (shared.clock.now() - shared.started_at) / 1000,
    );
}

fn clients(report: &mut Report) {
    report.field("connected_clients", report.call.shared.clients.lock().len());
    report.total("blocked_clients", |stats| stats.blocked_clients as u64);
    blocking_keys(report);
}

/// The keys that clients wait on, and those of them whose loss would end a wait.
fn blocking_keys(report: &mut Report) {
    let clients: Vec<_> = report
        .call
        .shared
        .clients
        .lock()
        .values()
        .cloned()
        .collect();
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
    report.field("total_blocking_keys", awaited.len());
    report.field("total_blocking_keys_on_nokey", needed.len());
}

fn memory(report: &mut Report) {
    for (name, value) in report.call.shared.scripting.memory_fields() {
        report.field(name, value);
    }
    report.total("used_memory", |stats| {
        stats.census.iter().map(|db| db.used_bytes as u64).sum()
    });
    report.field(
        "lazyfree_pending_objects",
        report.call.shared.freer.pending(),
    );
}

fn persistence(report: &mut Report) {
    for (name, value) in crate::snapshot::info_fields(report.call.shared) {
        report.field(name, value);
    }
}

fn stats(report: &mut Report) {
    report.field(
        "migrate_cached_sockets",
        report.call.shared.migration_links.idle_count(),
    );
    report.total("total_connections_received", |stats| {
        stats.traffic.connections
    });
    report.total("total_commands_processed", |stats| {
        stats.commands.iter().map(|command| command.calls).sum()
    });
    report.total("total_net_input_bytes", |stats| stats.traffic.bytes_in);
    report.total("total_net_output_bytes", |stats| stats.traffic.bytes_out);
    let shared = report.call.shared;
    let rejected = &shared.rejected_connections;
    report.field(
        "rejected_connections",
        rejected.load(std::sync::atomic::Ordering::Relaxed),
    );
    for (name, total) in shared.refusals.totals() {
        report.field(name, total);
    }
    report.total("expired_keys", |stats| stats.keyspace.expired);
    report.total("evicted_keys", |stats| stats.keyspace.evicted);
    report.total("evicted_scripts", |stats| stats.traffic.evicted_scripts);
    report.total("scripts_on_all_shards", |stats| {
        stats.traffic.scripts_on_all_shards
    });
    report.field(
        "long_running_scripts",
        report.call.shared.scripting.running.count(),
    );
    report.total("keyspace_hits", |stats| stats.keyspace.hits);
    report.total("keyspace_misses", |stats| stats.keyspace.misses);
}

fn commandstats(report: &mut Report) {
    for row in report.call.shared.commands.rows.iter().rev() {
        let sum = |of: fn(&crate::stats::CommandStats) -> u64| {
            report.sum(|stats| stats.commands.get(row.id).map_or(0, of))
        };
        let (calls, usec) = (sum(|c| c.calls), sum(|c| c.nanos) / 1000);
        let (rejected, failed) = (sum(|c| c.rejected), sum(|c| c.failed));
        if calls + rejected + failed > 0 {
            let each = usec as f64 / calls.max(1) as f64;
            let value = format!(
                "calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            report.field(format_args!("cmdstat_{}", row.spec.name), value);
        }
    }
}

fn errorstats(report: &mut Report) {
    let mut counts = std::collections::BTreeMap::<String, u64>::new();
    for core in &report.call.shared.cores {
        core.stats
            .lock()
            .errors
            .iter()
            .for_each(|(code, count)| *counts.entry(code.clone()).or_default() += count);
    }
    for (code, count) in counts {
        report.field(
            format_args!("errorstat_{code}"),
            format_args!("count={count}"),
        );
    }
}

fn shards(report: &mut Report) {
    for (index, core) in report.call.shared.cores.iter().enumerate() {
        let stats = core.stats.lock();
        let (keys, traffic) = (
            stats.census.iter().map(|db| db.keys).sum::<usize>(),
            stats.traffic,
        );
        let value = format!(
            "keys={keys},claims={},lock_waits={},messages={},wakes={},gate_passes={},gate_wait_usec={}",
            stats.claims,
            traffic.lock_waits,
            traffic.messages,
            traffic.wakes,
            traffic.gate_passes,
            traffic.gate_wait.as_micros()
        );
        report.field(format_args!("shard{index}"), value);
    }
}

fn keyspace(report: &mut Report) {
    let shared = report.call.shared;
    let mut dbs = Vec::new();
    for core in &shared.cores {
        let stats = core.stats.lock();
        dbs.resize(dbs.len().max(stats.census.len()), Census::default());
        dbs.iter_mut()
            .zip(&stats.census)
            .for_each(|(total, &part)| *total += part);
    }
    for (index, db) in dbs.iter().enumerate().filter(|(_, db)| db.keys > 0) {
        let mean_deadline = db
            .deadline_sum
            .checked_div(db.volatile_keys as i128)
            .unwrap_or(0);
        let mean_ttl = (mean_deadline - i128::from(shared.clock.now())).max(0);
        report.field(
            format_args!("db{index}"),
            format_args!(
                "keys={},expires={},avg_ttl={mean_ttl}",
                db.keys, db.volatile_keys
            ),
        );
    }
}
