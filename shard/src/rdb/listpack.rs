//! Listpacks: `size (4) | count (2) | element… | 0xff`.

use super::{Decoded, Fault, Input, Source};
use crate::value::stream::{Element, Elements};

/// The count of a blob with too many elements to count.
pub const UNCOUNTED: u16 = u16::MAX;

/// Every element, once the whole blob has been found sound.
pub fn read(blob: &[u8]) -> Decoded<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    walk(blob, |element| elements.push(element)).map(|()| elements)
}

pub fn validate(blob: &[u8]) -> Decoded {
    walk(blob, drop)
}

fn walk<'a>(blob: &'a [u8], visit: impl FnMut(Element<'a>)) -> Decoded {
    let read = |mut input| {
        let size = u32::from_le_bytes(Input::array(&mut input)?);
        let count = u16::from_le_bytes(input.array()?);
        let mut body = Elements(input.rest());
        let found = body.by_ref().map(visit).count();
        check(size as usize == blob.len() && body.0 == [0xff])?;
        check(count == UNCOUNTED || found == count.into())
    };
    read(Input::new(blob)).map_err(|_| Fault::Corrupt("a listpack is damaged"))
}

/// For the readers of blobs, which report every fault as damage to the blob.
pub fn check(sound: bool) -> Decoded {
    sound.then_some(()).ok_or(Fault::Truncated)
}
