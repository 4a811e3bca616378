//! Reading and changing lists by index or by element; `list_ends` pushes and pops.

use std::ops::Range;

use super::prelude::*;
use crate::settings::or_unlimited;
use crate::value::{End, List};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("llen", 2, READ | FAST, llen)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Counts a list's elements."),
        on_key("lindex", 3, READ, lindex)
            .syntax("key index:int")
            .about("Returns the element at an index."),
        on_key("lrange", 4, READ, lrange)
            .syntax("key start:int stop:int")
            .about("Returns the elements between two indexes."),
        on_key("lpos", -3, READ, lpos)
            .syntax("key element [RANK rank:int] [COUNT matches:int] [MAXLEN length:int]")
            .about("Returns the indexes at which an element stands."),
        on_key("lset", 4, GROW, lset)
            .syntax("key index:int element")
            .about("Replaces the element at an index."),
        on_key("linsert", 5, GROW, linsert)
            .syntax("key (BEFORE|AFTER) pivot element")
            .access(KeyAccess::Insert)
            .about("Adds an element before or after another."),
        on_key("lrem", 4, WRITE, lrem)
            .syntax("key count:int element")
            .access(KeyAccess::Delete)
            .about("Removes elements equal to a given one."),
        on_key("ltrim", 4, WRITE, ltrim)
            .syntax("key start:int stop:int")
            .access(KeyAccess::Delete)
            .about("Keeps only the elements between two indexes."),
    ]
}

/// A negative index counts from the tail.
pub(super) fn from_head(index: i64, len: usize) -> i64 {
    if index < 0 { index + len as i64 } else { index }
}

fn element_index(index: i64, len: usize) -> Option<usize> {
    let index = usize::try_from(from_head(index, len)).ok();
    index.filter(|&index| index < len)
}

/// The indexes or ranks from `first` to `last`, both included, among `len`.
pub(super) fn span(first: i64, last: i64, len: usize) -> Range<usize> {
    let start = from_head(first, len).clamp(0, len as i64);
    let end = from_head(last, len).saturating_add(1);
    start as usize..end.clamp(start, len as i64) as usize
}

/// The end that a count or a rank starts from, and its size.
fn directed(number: i64) -> (End, usize) {
    let from = if number < 0 { End::Tail } else { End::Head };
    (from, number.unsigned_abs() as usize)
}

fn llen(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(view.read(args.bytes()?)?.map_or(0, List::len));
    Ok(())
}

fn lindex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let Some(list) = view.read::<List>(args.bytes()?)? else {
        reply.null();
        return Ok(());
    };
    let index = element_index(args.integer()?, list.len());
    reply.bulk_or_null(index.and_then(|index| list.iter_from(index).next()));
    Ok(())
}

fn lrange(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let list = view.read(key)?;
    let span = span(first, last, list.map_or(0, List::len));
    reply.array(span.len());
    if let Some(list) = list.filter(|_| !span.is_empty()) {
        let elements = list.iter_from(span.start).take(span.len());
        elements.for_each(|element| reply.bulk(element));
    }
    Ok(())
}

fn lpos(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, wanted) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"RANK" => rank = args.integer_in(-i64::MAX..=i64::MAX)?,
            b"COUNT" => count = Some(args.at_least(0, Error::Negative("COUNT"))?),
            b"MAXLEN" => max_len = args.at_least(0, Error::Negative("MAXLEN"))?,
            _ => return Err(Error::Syntax),
        }
        if rank == 0 {
            return Err(Error::RankZero);
        }
    }
    let (from, rank) = directed(rank);
    let indexed = view
        .read::<List>(key)?
        .into_iter()
        .flat_map(|list| from.walk(0..list.len()).zip(from.walk(list.iter())));
    let mut found = indexed
        .take(or_unlimited(max_len))
        .filter_map(|(index, element)| (*element == *wanted).then_some(index))
        .skip(rank - 1);
    if let Some(count) = count {
        let start = reply.position();
        let found = found.take(or_unlimited(count));
        let len = found.inspect(|&index| reply.count(index)).count();
        reply.array_at(start, len);
    } else if let Some(index) = found.next() {
        reply.count(index);
    } else {
        reply.null();
    }
    Ok(())
}

fn lset(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let encodings = &view.settings.encodings;
    let mut list = view.edit::<List>(args.bytes()?)?.ok_or(Error::NoSuchKey)?;
    let index = element_index(args.integer()?, list.len()).ok_or(Error::IndexOutOfRange)?;
    let element = args.bytes()?;
    list.change("lset", |list| list.replace(index, element, encodings));
    reply.ok();
    Ok(())
}

fn linsert(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, encodings) = (args.bytes()?, &view.settings.encodings);
    let offset = match args.keyword().as_deref() {
        Some(b"BEFORE") => 0,
        Some(b"AFTER") => 1,
        _ => return Err(Error::Syntax),
    };
    let (pivot, element) = (args.bytes()?, args.bytes()?);
    let Some(mut list) = view.edit::<List>(key)? else {
        reply.count(0);
        return Ok(());
    };
    let Some(index) = list.iter().position(|element| *element == *pivot) else {
        reply.integer(-1);
        return Ok(());
    };
    list.change("linsert", |list| {
        list.insert(index + offset, element, encodings)
    });
    reply.count(list.len());
    Ok(())
}

fn lrem(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, encodings) = (args.bytes()?, &view.settings.encodings);
    let (from, most) = directed(args.integer_in(-i64::MAX..=i64::MAX)?);
    let (element, mut removed) = (args.bytes()?, 0);
    if let Some(mut list) = view.edit::<List>(key)? {
        removed = list.change_if("lrem", |list| {
            list.remove_equal(from, element, or_unlimited(most), encodings)
        });
    }
    reply.count(removed);
    Ok(())
}

fn ltrim(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let encodings = &view.settings.encodings;
    if let Some(mut list) = view.edit::<List>(key)? {
        let len = list.len();
        let kept = span(first, last, len);
        list.change("ltrim", |list| {
            list.discard(End::Head, kept.start, encodings);
            list.discard(End::Tail, len - kept.end, encodings);
        });
    }
    reply.ok();
    Ok(())
}
