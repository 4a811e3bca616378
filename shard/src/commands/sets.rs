//! Sets, one at a time; `set_algebra` combines them.

use super::prelude::*;
use super::sampling::Draw;
use super::scan::{ScanOptions, cursor, reply_with_page};
use crate::store::Entry;
use crate::value::Set;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("sadd", -3, GROW | FAST, sadd)
            .syntax("key member...")
            .access(KeyAccess::Insert)
            .about("Adds members to a set."),
        on_key("srem", -3, WRITE | FAST, srem)
            .syntax("key member...")
            .access(KeyAccess::Delete)
            .about("Removes members from a set."),
        on_key("spop", -2, WRITE | FAST, spop)
            .syntax("key [count:int]")
            .access(KeyAccess::Take)
            .tips(&[tips::VARIES])
            .about("Removes and returns random members."),
        row("smove", 4, WRITE | FAST, Keys::FIRST_TWO, smove)
            .access(KeyAccess::Move)
            .syntax("source:key destination:key member")
            .about("Moves a member from one set to another."),
        on_key("scard", 2, READ | FAST, scard)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Counts a set's members."),
        on_key("sismember", 3, READ | FAST, sismember)
            .access(KeyAccess::Metadata)
            .syntax("key member")
            .about("Says whether a set has a member."),
        on_key("smismember", -3, READ | FAST, smismember)
            .syntax("key member...")
            .about("Says which of several members a set has."),
        on_key("smembers", 2, READ, smembers)
            .syntax("key")
            .tips(&[tips::UNORDERED])
            .about("Returns a set's members."),
        on_key("srandmember", -2, READ, srandmember)
            .syntax("key [count:int]")
            .tips(&[tips::VARIES])
            .about("Returns random members of a set."),
        on_key("sscan", -3, READ, sscan)
            .syntax("key cursor:int [MATCH pattern:pattern] [COUNT count:int]")
            .tips(&[tips::VARIES])
            .about("Walks a set's members, a few at a call."),
    ]
}

#[inline]
fn add<'a>(
    view: &mut View,
    key: &[u8],
    members: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
) -> Result<usize> {
    let encodings = &view.settings.encodings;
    let mut set = view.edit_or_create::<Set>(key)?;
    let first = members.clone().next().unwrap_or_default();
    Ok(set.change_if("sadd", |set| {
        set.prepare_for(first, members.len(), encodings);
        members
            .filter(|member| set.insert(member, encodings))
            .count()
    }))
}

fn remove<'a>(
    view: &mut View,
    key: &[u8],
    members: impl Iterator<Item = &'a [u8]>,
) -> Result<usize> {
    let Some(mut set) = view.edit::<Set>(key)? else {
        return Ok(0);
    };
    Ok(set.change_if("srem", |set| {
        members.filter(|member| set.remove(member)).count()
    }))
}

fn sadd(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(add(view, args.bytes()?, args)?);
    Ok(())
}

fn srem(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(remove(view, args.bytes()?, args)?);
    Ok(())
}

fn smove(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (source, destination, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut holds_member = |key| {
        let key = view.open(key);
        let set = key.entry().map(Entry::typed::<Set>).transpose()?;
        Ok(set.map(|set| set.contains(member)))
    };
    let held = holds_member(source)?;
    if held.is_some() {
        holds_member(destination)?;
    }
    if held == Some(true) && source != destination {
        remove(view, source, [member].into_iter())?;
        add(view, destination, [member].into_iter())?;
    }
    reply.flag(held == Some(true));
    Ok(())
}

fn spop(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut rng) = (args.bytes()?, view.rng());
    let count = args.optional_count(Error::Syntax)?;
    let Some(mut set) = view.edit::<Set>(key)? else {
        match count {
            Some(_) => reply.set(0),
            None => reply.null(),
        }
        return Ok(());
    };
    let popped = count.unwrap_or(1).min(set.len());
    if count.is_some() {
        reply.set(popped);
    }
    let lists_members = set.is_recording() && popped < set.len();
    let (mut member, mut members) = (Vec::new(), Vec::new());
    set.change_if("spop", |set| {
        for _ in 0..popped {
            member.clear();
            member.extend_from_slice(&set.random(&mut rng).expect("a member is left"));
            set.remove(&member);
            reply.bulk(&member);
            if lists_members {
                members.push(std::mem::take(&mut member));
            }
        }
        popped
    });
    match set.form() {
        Some((mut form, _)) if lists_members => form.add_each(&[b"SREM", key], members.iter(), &[]),
        Some((mut form, _)) => form.add(&[b"DEL", key]),
        None => {}
    }
    Ok(())
}

fn scard(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(view.read(args.bytes()?)?.map_or(0, Set::len));
    Ok(())
}

fn sismember(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (set, member) = (view.read::<Set>(args.bytes()?)?, args.bytes()?);
    reply.flag(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

fn smismember(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read::<Set>(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let set = view.read(args.bytes()?)?;
    reply.set(set.map_or(0, Set::len));
    let members = set.into_iter().flat_map(Set::iter);
    members.for_each(|member| reply.bulk(member));
    Ok(())
}

fn srandmember(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut rng, settings) = (args.bytes()?, view.rng(), view.settings);
    let draw = match args.len() {
        0 => None,
        1 => Some(Draw::parse(&mut args)?),
        _ => return Err(Error::Syntax),
    };
    match (view.read::<Set>(key)?, draw) {
        (set, None) => reply.bulk_or_null(set.and_then(|set| set.random(&mut rng))),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some(draw)) => {
            reply.array(draw.len(set, settings)?);
            for member in draw.from(set, rng) {
                if reply.overflowed() {
                    break;
                }
                reply.bulk(member);
            }
        }
    }
    Ok(())
}

fn sscan(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, cursor) = (args.bytes()?, cursor(&mut args)?);
    let (mut next, mut members) = (0, Vec::new());
    if let Some(set) = view.read::<Set>(key)? {
        let options = ScanOptions::parse(args, |_, _| Err(Error::Syntax))?;
        next = set.scan(cursor, options.count, |member| {
            members.extend(options.matches(&member).then_some(member));
        });
    }
    reply_with_page(reply, next, &members);
    Ok(())
}
