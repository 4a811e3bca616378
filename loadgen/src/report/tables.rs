//! The tables that the terminal and the page share.

use super::{Entry, Report};
use crate::{
    node_figures::ClusterFigures,
    stats::{PERCENTILES, Spread, Tally},
    units::{count, cpu_time, latency},
};

pub struct Table {
    pub title: String,
    /// The first holds the headings.
    pub rows: Vec<Vec<String>>,
}

impl Table {
    fn new(title: String, headings: &[&str]) -> Self {
        Self {
            title,
            rows: vec![headings.iter().map(ToString::to_string).collect()],
        }
    }
}

pub fn all(report: &Report) -> Vec<Table> {
    let mut tables = Vec::new();
    for entry in report
        .entries
        .iter()
        .filter(|entry| !entry.subject.rounds.is_empty())
    {
        if !entry.subject.sweep.is_empty() {
            tables.push(sweep(entry));
        }
        tables.push(commands(report, entry));
        tables.extend(
            entry
                .run
                .cluster
                .as_ref()
                .map(|cluster| nodes(entry, cluster)),
        );
    }
    if report.entries.len() > 1 || report.entries[0].subject.rounds.len() > 1 {
        tables.push(comparison(report));
    }
    tables
}

fn commands(report: &Report, Entry { subject, run, .. }: &Entry) -> Table {
    let mut title = format!("{}, {:.1} s", subject.name, run.seconds);
    if let Some(us) = run.server_cpu_us_per_request() {
        title += &format!(", {} of server CPU a request", cpu_time(us));
    }
    let mut table = Table::new(
        title,
        &["command", "requests", "requests/s", "hits", "errors"],
    );
    table.rows[0].extend(PERCENTILES.map(|(_, heading, _)| heading.to_owned()));
    let names = report
        .workload
        .commands
        .iter()
        .map(|command| command.name.as_str());
    let row = |(name, tally): (&str, &Tally)| {
        let hits = tally
            .hit_ratio()
            .map_or("-".to_owned(), |ratio| format!("{:.1}%", 100.0 * ratio));
        let mut row = vec![
            name.to_owned(),
            count(tally.requests() as f64),
            count(run.rate_of(tally)),
            hits,
            count(tally.errors as f64),
        ];
        row.extend(PERCENTILES.map(|(.., quantile)| latency(tally.latency_us(quantile))));
        row
    };
    table.rows.extend(
        names
            .zip(&run.commands)
            .chain([("all", &run.total)])
            .map(row),
    );
    table
}

fn nodes(Entry { subject, run, .. }: &Entry, cluster: &ClusterFigures) -> Table {
    let outage = cluster.longest_outage.map_or("none".to_owned(), |outage| {
        let length = latency(Some(outage.seconds * 1e6));
        format!(
            "{length} (slot {}, from {:.1} s)",
            outage.slot, outage.start_seconds
        )
    });
    let mut table = Table::new(
        format!("Nodes of {}, longest outage: {outage}", subject.name),
        &[
            "node",
            "requests",
            "requests/s",
            "errors",
            "MOVED",
            "ASK",
            "retries",
            "lost",
            "p50",
            "p99",
            "max",
            "CPU a request",
        ],
    );
    for (name, node) in &cluster.nodes {
        let tally = &node.tally;
        let mut row = vec![
            name.clone(),
            count(tally.requests() as f64),
            count(run.rate_of(tally)),
        ];
        let events = [
            tally.errors,
            node.moved,
            node.ask,
            node.retries,
            node.lost_connections,
        ];
        row.extend(events.map(|times| count(times as f64)));
        row.extend([0.5, 0.99, 1.0].map(|quantile| latency(tally.latency_us(quantile))));
        row.push(
            node.server_cpu_us_per_request()
                .map_or("-".to_owned(), cpu_time),
        );
        table.rows.push(row);
    }
    table
}

fn sweep(Entry { subject, .. }: &Entry) -> Table {
    let best = subject.best_rate().map_or("none".to_owned(), count);
    let title = format!("{}, highest rate that held: {best}", subject.name);
    let mut table = Table::new(title, &["asked", "reached", "p99", "held"]);
    for step in &subject.sweep {
        let held = if step.held { "yes" } else { "no" };
        table.rows.push(vec![
            count(step.asked_rate),
            count(step.rate),
            latency(step.p99_us),
            held.to_owned(),
        ]);
    }
    table
}

fn comparison(report: &Report) -> Table {
    let cell = |spread: &Option<Spread>, show: fn(f64) -> String| match spread {
        Some(spread) => format!(
            "{} ({} to {})",
            show(spread.median),
            show(spread.min),
            show(spread.max)
        ),
        None => "-".to_owned(),
    };
    let ratio = |ratio| format!("{ratio:.2}");
    let title = format!(
        "Against {}: median of the rounds (lowest to highest)",
        report.entries[0].subject.name
    );
    let mut table = Table::new(
        title,
        &[
            "target",
            "requests/s",
            "rate ratio",
            "p99 ratio",
            "server CPU ratio",
        ],
    );
    for entry in &report.entries {
        table.rows.push(vec![
            entry.subject.name.clone(),
            cell(&entry.rate, count),
            cell(&entry.rate_ratio, ratio),
            cell(&entry.p99_ratio, ratio),
            cell(&entry.server_cpu_ratio, ratio),
        ]);
    }
    table
}

pub fn text(report: &Report) -> String {
    let mut text = report.caption() + "\n";
    for Table { title, rows } in all(report) {
        text += &format!("\n{title}\n");
        for row in &rows {
            for (column, cell) in row.iter().enumerate() {
                let width = rows
                    .iter()
                    .map(|row| row[column].chars().count())
                    .max()
                    .unwrap_or(0);
                text += &match column {
                    0 => format!("{cell:width$}"),
                    _ => format!("  {cell:>width$}"),
                };
            }
            text.push('\n');
        }
    }
    text
}
