//! The packed blobs that came before listpacks: ziplists, zipmaps and intsets.

use super::listpack::{UNCOUNTED, check};
use super::{Decoded, Fault, Input, Source};
use crate::value::stream::Element;

const END: u8 = 0xff;
/// In a size of one byte, says that four more hold the real size.
const LONG_SIZE: u8 = 0xfe;

/// `size (4) | offset of the last element (4) | count (2) | element… | 0xff`. Each element starts
/// with the size of the one before.
pub fn ziplist(blob: &[u8]) -> Decoded<Vec<Element<'_>>> {
    let read = |mut input| {
        let size = u32::from_le_bytes(Input::array(&mut input)?);
        input.array::<4>()?;
        let count = u16::from_le_bytes(input.array()?);
        let (mut elements, mut previous_size) = (Vec::new(), 0);
        while input.rest() != [END] {
            let before = input.rest().len();
            check(short_size(&mut input)? == previous_size)?;
            elements.push(ziplist_element(&mut input)?);
            previous_size = (before - input.rest().len()) as u64;
        }
        check(size as usize == blob.len())?;
        check(count == UNCOUNTED || elements.len() == count.into()).map(|()| elements)
    };
    read(Input::new(blob)).map_err(|_| Fault::Corrupt("a ziplist is damaged"))
}

fn ziplist_element<'a>(input: &mut Input<'a>) -> Decoded<Element<'a>> {
    if input.rest().first().is_some_and(|&first| first <= 0x80) {
        let len = input.length()?;
        return input.bytes(len).map(Element::Text);
    }
    let width = match input.byte()? {
        0xfe => 1,
        0xc0 => 2,
        0xf0 => 3,
        0xd0 => 4,
        0xe0 => 8,
        small @ 0xf1..=0xfd => return Ok(Element::Integer((small - 0xf1).into())),
        _ => return Err(Fault::Truncated),
    };
    input.signed(width).map(Element::Integer)
}

/// `count (1) | (size | field | size | padding (1) | value | padding)… | 0xff`
pub fn zipmap(blob: &[u8]) -> Decoded<Vec<Element<'_>>> {
    let read = |mut input| {
        let count = Input::byte(&mut input)?;
        let mut elements = Vec::new();
        while input.rest() != [END] {
            let len = short_size(&mut input)?;
            elements.push(Element::Text(input.bytes(len)?));
            let (len, padding) = (short_size(&mut input)?, input.byte()?);
            elements.push(Element::Text(input.bytes(len)?));
            input.bytes(padding.into())?;
        }
        check(count >= LONG_SIZE || elements.len() / 2 == count.into()).map(|()| elements)
    };
    read(Input::new(blob)).map_err(|_| Fault::Corrupt("a zipmap is damaged"))
}

/// `width (4) | count (4) | integer…`
pub fn intset(blob: &[u8]) -> Decoded<Vec<Element<'_>>> {
    let read = |mut input| {
        let width = u32::from_le_bytes(Input::array(&mut input)?) as usize;
        let count = u32::from_le_bytes(input.array()?) as usize;
        check(matches!(width, 2 | 4 | 8) && input.rest().len() == width * count)?;
        (0..count)
            .map(|_| input.signed(width).map(Element::Integer))
            .collect::<Decoded<_>>()
    };
    read(Input::new(blob)).map_err(|_| Fault::Corrupt("an intset is damaged"))
}

fn short_size(input: &mut Input) -> Decoded<u64> {
    match input.byte()? {
        END => Err(Fault::Truncated),
        LONG_SIZE => Ok(u32::from_le_bytes(input.array()?).into()),
        size => Ok(size.into()),
    }
}
