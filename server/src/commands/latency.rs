//! LATENCY.

use hdrhistogram::Histogram;

use crate::engine::prelude::*;
use crate::state::{LatencyEvent, LatencyHistory};

/// The most samples in a graph, which has a line for each.
const GRAPH_LINES: usize = 40;
const GRAPH_COLUMNS: u64 = 50;

pub fn commands() -> Vec<Command> {
    vec![
        row("latency|histogram", -2, ADMIN, histogram)
            .syntax("[command...]")
            .tips(&[tips::VARIES, tips::TO_ALL_NODES, tips::SPECIAL_REPLY])
            .about("Returns how long commands have run."),
        row("latency|latest", 2, ADMIN, latest)
            .tips(&[tips::VARIES, tips::TO_ALL_NODES, tips::SPECIAL_REPLY])
            .about("Returns the last and the worst delay of each event."),
        row("latency|history", 3, ADMIN, history)
            .syntax("event")
            .tips(&[tips::VARIES, tips::TO_ALL_NODES, tips::SPECIAL_REPLY])
            .about("Returns an event's recent delays."),
        row("latency|graph", 3, ADMIN, graph)
            .syntax("event")
            .tips(&[tips::VARIES, tips::TO_ALL_NODES, tips::SPECIAL_REPLY])
            .about("Draws an event's recent delays."),
        row("latency|doctor", 2, ADMIN, doctor)
            .tips(&[tips::VARIES, tips::TO_ALL_NODES, tips::SPECIAL_REPLY])
            .about("Explains the recorded delays."),
        row("latency|reset", -2, ADMIN, reset)
            .syntax("[event...]")
            .tips(&[tips::TO_ALL_NODES, tips::SUM])
            .about("Forgets the delays of some events, or of all."),
    ]
}

fn latest(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let events = call.state.stats.latency.histories();
    reply.array(events.len());
    for (event, history) in events {
        let last = history.samples.back().copied().unwrap_or_default();
        reply.array(6);
        reply.bulk(event.name());
        reply.integer(last.unix_seconds);
        for number in [last.millis, history.max_ms, history.total_ms, history.count] {
            reply.integer(number as i64);
        }
    }
    Ok(())
}

fn history_of(call: &Call, name: &[u8]) -> Option<(LatencyEvent, LatencyHistory)> {
    let mut events = call.state.stats.latency.histories().into_iter();
    events.find(|(event, _)| event.name().as_bytes() == name)
}

fn history(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let found = history_of(call, args.bytes()?);
    let samples = found
        .map(|(_, history)| history.samples)
        .unwrap_or_default();
    reply.array(samples.len());
    for sample in samples {
        reply.array(2);
        reply.integer(sample.unix_seconds);
        reply.integer(sample.millis as i64);
    }
    Ok(())
}

fn graph(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let name = args.bytes()?;
    let (event, history) = history_of(call, name).ok_or_else(|| Error::NoSamples(name.into()))?;
    let shown = history
        .samples
        .range(history.samples.len().saturating_sub(GRAPH_LINES)..);
    let delays = shown.clone().map(|sample| sample.millis);
    let (high, low) = (delays.clone().max().unwrap_or(1), delays.min().unwrap_or(0));
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {} ms)\n",
        event.name(),
        history.max_ms
    );
    for sample in shown {
        let age = call.state.clock.now() / 1000 - sample.unix_seconds;
        let bar = "#".repeat((sample.millis * GRAPH_COLUMNS).div_ceil(high) as usize);
        text += &format!("{age:>7} s ago {:>6} ms {bar}\n", sample.millis);
    }
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}

fn advice(event: LatencyEvent) -> &'static str {
    match event {
        LatencyEvent::Command => {
            "SLOWLOG GET names slow commands. Walk large keys with the SCAN family, and keep scripts short."
        }
        LatencyEvent::FastCommand => {
            "These take little work, so either the values are very large or the threads are short of CPU. Check the CPU quota, and swapping."
        }
        LatencyEvent::ExpireCycle => "Many keys expire together. Spread their deadlines.",
        LatencyEvent::EvictionCycle => {
            "Writes keep the data at maxmemory. Raise it, or store less."
        }
        LatencyEvent::AofWrite | LatencyEvent::AofSyncAlways => {
            "The append-only file's disk is slow. Give it a disk of its own, or relax appendfsync."
        }
    }
}

fn doctor(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let events = call.state.stats.latency.histories();
    let mut text = match call.settings.latency_threshold_ms {
        0 => "The latency monitor is off. CONFIG SET latency-monitor-threshold <milliseconds> turns it on.\n".into(),
        threshold if events.is_empty() => format!("Nothing has taken {threshold} ms or more.\n"),
        _ => String::new(),
    };
    for (event, history) in events {
        text += &format!(
            "{}: {} delays, {} ms on average and {} ms at worst.\n  {}\n",
            event.name(),
            history.count,
            history.total_ms / history.count,
            history.max_ms,
            advice(event)
        );
    }
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}

fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let is_named = |event: LatencyEvent| {
        args.is_done()
            || args
                .clone()
                .any(|name| name.eq_ignore_ascii_case(event.name().as_bytes()))
    };
    reply.count(call.state.stats.latency.forget(is_named));
    Ok(())
}

fn histogram(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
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
