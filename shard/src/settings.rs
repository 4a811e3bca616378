//! The settings that data commands obey.

bitflags::bitflags! {
    /// The letters of `notify-keyspace-events`.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct EventClass: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MISS = 1 << 9;
        const NEW = 1 << 10;
        const MODULE = 1 << 11;
    }
}

#[derive(Debug, Clone)]
pub struct Settings {
    pub encodings: Encodings,
    /// The longest string that APPEND, SETRANGE and their kin may build.
    pub max_string_len: usize,
    /// The most elements that SRANDMEMBER and its kin may be asked to repeat.
    pub max_random_count: usize,
    /// The keyspace events to report.
    pub notify: EventClass,
    /// Some client caches keys, and is to be told of changes.
    pub reports_invalidations: bool,
    pub policy: Policy,
    /// Whose form DUMP and snapshots give to what Redis and Valkey write differently.
    pub dialect: Dialect,
}

/// Whose form is written where Redis and Valkey differ: in the deadlines of a hash's fields, and in a
/// listpack's back-lengths. For an element of 16,383, 2,097,151 or 268,435,455 bytes Redis
/// takes one byte more than Valkey has since 9.1, and neither reads the other's. No form suits both:
/// a string that long has only one header, and each side checks the first byte that follows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Redis,
    Valkey,
    /// Redis's, less what 7.2 added to streams: for a reader that may be Redis 7.0. No setting names it.
    Redis7,
}

/// What may be evicted, by Redis's names. The LRU and LFU policies work alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
    AllKeysLru,
    AllKeysLfu,
    AllKeysRandom,
    NoEviction,
}

impl Policy {
    pub fn spares_lasting_keys(self) -> bool {
        matches!(
            self,
            Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl
        )
    }

    pub(crate) fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    #[inline]
    pub(crate) fn tracks_use(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllKeysLru) || self.is_lfu()
    }
}

/// The sizes up to which collections stay packed flat.
#[derive(Debug, Clone)]
pub struct Encodings {
    pub hash_max_entries: usize,
    pub hash_max_value: usize,
    /// Positive: elements in a node. From -1 to -5: a node of 4 KiB to 64 KiB.
    pub list_max_size: i64,
    pub set_max_intset_entries: usize,
    pub set_max_entries: usize,
    pub set_max_value: usize,
    pub zset_max_entries: usize,
    pub zset_max_value: usize,
    pub hll_sparse_max_bytes: usize,
    /// For this and the next, zero is no limit.
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
    /// The secret seed of the table that a collection gets when it outgrows these sizes.
    pub hash_seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encodings: Encodings::default(),
            max_string_len: 512 << 20,
            max_random_count: 10_000_000,
            notify: EventClass::empty(),
            reports_invalidations: false,
            policy: Policy::NoEviction,
            dialect: Dialect::Redis,
        }
    }
}

impl Default for Encodings {
    fn default() -> Self {
        Self {
            hash_max_entries: 512,
            hash_max_value: 64,
            list_max_size: -2,
            set_max_intset_entries: 512,
            set_max_entries: 128,
            set_max_value: 64,
            zset_max_entries: 128,
            zset_max_value: 64,
            hll_sparse_max_bytes: 3000,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            hash_seed: 0,
        }
    }
}

/// For the settings and arguments in which a limit of 0 is no limit.
pub(crate) fn or_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}
