//! What DUMP gives and RESTORE takes: `tag | value | version (2) | checksum (8)`.

use std::borrow::Cow;

use super::file::LIBRARY;
use super::{Checksum, Dialect, Fault, Input, Output, Source, Version, decode, encode};
use crate::stored::{Payload, ValueRef};
use crate::{Encodings, Error, Result};

pub fn dump(value: ValueRef, dialect: Dialect) -> Vec<u8> {
    let (tag, version) = encode::layout(value, dialect);
    let mut payload = vec![tag];
    encode::value(&mut payload, value, dialect);
    seal(&mut payload, version);
    payload
}

/// Appends the version and the checksum.
pub fn seal(body: &mut Vec<u8>, version: Version) {
    body.extend(version.0.to_le_bytes());
    body.extend(Checksum::of(body).to_le_bytes());
}

/// What stands before a known version and a right checksum.
pub fn unseal(payload: &[u8]) -> Option<(&[u8], Version)> {
    let (summed, checksum) = payload.split_last_chunk()?;
    let (body, version) = summed.split_last_chunk()?;
    let version = Version::known(u16::from_le_bytes(*version))?;
    (Checksum::of(summed) == u64::from_le_bytes(*checksum)).then_some((body, version))
}

/// `key` is for errors.
pub fn undump<'a>(key: &[u8], payload: &'a [u8], encodings: &Encodings) -> Result<Payload<'a>> {
    let (body, version) = unseal(payload).ok_or(Error::PayloadChecksum)?;
    let mut input = Input::new(body);
    let tag = input.byte().map_err(|_| Error::BadPayload)?;
    match decode::value(&mut input, tag, version, encodings) {
        Ok(Some(value)) if input.rest().is_empty() => Ok(value),
        Err(Fault::Unsupported(what)) => Err(Error::UnsupportedPayload(key.into(), what)),
        _ => Err(Error::BadPayload),
    }
}

/// What FUNCTION DUMP gives: the libraries' sources, as a snapshot has them.
pub fn dump_libraries(sources: &[Box<[u8]>]) -> Vec<u8> {
    let mut payload = Vec::new();
    for source in sources {
        payload.push(LIBRARY);
        payload.string(source);
    }
    seal(&mut payload, Version::REDIS_7);
    payload
}

pub fn undump_libraries(payload: &[u8]) -> Result<Vec<Cow<'_, [u8]>>> {
    let (body, _) = unseal(payload).ok_or(Error::PayloadChecksum)?;
    let (mut input, mut sources) = (Input::new(body), Vec::new());
    while let Ok(tag) = input.byte() {
        let source = input.string().ok().filter(|_| tag == LIBRARY);
        sources.push(source.ok_or(Error::BadPayload)?);
    }
    Ok(sources)
}
