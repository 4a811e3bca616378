//! The RDB format, for DUMP payloads and snapshot files alike. It reads what Redis and Valkey
//! write, and writes the oldest version that holds the content. No length in the input is trusted:
//! memory is taken only for bytes that are really there.
//!
//! - `source`, `output`: lengths, strings and numbers; `lzf`: compressed strings.
//! - `input`, `reader`: the two sources, one in memory and one that streams.
//! - `listpack`, `legacy`: the packed blobs that small collections come in.
//! - `decode`, `encode`: one value; `stream`: one stream; `timed_hash`: one hash with deadlines.
//! - `payload`: a value with its version and checksum, as DUMP gives it.
//! - `file`: the records of a snapshot file.

mod decode;
mod encode;
mod file;
#[cfg(test)]
mod frozen_tests;
mod input;
mod legacy;
mod listpack;
mod lzf;
mod output;
mod payload;
mod reader;
mod source;
mod stream;
#[cfg(test)]
mod tests;
mod timed_hash;

pub use crate::settings::Dialect;
pub use encode::{Dispute, dispute};
pub use file::{Checksum, Chunk, HEADER_BYTES, Item, KeyRecord, write_frozen_key};
pub(crate) use file::{write_key, write_select};
pub use input::Input;
pub use output::Output;
pub(crate) use payload::undump;
pub use payload::{dump, dump_libraries, seal, undump_libraries, unseal};
pub use reader::Reader;
pub use source::Source;

/// Why some bytes could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the data ends too early")]
    Truncated,
    #[error("{0}")]
    Corrupt(&'static str),
    #[error("Keyloom does not support {0}")]
    Unsupported(Box<str>),
    #[error("{0}")]
    Unreadable(Box<str>),
}

pub type Decoded<T = ()> = Result<T, Fault>;

/// A version of the format. Redis and Valkey share those up to 11; Valkey's own start at 80.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u16);

impl Version {
    /// The first whose files end in a checksum.
    const CHECKSUMMED: Version = Version(5);
    /// Redis 5's, which holds every type but for the counters of streams.
    pub const PLAIN: Version = Version(9);
    /// Redis 7.0's, which adds those counters and function libraries.
    pub const REDIS_7: Version = Version(10);
    /// Redis 7.2's, which adds when each of a stream's consumers was last active.
    pub const REDIS_7_2: Version = Version(11);
    /// Redis 7.4's, which adds the deadlines of a hash's fields.
    pub const REDIS_7_4: Version = Version(12);
    /// Valkey 9.0's, which adds them in another way.
    pub const VALKEY_9: Version = Version(80);

    /// The version that holds all that can be written in a dialect.
    pub fn highest_of(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Redis | Dialect::Redis7 => Self::REDIS_7_4,
            Dialect::Valkey => Self::VALKEY_9,
        }
    }

    fn known(number: u16) -> Option<Self> {
        matches!(number, 1..=14 | 80).then_some(Self(number))
    }

    fn is_valkey(self) -> bool {
        self >= Self::VALKEY_9
    }
}

/// The byte that says what a value is, and how it is laid out.
mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const OLD_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_TIMED_HASH: u8 = 22;
    // Redis's. The old two are from the release candidates of 7.4.
    pub const OLD_TIMED_HASH: u8 = 22;
    pub const OLD_TIMED_HASH_LISTPACK: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
}
