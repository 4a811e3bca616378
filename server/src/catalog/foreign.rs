//! What Redis or Valkey has, and the command table lacks. Rules written for them name these.

const COMMANDS: &str = "\
    sentinel|ckquorum \
    sentinel|config sentinel|debug sentinel|failover sentinel|flushconfig \
    sentinel|get-master-addr-by-name sentinel|get-primary-addr-by-name sentinel|help \
    sentinel|info-cache sentinel|is-master-down-by-addr sentinel|is-primary-down-by-addr \
    sentinel|master sentinel|masters sentinel|monitor sentinel|myid sentinel|pending-scripts \
    sentinel|primaries sentinel|primary sentinel|remove sentinel|replicas sentinel|reset \
    sentinel|sentinels sentinel|set sentinel|simulate-failure sentinel|slaves sflush";

/// The modules that come with Redis 8: each one's category, and how its commands start.
const MODULES: [(&str, &str); 8] = [
    ("bloom", "bf."),
    ("cms", "cms."),
    ("cuckoo", "cf."),
    ("json", "json."),
    ("search", "ft."),
    ("tdigest", "tdigest."),
    ("timeseries", "ts."),
    ("topk", "topk."),
];

/// `name` is in lower case, as in `sflush` or `sentinel|reset`.
pub fn is_foreign_command(name: &[u8]) -> bool {
    COMMANDS.split(' ').any(|known| known.as_bytes() == name)
        || (MODULES.iter()).any(|(_, prefix)| name.starts_with(prefix.as_bytes()))
}

pub fn is_foreign_category(name: &[u8]) -> bool {
    MODULES.iter().any(|(known, _)| known.as_bytes() == name)
}

pub fn has_foreign_subcommands(parent: &[u8]) -> bool {
    let mut parents = COMMANDS.split(' ').filter_map(|name| name.split_once('|'));
    parents.any(|(known, _)| known.as_bytes() == parent)
}
