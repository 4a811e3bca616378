//! Scripts and libraries as plain data, shared by every engine.

use std::sync::{Arc, Weak};

use keyloom_protocol::{Request, split_words};

use crate::Error;
use crate::error::lossy;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const FLAG_NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        let mut known = FLAG_NAMES.iter();
        known.find_map(|(known, flag)| (known.as_bytes() == name).then_some(*flag))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let known = FLAG_NAMES.into_iter();
        known.filter_map(move |(name, flag)| self.contains(flag).then_some(name))
    }
}

/// A script's SHA-1, in lower-case hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let raw = <sha1::Sha1 as sha1::Digest>::digest(bytes);
        let nibble = |index: usize| raw[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| {
            b"0123456789abcdef"[usize::from(nibble(index))]
        }))
    }

    /// Reads a digest that a client sent, in either case.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Names a script or library to the engines, which drop what they compiled once it is gone.
#[derive(Debug, Default)]
pub(crate) struct Identity(Arc<()>);

impl Identity {
    /// Unique for as long as any [`Self::watch`] is kept.
    pub fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    pub fn watch(&self) -> Weak<()> {
        Arc::downgrade(&self.0)
    }
}

#[derive(Debug)]
pub struct Script {
    pub digest: Digest,
    pub source: Box<[u8]>,
    /// `None` for a script without a shebang, which is checked command by command instead.
    pub flags: Option<ScriptFlags>,
    pub(crate) identity: Identity,
}

impl Script {
    /// Reads the shebang. The code is checked when an engine compiles it.
    pub fn new(source: &[u8]) -> Result<Self, Error> {
        let flags = source.starts_with(b"#!").then(|| shebang_flags(source));
        Ok(Self {
            digest: Digest::of(source),
            source: source.into(),
            flags: flags.transpose()?,
            identity: Identity::default(),
        })
    }
}

#[derive(Debug)]
pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
    pub(crate) identity: Identity,
}

#[derive(Debug)]
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}

impl Library {
    /// The name in a library's first line.
    pub fn name_in(source: &[u8]) -> Result<String, Error> {
        if !source.starts_with(b"#!") {
            return Err(Error::MissingMetadata);
        }
        let line = first_line(source).and_then(|line| split_words(line).ok());
        let line = line.ok_or(Error::MalformedMetadata)?;
        let mut name = None;
        for word in line.words().iter().skip(1) {
            match word.split_at_checked(5) {
                Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => {
                    if name.replace(value).is_some() {
                        return Err(Error::RepeatedLibraryName);
                    }
                }
                _ => return Err(Error::UnknownMetadata(lossy(word))),
            }
        }
        let name = name.ok_or(Error::MissingLibraryName)?;
        if !is_valid_name(name) {
            return Err(Error::BadName("Library"));
        }
        check_engine(&line, Error::UnknownLibraryEngine)?;
        Ok(lossy(name))
    }
}

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    !name.is_empty() && name.iter().all(allowed)
}

/// The Lua in `source`. A shebang's line break stays, so that line numbers hold.
pub(crate) fn code(source: &[u8]) -> &[u8] {
    match first_line(source) {
        Some(line) if line.starts_with(b"#!") => &source[line.len()..],
        _ => source,
    }
}

fn first_line(source: &[u8]) -> Option<&[u8]> {
    Some(&source[..source.iter().position(|&byte| byte == b'\n')?])
}

fn check_engine(shebang: &Request, unknown: fn(String) -> Error) -> Result<(), Error> {
    let engine = shebang.words().at(0).get(2..).unwrap_or_default();
    match engine.eq_ignore_ascii_case(b"lua") {
        true => Ok(()),
        false => Err(unknown(lossy(engine))),
    }
}

fn shebang_flags(source: &[u8]) -> Result<ScriptFlags, Error> {
    let line = first_line(source).ok_or(Error::UnfinishedShebang)?;
    let line = split_words(line).map_err(|_| Error::MalformedShebang)?;
    let mut flags = ScriptFlags::empty();
    for word in line.words().iter().skip(1) {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| Error::UnknownShebangOption(lossy(word)))?;
        for name in names
            .split(|&byte| byte == b',')
            .filter(|_| !names.is_empty())
        {
            flags |=
                ScriptFlags::named(name).ok_or_else(|| Error::UnknownShebangFlag(lossy(name)))?;
        }
    }
    check_engine(&line, Error::UnknownScriptEngine)?;
    Ok(flags)
}
