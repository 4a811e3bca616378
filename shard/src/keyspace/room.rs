//! A short request can need any amount of memory. Its handler asks first, so that a server with a
//! hard limit gives an error rather than being killed.

use keyloom_protocol::Meter;

use crate::store::Entry;
use crate::stored::ValueRef;
use crate::{Error, Result};

/// Less than this is not worth asking for.
const NOTABLE_BYTES: usize = 256 << 10;

/// About what a collection takes for each member, besides the member's bytes.
const MEMBER_BYTES: usize = 32;

/// The default is endless.
#[derive(Clone, Copy, Default)]
pub struct Room<'a>(pub Option<&'a dyn Meter>);

impl Room<'_> {
    /// For a new collection of these members.
    pub fn reserve_members<'m>(self, members: impl Iterator<Item = &'m [u8]>) -> Result {
        self.reserve(members.map(|member| member.len() + MEMBER_BYTES).sum())
    }

    /// For the copies that [`Entry::typed`] makes of these. A command can name one key many times.
    pub(crate) fn reserve_copies(self, entries: &[Option<Entry>]) -> Result {
        let copied_bytes = |entry: &Entry| match entry.value() {
            ValueRef::Flat(flat) => flat.bytes.len(),
            _ => 0,
        };
        self.reserve(entries.iter().flatten().map(copied_bytes).sum())
    }

    /// Call it before changing anything.
    #[inline]
    pub fn reserve(self, bytes: usize) -> Result {
        if bytes < NOTABLE_BYTES || self.0.is_none_or(|meter| meter.pay(bytes)) {
            Ok(())
        } else {
            Err(Error::OutOfMemory)
        }
    }
}
