//! The statistics of all cores together.

use std::collections::BTreeMap;

use keyloom_shard::Census;

use crate::command_table::Row;
use crate::shared::Shared;
use crate::stats::{CommandStats, Stats};

pub fn sum(shared: &Shared, of: impl Fn(&Stats) -> u64) -> u64 {
    shared.cores.iter().map(|core| of(&core.stats.lock())).sum()
}

/// The commands that have been used, by name.
pub fn commands(shared: &Shared) -> impl Iterator<Item = (&'static Row, CommandStats)> {
    shared.commands.rows.iter().rev().filter_map(|&row| {
        let mut total = CommandStats::default();
        for core in &shared.cores {
            if let Some(part) = core.stats.lock().commands.get(row.id) {
                total.add(part);
            }
        }
        (total.calls + total.rejected + total.failed > 0).then_some((row, total))
    })
}

/// By code.
pub fn errors(shared: &Shared) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for core in &shared.cores {
        for (code, count) in &core.stats.lock().errors {
            *counts.entry(code.clone()).or_default() += count;
        }
    }
    counts
}

/// The databases that have keys, with their numbers.
pub fn databases(shared: &Shared) -> impl Iterator<Item = (usize, Census)> {
    let mut dbs = Vec::new();
    for core in &shared.cores {
        let stats = core.stats.lock();
        dbs.resize(dbs.len().max(stats.census.len()), Census::default());
        for (total, &part) in dbs.iter_mut().zip(&stats.census) {
            *total += part;
        }
    }
    dbs.into_iter().enumerate().filter(|(_, db)| db.keys > 0)
}
