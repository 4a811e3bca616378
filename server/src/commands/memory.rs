//! The MEMORY subcommands that concern the whole server.

use crate::base::allocator::{self, Effort};
use crate::base::{Account, process};
use crate::engine::prelude::*;
use crate::state::Stats;

/// MEMORY DOCTOR passes over any waste smaller than this.
const NOTABLE_BYTES: u64 = 32 << 20;

pub fn commands() -> Vec<Command> {
    vec![
        row("memory|stats", 2, Flags::empty(), stats)
            .tips(&[tips::VARIES, tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY])
            .about("Describes the use of memory."),
        row("memory|doctor", 2, Flags::empty(), doctor)
            .tips(&[tips::VARIES, tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY])
            .about("Points out where memory goes other than to data."),
        row("memory|purge", 2, Flags::LOADING, purge)
            .reported_flags("loading")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Returns the allocator's unused memory to the kernel."),
        row("memory|malloc-stats", 2, Flags::LOADING, malloc_stats)
            .reported_flags("loading")
            .tips(&[tips::VARIES, tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY])
            .about("Returns the allocator's own report."),
    ]
}

fn stats(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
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

fn doctor(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let ((used, peak), ledger) = (call.state.stats.memory(), call.state.memory.ledger);
    let explained = used + super::info::overhead_bytes(call.state);
    let findings = [
        (
            peak - used,
            "have been freed since the data was at its peak. Size the machine for the peak.",
        ),
        (
            process::resident_bytes().saturating_sub(explained),
            "are resident but hold nothing. MEMORY PURGE may return some.",
        ),
        (
            ledger.sum([Account::Clients, Account::Commands]) as u64,
            "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients bounds them.",
        ),
        (
            ledger.sum([Account::Scripts]) as u64,
            "are taken by Lua. Pass values to scripts as arguments, not in their source.",
        ),
    ];
    let mut text = format!("The data takes {} MiB.\n", used >> 20);
    let notable = findings
        .map(|finding| Some(finding).filter(|(bytes, _)| *bytes > NOTABLE_BYTES.max(used / 2)));
    for (bytes, finding) in notable.iter().flatten() {
        text += &format!("{} MiB {finding}\n", bytes >> 20);
    }
    if notable.iter().all(Option::is_none) {
        text += "Nothing else takes a notable amount.\n";
    }
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}

fn purge(_: &mut Call, _: Args, reply: &mut Reply) -> Result {
    allocator::release_unused(Effort::Thorough);
    reply.ok();
    Ok(())
}

fn malloc_stats(_: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.verbatim(b"txt", &allocator::report());
    Ok(())
}
