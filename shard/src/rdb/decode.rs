//! Reading one value, in any of the layouts that servers have used for its type.

use keyloom_protocol::parse_double;

use super::{Decoded, Fault, Source, Version, legacy, listpack, stream, tag, timed_hash};
use crate::Encodings;
use crate::stored::Payload;
use crate::value::stream::Element;
use crate::value::{End, Hash, Kind, List, Set, SortedSet, Value};

/// A node of a list that holds one large element rather than a listpack.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

type Unpack = fn(&[u8]) -> Decoded<Vec<Element>>;

/// How a collection's elements are laid out.
#[derive(Clone, Copy)]
enum Layout {
    /// A count, then that many items of one string each, or two.
    Strings,
    /// A count, then that many members, each with its score.
    TextScores,
    BinaryScores,
    /// One string that packs them all.
    Blob(Unpack),
    /// A count, then that many ziplists.
    Ziplists,
    /// A count, then that many nodes, each marked as plain or packed.
    Nodes,
}

fn layout(tag: u8, version: Version) -> Decoded<(Kind, Layout)> {
    let lacking = match tag {
        tag::LIST => return Ok((Kind::List, Layout::Strings)),
        tag::LIST_ZIPLIST => return Ok((Kind::List, Layout::Blob(legacy::ziplist))),
        tag::LIST_OF_ZIPLISTS => return Ok((Kind::List, Layout::Ziplists)),
        tag::LIST_OF_LISTPACKS => return Ok((Kind::List, Layout::Nodes)),
        tag::SET => return Ok((Kind::Set, Layout::Strings)),
        tag::SET_INTSET => return Ok((Kind::Set, Layout::Blob(legacy::intset))),
        tag::SET_LISTPACK => return Ok((Kind::Set, Layout::Blob(listpack::read))),
        tag::HASH => return Ok((Kind::Hash, Layout::Strings)),
        tag::HASH_ZIPMAP => return Ok((Kind::Hash, Layout::Blob(legacy::zipmap))),
        tag::HASH_ZIPLIST => return Ok((Kind::Hash, Layout::Blob(legacy::ziplist))),
        tag::HASH_LISTPACK => return Ok((Kind::Hash, Layout::Blob(listpack::read))),
        tag::ZSET_TEXT_SCORES => return Ok((Kind::SortedSet, Layout::TextScores)),
        tag::ZSET => return Ok((Kind::SortedSet, Layout::BinaryScores)),
        tag::ZSET_ZIPLIST => return Ok((Kind::SortedSet, Layout::Blob(legacy::ziplist))),
        tag::ZSET_LISTPACK => return Ok((Kind::SortedSet, Layout::Blob(listpack::read))),
        23.. if version.is_valkey() => format!("Valkey's type {tag}"),
        26.. if version.0 >= 13 => format!("Redis's type {tag}"),
        _ => return Err(Fault::Corrupt("the value's type is unknown")),
    };
    Err(Fault::Unsupported(lacking.into()))
}

/// `None` for an empty collection.
#[inline]
pub fn value<'a>(
    input: &mut impl Source<'a>,
    tag: u8,
    version: Version,
    encodings: &Encodings,
) -> Decoded<Option<Payload<'a>>> {
    let value = match tag {
        tag::STRING => return Ok(Some(Payload::Bytes(input.string()?))),
        tag::OLD_MODULE | tag::MODULE => return Err(module_value(input)?),
        tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => stream::read(input, tag)?.into(),
        _ => match timed_hash::Layout::of(tag, version) {
            Some(layout) => timed_hash::read(input, layout, encodings)?.into(),
            None => collection(input, layout(tag, version)?, encodings)?,
        },
    };
    Ok((!value.contents().is_spent()).then_some(Payload::Value(value)))
}

/// Returns the length of the longest string that [`value`] would copy from, rather than keep.
#[inline]
pub fn skip<'a>(input: &mut impl Source<'a>, tag: u8, version: Version) -> Decoded<u64> {
    let (kind, layout) = match tag {
        tag::STRING => return input.skip_string().map(|_| 0),
        tag::OLD_MODULE | tag::MODULE => return Err(module_value(input)?),
        tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => {
            return stream::skip(input, tag).map(|()| 0);
        }
        _ => match timed_hash::Layout::of(tag, version) {
            Some(layout) => return timed_hash::skip(input, layout),
            None => layout(tag, version)?,
        },
    };
    let mut longest = 0;
    for _ in 0..part_count(input, layout)? {
        if let Layout::Nodes = layout {
            input.length()?;
        }
        longest = longest.max(input.skip_string()?);
        match (kind, layout) {
            (Kind::Hash, Layout::Strings) => longest = longest.max(input.skip_string()?),
            (_, Layout::TextScores | Layout::BinaryScores) => _ = score(input, layout)?,
            _ => {}
        }
    }
    Ok(longest)
}

