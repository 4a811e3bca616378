//! A snapshot file: `header (9) | item… | end | checksum (8)`.

use std::borrow::Cow;

use crc_fast::CrcAlgorithm::Crc64Redis;

use super::{Decoded, Dialect, Fault, Output, Source, Version, decode, encode, tag};
use crate::stored::{Access, Stored, ValueRef};
use crate::value::Frozen;
use crate::{Census, DbIndex, Encodings, UnixMillis};

pub const HEADER_BYTES: usize = 9;
const MAX_NOTE_BYTES: u64 = 256;

/// Redis: a module's notes on a key. Valkey: a cluster slot that is being imported.
const DIALECT: u8 = 243;
const SLOT_SIZES: u8 = 244;
pub(super) const LIBRARY: u8 = 245;
const OLD_LIBRARY: u8 = 246;
const MODULE_STATE: u8 = 247;
const IDLE: u8 = 248;
const FREQUENCY: u8 = 249;
const NOTE: u8 = 250;
const DB_SIZES: u8 = 251;
const DEADLINE_MS: u8 = 252;
const DEADLINE_SECONDS: u8 = 253;
const SELECT: u8 = 254;
const END: u8 = 255;

impl Version {
    pub fn of_header(header: [u8; HEADER_BYTES]) -> Decoded<Self> {
        let digits = header
            .strip_prefix(b"REDIS")
            .or(header.strip_prefix(b"VALKEY"));
        let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let number = number.ok_or(Fault::Corrupt("this is not an RDB file"))?;
        Self::known(number)
            .ok_or_else(|| Fault::Unsupported(format!("RDB version {number}").into()))
    }

    pub fn header(self) -> Vec<u8> {
        match self.is_valkey() {
            true => format!("VALKEY{:03}", self.0).into(),
            false => format!("REDIS{:04}", self.0).into(),
        }
    }
}

/// A running CRC-64.
pub struct Checksum(crc_fast::Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(crc_fast::Digest::new(Crc64Redis))
    }
}

impl Checksum {
    pub(super) fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(Crc64Redis, bytes)
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The checksum of `header` and then all that was added.
    pub fn after(&self, header: &[u8]) -> u64 {
        let (sum, len) = (self.0.finalize(), self.0.get_amount());
        crc_fast::checksum_combine(Crc64Redis, Self::of(header), sum, len)
    }
}

/// Whole items, which may stand anywhere in a file.
#[derive(Debug)]
pub struct Chunk {
    pub(crate) bytes: Vec<u8>,
    /// The oldest version that holds them.
    pub(crate) version: Version,
}

impl Default for Chunk {
    fn default() -> Self {
        Self {
            bytes: Vec::new(),
            version: Version::PLAIN,
        }
    }
}

impl Chunk {
    pub fn end() -> Self {
        Self {
            bytes: vec![END],
            ..Self::default()
        }
    }

    pub fn note(&mut self, name: &str, value: &str) {
        self.bytes.push(NOTE);
        self.bytes.string(name.as_bytes());
        self.bytes.string(value.as_bytes());
    }

    pub fn library(&mut self, source: &[u8]) {
        self.version = self.version.max(Version::REDIS_7);
        self.bytes.push(LIBRARY);
        self.bytes.string(source);
    }

    /// Returns the oldest version that holds it.
    pub fn write(&self, out: &mut impl Output) -> Version {
        out.put(&self.bytes);
        self.version
    }

    /// Lets the reader size a database's tables once.
    pub fn sizes(&mut self, db: DbIndex, census: Census) {
        write_select(&mut self.bytes, db);
        self.bytes.push(DB_SIZES);
        self.bytes.length(census.keys as u64);
        self.bytes.length(census.volatile_keys as u64);
    }
}

/// The keys that follow are in `db`.
pub fn write_select(out: &mut impl Output, db: DbIndex) {
    out.put(&[SELECT]);
    out.length(db.0.into());
}

/// Returns the oldest version that holds the value.
#[inline]
pub fn write_key(
    out: &mut impl Output,
    key: &[u8],
    value: ValueRef,
    deadline: Option<UnixMillis>,
    dialect: Dialect,
) -> Version {
    let (tag, version) = encode::layout(value, dialect);
    write_key_head(out, key, tag, deadline);
    encode::value(out, value, dialect);
    version
}

/// Writes what [`write_key`] would have at the freeze.
pub fn write_frozen_key(
    out: &mut impl Output,
    key: &[u8],
    value: &Frozen,
    deadline: Option<UnixMillis>,
    dialect: Dialect,
) -> Version {
    let (tag, version) = encode::frozen_layout(value, dialect);
    write_key_head(out, key, tag, deadline);
    encode::frozen(out, value, dialect);
    version
}

#[inline]
fn write_key_head(out: &mut impl Output, key: &[u8], tag: u8, deadline: Option<UnixMillis>) {
    if let Some(deadline) = deadline {
        out.put(&[DEADLINE_MS]);
        out.put(&deadline.to_le_bytes());
    }
    out.put(&[tag]);
    out.string(key);
}

