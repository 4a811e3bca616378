//! The results for programs.

use serde_json::{Value, json};

use super::{Entry, Report};
use crate::{
    node_figures::ClusterFigures,
    options::Protocol,
    run::Run,
    stats::{PERCENTILES, Spread, Tally},
};

/// The first target's figures stand at the top level, so that one target needs no indexing.
pub fn render(report: &Report) -> String {
    let options = report.options;
    let mut root = totals(&report.entries[0].run);
    root["targets"] = report
        .entries
        .iter()
        .map(|entry| target(report, entry))
        .collect();
    root["warnings"] = report.warnings().into();
    root["failure"] = report
        .verdict
        .as_ref()
        .err()
        .map(|error| format!("{error:#}"))
        .into();
    root["settings"] = json!({
        "workload": report.workload_name(),
        "connections": options.connections,
        "pipeline": options.pipeline,
        "threads": options.threads.min(options.connections),
        "rate": options.rate,
        "keys": report.workload.dataset.key_count,
        "value_size": [options.value_size.start(), options.value_size.end()],
        "protocol": match options.protocol {
            Protocol::Resp => "resp",
            Protocol::Memcache => "memcache",
        },
        "resp": options.resp,
        "seed": options.seed,
    });
    if options.cluster {
        root["settings"]["cluster"] = true.into();
    }
    format!("{root:#}\n")
}

fn totals(run: &Run) -> Value {
    let mut totals = figures(run, &run.total);
    totals["server_cpu_us_per_request"] = json!(run.server_cpu_us_per_request());
    if let Some(figures) = &run.cluster {
        totals["cluster"] = cluster(run, figures);
    }
    totals
}

fn cluster(run: &Run, cluster: &ClusterFigures) -> Value {
    let nodes = cluster.nodes.iter().map(|(name, node)| {
        json!({
            "name": name,
            "requests": node.tally.requests(),
            "errors": node.tally.errors,
            "requests_per_second": run.rate_of(&node.tally),
            "latency_us": latencies(&node.tally),
            "moved": node.moved,
            "ask": node.ask,
            "retries": node.retries,
            "lost_connections": node.lost_connections,
            "server_cpu_us_per_request": node.server_cpu_us_per_request(),
        })
    });
    let outage = cluster.longest_outage;
    json!({
        "nodes": Value::from_iter(nodes),
        "longest_outage_seconds": outage.map_or(0.0, |outage| outage.seconds),
        "longest_outage_start_seconds": outage.map(|outage| outage.start_seconds),
        "longest_outage_slot": outage.map(|outage| outage.slot),
    })
}

fn latencies(tally: &Tally) -> Value {
    Value::from_iter(PERCENTILES.map(|(name, _, quantile)| (name, tally.latency_us(quantile))))
}

fn figures(run: &Run, tally: &Tally) -> Value {
    json!({
        "seconds": run.seconds,
        "requests": tally.requests(),
        "errors": tally.errors,
        "error_replies": tally.error_texts,
        "requests_per_second": run.rate_of(tally),
        "hits": tally.hits,
        "misses": tally.misses,
        "hit_ratio": tally.hit_ratio(),
        "mismatches": tally.mismatches,
        "latency_us": latencies(tally),
    })
}

fn spread(spread: &Option<Spread>) -> Value {
    match spread {
        Some(Spread { median, min, max }) => json!({"median": median, "min": min, "max": max}),
        None => Value::Null,
    }
}

fn target(report: &Report, entry: &Entry) -> Value {
    let Entry { subject, run, .. } = entry;
    let mut target = totals(run);
    target["name"] = json!(subject.name);
    target["unsent"] = json!(run.unsent);
    target["generator"] = json!({"cpu_seconds": run.cpu_seconds, "busy": run.busy});
    target["rate"] = spread(&entry.rate);
    target["rate_ratio"] = spread(&entry.rate_ratio);
    target["p99_ratio"] = spread(&entry.p99_ratio);
    target["server_cpu_ratio"] = spread(&entry.server_cpu_ratio);
    target["rounds"] = subject.rounds.iter().map(totals).collect();
    target["commands"] = report
        .workload
        .commands
        .iter()
        .zip(&run.commands)
        .map(|(command, tally)| {
            let mut row = figures(run, tally);
            row["name"] = json!(command.name);
            row
        })
        .collect();
    let points = run.timeline.iter().map(|point| {
        json!({
            "seconds": point.seconds,
            "requests_per_second": point.rate,
            "p50_us": point.p50_us,
            "p99_us": point.p99_us,
        })
    });
    target["timeline"] = points.collect();
    if report.options.sweep.is_some() {
        let steps = subject.sweep.iter().map(|step| {
            json!({
                "rate": step.asked_rate,
                "requests_per_second": step.rate,
                "p99_us": step.p99_us,
                "held": step.held,
            })
        });
        target["sweep"] =
            json!({"best_rate": subject.best_rate(), "steps": Value::from_iter(steps)});
    }
    target
}