fn collection<'a>(
    input: &mut impl Source<'a>,
    (kind, layout): (Kind, Layout),
    encodings: &Encodings,
) -> Decoded<Value> {
    let once = |new: bool| {
        new.then_some(())
            .ok_or(Fault::Corrupt("an element occurs twice"))
    };
    match kind {
        Kind::List => {
            let mut list = List::default();
            each_item(input, layout, |[element]| {
                list.push(End::Tail, element, encodings);
                Ok(())
            })?;
            Ok(list.into())
        }
        Kind::Set => {
            let mut set = Set::default();
            each_item(input, layout, |[member]| {
                once(set.insert(member, encodings))
            })?;
            Ok(set.into())
        }
        Kind::Hash => {
            let mut hash = Hash::default();
            each_item(input, layout, |[field, value]| {
                once(hash.insert(field, value, encodings))
            })?;
            Ok(hash.into())
        }
        _ => {
            let mut set = SortedSet::default();
            let mut add = |member: &[u8], score| once(set.insert(member, score, encodings));
            if let Layout::Blob(_) = layout {
                each_item(input, layout, |[member, score]| {
                    add(member, text_score(score)?)
                })?;
            } else {
                for _ in 0..input.length()? {
                    add(&input.string()?, score(input, layout)?)?;
                }
            }
            Ok(set.into())
        }
    }
}

fn part_count<'a>(input: &mut impl Source<'a>, layout: Layout) -> Decoded<u64> {
    match layout {
        Layout::Blob(_) => Ok(1),
        _ => input.length(),
    }
}

/// Visits a collection's elements, `N` at a time.
fn each_item<'a, const N: usize>(
    input: &mut impl Source<'a>,
    layout: Layout,
    mut visit: impl FnMut([&[u8]; N]) -> Decoded,
) -> Decoded {
    for _ in 0..part_count(input, layout)? {
        let unpack: Option<Unpack> = match layout {
            Layout::Blob(unpack) => Some(unpack),
            Layout::Ziplists => Some(legacy::ziplist),
            Layout::Nodes => match input.length()? {
                PLAIN_NODE => None,
                PACKED_NODE => Some(listpack::read),
                _ => return Err(Fault::Corrupt("a list has an unknown kind of node")),
            },
            _ => None,
        };
        let Some(unpack) = unpack else {
            let mut strings = [(); N].map(|()| Default::default());
            for string in &mut strings {
                *string = input.string()?;
            }
            visit(
                strings
                    .each_ref()
                    .map(|string: &std::borrow::Cow<[u8]>| &**string),
            )?;
            continue;
        };
        let blob = input.string()?;
        let elements = unpack(&blob)?;
        let (items, []) = elements.as_chunks::<N>() else {
            return Err(Fault::Corrupt("an element lacks its partner"));
        };
        for item in items {
            let mut buffers = [itoa::Buffer::new(); N];
            let mut buffers = buffers.iter_mut();
            visit(item.map(|element| element.text(buffers.next().expect("one for each"))))?;
        }
    }
    Ok(())
}

const BAD_SCORE: Fault = Fault::Corrupt("a score is not a number");

fn score<'a>(input: &mut impl Source<'a>, layout: Layout) -> Decoded<f64> {
    if let Layout::BinaryScores = layout {
        let score = f64::from_le_bytes(input.array()?);
        return if score.is_nan() {
            Err(BAD_SCORE)
        } else {
            Ok(score)
        };
    }
    match input.byte()? {
        253 => Err(BAD_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => text_score(&input.take(len.into())?),
    }
}

fn text_score(text: &[u8]) -> Decoded<f64> {
    parse_double(text).ok_or(BAD_SCORE)
}

fn module_value<'a>(input: &mut impl Source<'a>) -> Decoded<Fault> {
    let name = module_name(input.length()?);
    Ok(Fault::Unsupported(format!("the module type {name}").into()))
}

/// A module type's id is nine letters of six bits each, then ten bits of version.
pub fn module_name(id: u64) -> String {
    let alphabet = ('A'..='Z')
        .chain('a'..='z')
        .chain('0'..='9')
        .chain(['-', '_']);
    let letter = |at| alphabet.clone().nth((id >> (58 - 6 * at)) as usize & 0x3f);
    (0..9).filter_map(letter).collect()
}