pub enum Item<'a> {
    /// Its value comes next in the input.
    Key(KeyRecord<'a>),
    Select(u64),
    /// The source of a function library.
    Library(Cow<'a, [u8]>),
    /// State that the named module kept outside any key.
    ModuleState(String),
    /// A name and a value that the writer has noted, such as `repl-id`.
    Note(Cow<'a, [u8]>, Cow<'a, [u8]>),
    /// A size or a long note, which Keyloom has no use for.
    Hint,
    /// The checksum comes next, for [`super::Reader::verify`].
    End,
}

impl<'a> Item<'a> {
    #[inline]
    pub fn read(input: &mut impl Source<'a>, version: Version) -> Decoded<Self> {
        let first = input.peek(1)?[0];
        if !matches!(
            first,
            SELECT | LIBRARY | MODULE_STATE | NOTE | DB_SIZES | SLOT_SIZES | END
        ) {
            return KeyRecord::read(input, version).map(Item::Key);
        }
        input.advance(1);
        let hint = |()| Item::Hint;
        match first {
            SELECT => input.length().map(Item::Select),
            LIBRARY => input.string().map(Item::Library),
            MODULE_STATE => skip_module_data(input).map(Item::ModuleState),
            NOTE => {
                let name = input.short_string(MAX_NOTE_BYTES)?;
                let note = name.zip(input.short_string(MAX_NOTE_BYTES)?);
                Ok(note.map_or(Item::Hint, |(name, value)| Item::Note(name, value)))
            }
            DB_SIZES => (0..2).try_for_each(|_| input.length().map(drop)).map(hint),
            SLOT_SIZES => (0..3).try_for_each(|_| input.length().map(drop)).map(hint),
            _ => Ok(Item::End),
        }
    }
}

/// Modules label each field that they write, so anyone can step over them.
fn skip_module_data<'a>(input: &mut impl Source<'a>) -> Decoded<String> {
    let name = decode::module_name(input.length()?);
    loop {
        match input.length()? {
            0 => return Ok(name),
            1 | 2 => _ = input.length()?,
            3 => input.skip(4)?,
            4 => input.skip(8)?,
            5 => _ = input.skip_string()?,
            _ => return Err(Fault::Corrupt("a module's data is damaged")),
        }
    }
}

/// All of a key's item up to its value.
pub struct KeyRecord<'a> {
    pub key: Cow<'a, [u8]>,
    pub deadline: Option<UnixMillis>,
    idle_seconds: u64,
    frequency: Option<u8>,
    tag: u8,
    version: Version,
}

impl<'a> KeyRecord<'a> {
    #[inline]
    pub fn read(input: &mut impl Source<'a>, version: Version) -> Decoded<Self> {
        let (mut deadline, mut idle_seconds, mut frequency) = (None, 0, None);
        let unsupported = |what: &str| Err(Fault::Unsupported(what.into()));
        let tag = loop {
            match input.byte()? {
                DEADLINE_MS => deadline = Some(input.signed(8)?),
                DEADLINE_SECONDS => deadline = Some(input.signed(4)? * 1000),
                IDLE => idle_seconds = input.length()?,
                FREQUENCY => frequency = Some(input.byte()?),
                OLD_LIBRARY => return unsupported("functions from Redis 7.0's release candidates"),
                DIALECT if version.is_valkey() => return unsupported("cluster slot imports"),
                DIALECT => return unsupported("modules' metadata on keys"),
                tag => break tag,
            }
        };
        Ok(Self {
            key: input.string()?,
            deadline,
            idle_seconds,
            frequency,
            tag,
            version,
        })
    }

    /// Finds the value's end, much faster than reading it would. Returns the length of the longest
    /// string that reading it would hold only to copy from.
    #[inline]
    pub fn skip_value<'s>(&self, input: &mut impl Source<'s>) -> Decoded<u64> {
        decode::skip(input, self.tag, self.version)
    }

    /// Reads the value as a load would, and drops it.
    pub fn check_value<'s>(&self, input: &mut impl Source<'s>, encodings: &Encodings) -> Decoded {
        decode::value(input, self.tag, self.version, encodings).map(drop)
    }

    /// Whether its value is a module's, and one that [`Self::skip_module_value`] can step over.
    pub fn is_of_module(&self) -> bool {
        self.tag == tag::MODULE
    }

    /// Returns the name of its type.
    pub fn skip_module_value<'s>(&self, input: &mut impl Source<'s>) -> Decoded<String> {
        skip_module_data(input)
    }

    /// `None` for an empty collection, which some old servers wrote.
    #[inline]
    pub(crate) fn read_value<'s>(
        &self,
        input: &mut impl Source<'s>,
        encodings: &Encodings,
        now: UnixMillis,
    ) -> Decoded<Option<Stored<'s>>> {
        let payload = decode::value(input, self.tag, self.version, encodings)?;
        Ok(payload.map(|payload| Stored {
            payload,
            deadline: self.deadline,
            access: Access::restored(now, self.idle_seconds, self.frequency),
        }))
    }
}
