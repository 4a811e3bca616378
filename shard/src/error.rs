//! Every error that a data command can reply with. The texts are Redis's.

use std::fmt;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// A client's word, quoted in an error: cut short, and made valid text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Quoted(Box<str>);

impl From<&[u8]> for Quoted {
    fn from(word: &[u8]) -> Self {
        Self(String::from_utf8_lossy(&word[..word.len().min(128)]).into())
    }
}

impl fmt::Display for Quoted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    // Any command.
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR value is out of range, value must between {0} and {1}")]
    OutOfRange(i64, i64),
    #[error("ERR no such key")]
    NoSuchKey,
    /// A whole error line from the server's side: a script's, or one of its own commands'.
    #[error("{0}")]
    Relayed(Box<str>),

    // Blocking.
    #[error("ERR timeout is not a float or out of range")]
    TimeoutNotFloat,
    #[error("ERR timeout is negative")]
    TimeoutNegative,
    #[error("ERR timeout is out of range")]
    TimeoutOutOfRange,

    // Keys and databases.
    #[error("ERR DB index is out of range")]
    DbOutOfRange,
    #[error("ERR invalid {0} DB index")]
    InvalidDb(&'static str),
    #[error("ERR source and destination objects are the same")]
    SameObject,
    #[error("ERR invalid cursor")]
    InvalidCursor,
    #[error("ERR unknown type name '{0}'")]
    UnknownType(Quoted),
    #[error(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
         that when switching between policies at runtime LRU and LFU data will take some time to adjust."
    )]
    FrequencyNotTracked,

    // Expiry.
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpiry(&'static str),
    #[error("ERR Unsupported option {0}")]
    UnsupportedOption(Quoted),
    #[error("ERR NX and XX, GT or LT options at the same time are not compatible")]
    ExpiryNxConflict,
    #[error("ERR GT and LT options at the same time are not compatible")]
    ExpiryGtLtConflict,

    // Strings.
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR decrement would overflow")]
    DecrementOverflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR offset is out of range")]
    OffsetOutOfRange,
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
    #[error("ERR The specified keys must contain string values")]
    LcsNeedsStrings,
    #[error("ERR If you want both the length and indexes, please just use IDX.")]
    LcsLenAndIdx,
    #[error("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")]
    LcsTooLarge,
    // Lists.

    // Hashes.

    // Sets.

    // Sorted sets.

    // SORT.

    // Geo.

    // Bitmaps.

    // HyperLogLog.

    // Streams.

    // DUMP and RESTORE.
}
