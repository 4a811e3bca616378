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
    #[error("ERR SWAPDB is not allowed in cluster mode")]
    SwapInCluster,
    #[error(
        "ERR {0} option of SORT denied in Cluster mode when keys formed by the pattern may be in \
         different slots."
    )]
    SortAcrossSlots(&'static str),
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

    // Blocking.
    #[error("ERR timeout is not a float or out of range")]
    TimeoutNotFloat,
    #[error("ERR timeout is not an integer or out of range")]
    TimeoutNotInteger,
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
    #[error("ERR invalid numkeys value or out of range")]
    InvalidKeyCount,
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
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("ERR The specified keys must contain string values")]
    LcsNeedsStrings,
    #[error("ERR If you want both the length and indexes, please just use IDX.")]
    LcsLenAndIdx,
    #[error("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")]
    LcsTooLarge,

    // Any collection.
    #[error("ERR value is out of range, must be positive")]
    NotPositive,
    #[error("ERR value is out of range")]
    CountOutOfRange,
    #[error("ERR {0} should be greater than 0")]
    NotAboveZero(&'static str),
    #[error("ERR {0} can't be negative")]
    Negative(&'static str),

    // Lists.
    #[error("ERR index out of range")]
    IndexOutOfRange,
    #[error(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
         negative to start from the end of the list"
    )]
    RankZero,

    // Hashes.
    #[error("ERR hash value is not an integer")]
    HashValueNotInteger,
    #[error("ERR hash value is not a float")]
    HashValueNotFloat,
    #[error("ERR value is NaN or Infinity")]
    AmountNotFinite,
    #[error("ERR numfields should be greater than 0 and match the provided number of fields")]
    FieldCount,

    // Sets.
    #[error("ERR Number of keys can't be greater than number of args")]
    TooFewKeys,

    // Sorted sets.
    #[error("ERR XX and NX options at the same time are not compatible")]
    ZaddNxXxConflict,
    #[error("ERR GT, LT, and/or NX options at the same time are not compatible")]
    ZaddGtLtConflict,
    #[error("ERR INCR option supports a single increment-element pair")]
    ZaddIncrementsOne,
    #[error("ERR resulting score is not a number (NaN)")]
    ScoreNotANumber,
    #[error("ERR min or max is not a float")]
    BadScoreRange,
    #[error("ERR min or max not valid string range item")]
    BadNameRange,
    #[error(
        "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
    )]
    LimitByRank,
    #[error("ERR syntax error, WITHSCORES not supported in combination with BYLEX")]
    ScoresByName,
    #[error("ERR at least 1 input key is needed for '{0}' command")]
    NoInputKeys(&'static str),
    #[error("ERR weight value is not a float")]
    WeightNotFloat,

    // SORT.
    #[error("ERR One or more scores can't be converted into double")]
    SortWeightNotFloat,
    #[error("ERR Insufficient memory, the values that SORT fetches exceed proto-max-bulk-len")]
    SortTooLarge,

    // Geo.
    #[error("ERR invalid longitude,latitude pair {0}")]
    BadPoint(Box<str>),
    #[error("ERR unsupported unit provided. please use M, KM, FT, MI")]
    UnknownUnit,
    #[error("ERR member {0} does not exist")]
    NoSuchPlace(Quoted),
    #[error("ERR need numeric {0}")]
    LengthNotNumeric(&'static str),
    #[error("ERR {0} cannot be negative")]
    NegativeLength(&'static str),
    #[error("ERR COUNT must be > 0")]
    GeoCountNotPositive,
    #[error("ERR the ANY argument requires COUNT argument")]
    AnyWithoutCount,
    #[error("ERR {0} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")]
    StoreWithDetails(&'static str),
    #[error("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {0}")]
    NoCentre(Quoted),
    #[error("ERR exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {0}")]
    NoShape(Quoted),
    #[error("ERR invalid number of vertices")]
    InvalidVertexCount,
    #[error("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")]
    TooFewVertices,

    // Bitmaps.
    #[error("ERR bit offset is not an integer or out of range")]
    BitOffset,
    #[error("ERR bit is not an integer or out of range")]
    BitValue,
    #[error("ERR The bit argument must be 1 or 0.")]
    BitArgument,
    #[error("ERR BITOP NOT must be called with a single source key.")]
    BitopNotArity,
    #[error("ERR BITOP {0} must be called with at least two source keys.")]
    BitopNeedsTwo(Quoted),
    #[error(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
         supported but i64 is."
    )]
    BitfieldType,
    #[error("ERR Invalid OVERFLOW type specified")]
    OverflowType,
    #[error("ERR BITFIELD_RO only supports the GET subcommand")]
    BitfieldReadOnly,

    // HyperLogLog.
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    NotHyperLogLog,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    CorruptHyperLogLog,
    #[error("ERR The specified key does not exist")]
    NoHyperLogLog,
    #[error("ERR HLL encoding is not sparse")]
    NotSparse,
    #[error("ERR Unknown PFDEBUG subcommand '{0}'")]
    UnknownPfdebug(Quoted),
    #[error("TESTFAILED wrong count of {0} elements")]
    SelfTestFailed(i64),

    // Streams.
    #[error("ERR Invalid stream ID specified as stream command argument")]
    InvalidStreamId,
    #[error("ERR invalid {0} ID for the interval")]
    InvalidInterval(&'static str),
    #[error("ERR The ID specified in XADD must be greater than 0-0")]
    StreamIdZero,
    #[error("ERR The ID specified in XADD is equal or smaller than the target stream top item")]
    StreamIdTooSmall,
    #[error("ERR The stream has exhausted the last possible ID, unable to add more items")]
    StreamExhausted,
    #[error("ERR Elements are too large to be stored")]
    StreamEntryTooLarge,
    #[error("ERR syntax error, MAXLEN and MINID options at the same time are not compatible")]
    TwoTrimStrategies,
    #[error("ERR syntax error, XTRIM must be called with a trimming strategy")]
    NoTrimStrategy,
    #[error("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")]
    LimitWithoutStrategy,
    #[error("ERR syntax error, LIMIT cannot be used without the special ~ option")]
    LimitWithoutTilde,
    #[error("ERR The {0} argument must be >= 0.")]
    NegativeTrimOption(&'static str),
    #[error("ERR The ID specified in XSETID is smaller than {0}")]
    SetIdBelow(&'static str),
    #[error("ERR entries_added must be positive")]
    EntriesAddedNegative,
    #[error("ERR The entries_added specified in XSETID is smaller than the target stream length")]
    EntriesAddedTooSmall,
    #[error(
        "ERR Unbalanced '{0}' list of streams: for each stream key an ID or '{1}' must be specified."
    )]
    UnbalancedStreams(&'static str, char),
    #[error("ERR The {0} option is only supported by XREADGROUP. You called XREAD instead.")]
    OnlyInXreadgroup(&'static str),
    #[error("ERR Missing GROUP option for XREADGROUP")]
    MissingGroupOption,
    #[error(
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
         <consumer> option."
    )]
    NewEntriesNeedGroup,
    #[error(
        "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of \
         this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID \
         would just return an empty result set."
    )]
    MeaninglessInGroup(char),
    #[error("ERR unknown subcommand or wrong number of arguments for '{0}'. Try {1} HELP.")]
    SubcommandSyntax(Quoted, &'static str),
    #[error(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
         use the MKSTREAM option to create an empty stream automatically."
    )]
    XgroupNeedsKey,
    #[error("ERR value for ENTRIESREAD must be positive or -1")]
    EntriesReadNegative,
    #[error("BUSYGROUP Consumer Group name already exists")]
    GroupExists,
    #[error("NOGROUP No such consumer group '{1}' for key name '{0}'")]
    NoGroup(Quoted, Quoted),
    #[error("NOGROUP No such key '{0}' or consumer group '{1}'")]
    NoKeyOrGroup(Quoted, Quoted),
    #[error("NOGROUP No such key '{0}' or consumer group '{1}' in XREADGROUP with GROUP option")]
    NoGroupToRead(Quoted, Quoted),
    #[error("ERR Invalid {0} argument for {1}")]
    InvalidClaimArgument(&'static str, &'static str),
    #[error("ERR Unrecognized XCLAIM option '{0}'")]
    UnknownClaimOption(Quoted),
    #[error("ERR COUNT must be > 0")]
    ClaimCount,
    #[error("ERR Number of IDs must be a positive integer")]
    IdCountNotPositive,
    #[error("ERR The `numids` parameter must match the number of arguments")]
    TooFewIds,

    // DUMP and RESTORE.
    #[error("BUSYKEY Target key name already exists.")]
    BusyKey,
    #[error("ERR Invalid TTL value, must be >= 0")]
    InvalidTtl,
    #[error("ERR Invalid IDLETIME value, must be >= 0")]
    InvalidIdleTime,
    #[error("ERR Invalid FREQ value, must be >= 0 and <= 255")]
    InvalidFrequency,
    #[error("ERR DUMP payload version or checksum are wrong")]
    PayloadChecksum,
    #[error("ERR Bad data format")]
    BadPayload,
    #[error("ERR cannot restore key '{0}': Keyloom does not support {1}")]
    UnsupportedPayload(Quoted, Box<str>),
}
