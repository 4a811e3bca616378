//! SLOWLOG, LATENCY, MONITOR, MEMORY STATS, ROLE and MODULE.

use hdrhistogram::Histogram;
use keyloom_protocol::parse_integer;

use super::optional_argument;
use crate::base::process;
use crate::engine::prelude::*;
use crate::state::Stats;

pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::LOADING;
    let role_flags = Flags::NO_SCRIPT | Flags::LOADING | Flags::FAST | Flags::DANGEROUS;
    vec![
        row("slowlog|get", -2, admin, slowlog_get).about("Returns the latest slow commands."),
        row("slowlog|len", 2, admin, slowlog_len).about("Counts the slow log's entries."),
        row("slowlog|reset", 2, admin, slowlog_reset).about("Empties the slow log."),
        row("latency|histogram", -2, ADMIN, latency_histogram)
            .about("Returns how long commands have run."),
        row("latency|latest", 2, ADMIN, nothing)
            .about("Returns no events, as Redis does with its latency monitor off."),
        row("monitor", 1, ADMIN, monitor).about("Streams every command that the server receives."),
        row("memory|stats", 2, Flags::empty(), memory_stats).about("Describes the use of memory."),
        row("role", 1, role_flags, role)
            .categories(&["admin", "fast", "dangerous"])
            .about("Says that this is a primary without replicas."),
        row("module|list", 2, ADMIN, nothing).about("Lists the modules, of which there are none."),
    ]
}

fn slowlog_get(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let count = match optional_argument(&args, "SLOWLOG")?.map(parse_integer) {
        None => 10,
        Some(Some(-1)) => usize::MAX,
        Some(Some(count @ 0..)) => count as usize,
        Some(_) => return Err(Error::SlowLogCount),
    };
    let entries = call.state.stats.slowlog.newest(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.micros as i64);
        reply.bulks(entry.words.iter());
        reply.bulk(entry.peer);
        reply.bulk(entry.client_name);
    }
    Ok(())
}

fn slowlog_len(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.count(call.state.stats.slowlog.len());
    Ok(())
}

fn slowlog_reset(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.state.stats.slowlog.truncate(0);
    reply.ok();
    Ok(())
}

fn latency_histogram(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.publish_stats();
    let table = &call.state.commands;
    let mut asked = vec![args.is_done(); table.rows.len()];
    for named in args.filter_map(|name| table.by_full_name(name)) {
        named
            .subcommands
            .iter()
            .chain([&named])
            .for_each(|row| asked[row.id] = true);
    }
    let found: Vec<_> = call
        .state
        .stats
        .commands(&call.state.commands)
        .filter_map(|(row, stats)| Some((row, stats.latency.filter(|_| asked[row.id])?)))
        .collect();
    reply.map(found.len());
    for (row, latency) in found {
        reply.bulk(row.spec.name);
        reply.map(2);
        reply.bulk("calls");
        reply.integer(latency.len() as i64);
        reply.bulk("histogram_usec");
        let buckets = cumulative_buckets(&latency);
        reply.map(buckets.len());
        buckets
            .iter()
            .flatten()
            .for_each(|&number| reply.integer(number as i64));
    }
    Ok(())
}

/// Each power of two of microseconds at which the count rises, with the count up to it.
fn cumulative_buckets(latency: &Histogram<u64>) -> Vec<[u64; 2]> {
    let mut buckets: Vec<_> = (0..27)
        .map(|power| [1 << power, latency.count_between(0, 1000 << power)])
        .collect();
    buckets.dedup_by_key(|[_, count]| *count);
    buckets.retain(|&[_, count]| count > 0);
    buckets
}

fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    if call.in_transaction {
        return Err(Error::MonitorInTransaction);
    }
    // As in Redis, a second MONITOR gets no reply.
    if !std::mem::replace(&mut call.session.monitors, true) {
        call.state.clients.monitors.add(call.session.client.clone());
        reply.ok();
    }
    Ok(())
}

fn memory_stats(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let (used, peak) = call.state.stats.memory();
    let (keys, resident) = (call.state.stats.sum(Stats::keys), process::resident_bytes());
    let explained = used + super::info::overhead_bytes(call.state);
    let sizes = [
        ("peak.allocated", peak),
        ("total.allocated", used),
        ("keys.count", keys),
        ("keys.bytes-per-key", used.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", used),
        ("allocator.resident", resident),
        ("fragmentation.bytes", resident.saturating_sub(explained)),
    ];
    let ratios = [
        ("peak.percentage", 100.0 * used as f64 / peak.max(1) as f64),
        ("fragmentation", resident as f64 / explained.max(1) as f64),
    ];
    reply.map(sizes.len() + ratios.len());
    for (name, size) in sizes {
        reply.bulk(name);
        reply.integer(size as i64);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    Ok(())
}

fn role(_: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.array(3);
    reply.bulk("master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

fn nothing(_: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}
