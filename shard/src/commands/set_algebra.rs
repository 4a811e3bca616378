//! Intersections, unions and differences of sets.

use std::borrow::Cow;
use std::collections::HashSet;

use super::prelude::*;
use crate::Room;
use crate::store::Entry;
use crate::value::{Element, Set};

pub fn commands() -> Vec<Command> {
    vec![
        row("sinter", -2, READ, Keys::ALL, sinter)
            .syntax("key...")
            .tips(&[tips::UNORDERED])
            .about("Returns the members common to sets."),
        row("sunion", -2, READ, Keys::ALL, sunion)
            .syntax("key...")
            .tips(&[tips::UNORDERED])
            .about("Returns the members of any of several sets."),
        row("sdiff", -2, READ, Keys::ALL, sdiff)
            .syntax("key...")
            .tips(&[tips::UNORDERED])
            .about("Returns the members of a set that the others lack."),
        row("sinterstore", -3, GROW, Keys::ALL, sinterstore)
            .access(KeyAccess::Store)
            .syntax("destination:key key...")
            .about("Stores the result of SINTER."),
        row("sunionstore", -3, GROW, Keys::ALL, sunionstore)
            .access(KeyAccess::Store)
            .syntax("destination:key key...")
            .about("Stores the result of SUNION."),
        row("sdiffstore", -3, GROW, Keys::ALL, sdiffstore)
            .access(KeyAccess::Store)
            .syntax("destination:key key...")
            .about("Stores the result of SDIFF."),
        row("sintercard", -3, READ, Keys::Counted(1), sintercard)
            .syntax("numkeys:int key... [LIMIT limit:int]")
            .about("Counts the members common to sets."),
    ]
}

/// Takes at least one set, with `None` for a missing key, and gives each resulting member once.
type Operation = for<'a> fn(&[Option<&'a Set>], Room) -> Result<Vec<Element<'a>>>;

/// Reserves room for a list of these sets' members, and a table to look them up in.
fn reserve_for(sets: &[Option<&Set>], room: Room) -> Result {
    let members: usize = sets.iter().flatten().map(|set| set.len()).sum();
    room.reserve(2 * members * size_of::<Element>())
}

fn operands<'a>(view: &'a mut View, keys: Args) -> Result<Vec<Option<Cow<'a, Set>>>> {
    let room = view.room;
    let entries = view.get_all(keys);
    room.reserve_copies(&entries)?;
    entries
        .into_iter()
        .map(|entry| entry.map(Entry::typed).transpose())
        .collect()
}

fn borrowed<'a>(sets: &'a [Option<Cow<Set>>]) -> Vec<Option<&'a Set>> {
    sets.iter().map(Option::as_deref).collect()
}

fn common_members<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = Element<'a>> + use<'a> {
    let all_present: Option<Vec<&Set>> = sets.iter().copied().collect();
    let mut sets = all_present.unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn all_members<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = Element<'a>> {
    sets.iter().flatten().flat_map(|set| set.iter())
}

fn intersection<'a>(sets: &[Option<&'a Set>], room: Room) -> Result<Vec<Element<'a>>> {
    let smallest = sets.iter().min_by_key(|set| set.map(Set::len));
    reserve_for(smallest.copied().as_slice(), room)?;
    Ok(common_members(sets).collect())
}

fn union<'a>(sets: &[Option<&'a Set>], room: Room) -> Result<Vec<Element<'a>>> {
    reserve_for(sets, room)?;
    let mut seen = HashSet::new();
    Ok(all_members(sets)
        .filter(|&member| seen.insert(member))
        .collect())
}

/// Asks each other set about each member, unless gathering their members first is less work.
fn difference<'a>(sets: &[Option<&'a Set>], room: Room) -> Result<Vec<Element<'a>>> {
    let (Some(first), others) = (sets[0], &sets[1..]) else {
        return Ok(Vec::new());
    };
    reserve_for(&sets[..1], room)?;
    let total_len: usize = sets.iter().flatten().map(|set| set.len()).sum();
    if first.len().saturating_mul(others.len()) <= 2 * total_len {
        let is_kept = |member: &Element| !others.iter().flatten().any(|set| set.contains(member));
        return Ok(first.iter().filter(is_kept).collect());
    }
    reserve_for(others, room)?;
    let excluded: HashSet<_> = all_members(others).collect();
    let is_kept = |member: &Element<'a>| !excluded.contains(member);
    Ok(first.iter().filter(is_kept).collect())
}

fn list(operation: Operation, view: &mut View, keys: Args, reply: &mut Reply) -> Result {
    let room = view.room;
    let sets = operands(view, keys)?;
    let members = operation(&borrowed(&sets), room)?;
    reply.set(members.len());
    members.iter().for_each(|member| reply.bulk(member));
    Ok(())
}

fn store(operation: Operation, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (destination, event, mut rng) = (args.bytes()?, args.name(), view.rng());
    let (encodings, room) = (&view.settings.encodings, view.room);
    let sets = operands(view, args)?;
    let mut members = operation(&borrowed(&sets), room)?;
    room.reserve_members(members.iter().map(|member| &**member))?;
    // A large set gives its members in hash order, which would crowd one end of the new table.
    if members.len() > encodings.set_max_entries {
        rng.shuffle(&mut members);
    }
    let result = Set::from_members(members, encodings);
    reply.count(result.len());
    view.store(destination, result, event);
    Ok(())
}

fn sinter(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    list(intersection, view, args, reply)
}

fn sunion(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    list(union, view, args, reply)
}

fn sdiff(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    list(difference, view, args, reply)
}

fn sinterstore(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    store(intersection, view, args, reply)
}

fn sunionstore(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    store(union, view, args, reply)
}

fn sdiffstore(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    store(difference, view, args, reply)
}

fn sintercard(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key_count = args.at_least(1, Error::NotAboveZero("numkeys"))?;
    let keys = args.split_off(key_count).or(Err(Error::TooFewKeys))?;
    let limit = args.final_limit()?;
    reply.count(
        common_members(&borrowed(&operands(view, keys)?))
            .take(limit)
            .count(),
    );
    Ok(())
}
