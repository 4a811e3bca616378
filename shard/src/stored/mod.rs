//! What a database holds, apart from how it holds it, for `store` and `rdb` to share.

mod access;
mod census;

use std::borrow::Cow;

pub use access::Access;
pub use census::Census;

use crate::UnixMillis;
use crate::value::{Flat, Value};

/// A value on its way into or out of the store.
#[derive(Debug, Clone)]
pub enum Payload<'a> {
    /// A string that has not been edited in place.
    Bytes(Cow<'a, [u8]>),
    Value(Value),
}

impl Payload<'_> {
    /// What it will own outside its cell.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Payload::Value(value) if value.flat().is_none() => value.contents().heap_bytes(),
            _ => 0,
        }
    }

    pub fn as_value(&self) -> ValueRef<'_> {
        match self {
            Payload::Bytes(bytes) => ValueRef::Bytes(bytes),
            Payload::Value(value) => ValueRef::Value(value),
        }
    }
}

impl<'a> From<&'a [u8]> for Payload<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Payload::Bytes(Cow::Borrowed(bytes))
    }
}

/// All of an entry but its key.
#[derive(Debug, Clone)]
pub struct Stored<'a> {
    pub payload: Payload<'a>,
    pub deadline: Option<UnixMillis>,
    pub access: Access,
}

#[derive(Debug, Clone, Copy)]
pub enum ValueRef<'a> {
    Bytes(&'a [u8]),
    Flat(Flat<'a>),
    Value(&'a Value),
}
