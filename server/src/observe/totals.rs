//! The statistics of all cores together.

use std::collections::BTreeMap;

use keyloom_shard::{Census, DbIndex};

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
pub fn databases(shared: &Shared) -> impl Iterator<Item = (DbIndex, Census)> {
    let mut dbs = BTreeMap::<_, Census>::new();
    for core in &shared.cores {
        for (&index, &part) in &core.stats.lock().census {
            *dbs.entry(index).or_default() += part;
        }
    }
    dbs.into_iter().filter(|(_, db)| db.keys > 0)
}
