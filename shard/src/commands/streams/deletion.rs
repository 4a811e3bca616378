//! Deleting entries by ID, with a say in what becomes of the groups' references to them.

use super::*;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("xdelex", -5, WRITE | FAST, xdelex)
            .syntax("key [KEEPREF|DELREF|ACKED] IDS numids:int id...")
            .access(KeyAccess::Delete)
            .about("Removes entries by ID, with a choice about those that groups still need."),
        on_key("xackdel", -6, WRITE | FAST, xackdel)
            .syntax("key group [KEEPREF|DELREF|ACKED] IDS numids:int id...")
            .access(KeyAccess::UpdateAndDelete)
            .about("Acknowledges entries for a group, and removes them."),
    ]
}

/// The reply for one ID.
#[derive(Clone, Copy)]
enum Fate {
    NotFound = -1,
    Deleted = 1,
    Awaited = 2,
}

fn xdelex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    delete(view, args.bytes()?, None, args, reply)
}

fn xackdel(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    delete(view, args.bytes()?, Some(args.bytes()?), args, reply)
}

fn parse_options(mut args: Args) -> Result<(References, Args)> {
    let (mut references, mut ids) = (None, None);
    while let Some(option) = args.keyword() {
        match (references_named(&option), references) {
            (named @ Some(_), None) => references = named,
            _ if *option == *b"IDS" && !args.is_done() => {
                let count = args.at_least(1, Error::IdCountNotPositive)?;
                ids = Some(args.split_off(count).map_err(|_| Error::TooFewIds)?);
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::Syntax)?))
}

/// With a group, it deletes only what it could acknowledge there.
fn delete(
    view: &mut View,
    key: &[u8],
    group: Option<&[u8]>,
    options: Args,
    reply: &mut Reply,
) -> Result {
    let stream = view.edit::<Stream>(key)?;
    let (references, ids) = parse_options(options)?;
    reply.array(ids.len());
    let has_group =
        |stream: &Edit<Stream>| group.is_none_or(|name| stream.groups().contains_key(name));
    let Some(mut stream) = stream.filter(has_group) else {
        ids.for_each(|_| reply.integer(Fate::NotFound as i64));
        return Ok(());
    };
    let ids: Vec<_> = ids.map(parse_id).collect::<Result<_>>()?;
    let [mut acknowledged_ids, mut forgotten_ids, mut deleted_ids] =
        [(); 3].map(|()| Notes::new(&stream));
    let (has_deleted, has_acknowledged) = stream.change_if("xdel", |stream| {
        let (mut has_deleted, mut has_acknowledged) = (false, false);
        for id in ids {
            let acknowledged =
                group.and_then(|name| stream.change_group(name, |group, _| group.acknowledge(id)));
            has_acknowledged |= acknowledged_ids.add_if(acknowledged == Some(true), id);
            let fate = if acknowledged == Some(false) {
                Fate::NotFound
            } else if references == References::Await && stream.is_awaited(id) {
                Fate::Awaited
            } else {
                let was_pending = references == References::Delete && stream.forget_pending(id);
                has_acknowledged |= forgotten_ids.add_if(was_pending, id);
                let existed = stream.log_mut().delete(id);
                has_deleted |= deleted_ids.add_if(existed, id);
                match existed || acknowledged.is_some() {
                    true => Fate::Deleted,
                    false => Fate::NotFound,
                }
            };
            reply.integer(fate as i64);
        }
        (has_deleted, has_acknowledged)
    });
    stream.change_if(Change::QUIET, |_| has_acknowledged && !has_deleted);
    if let Some((mut form, stream)) = stream.form() {
        if let Some(group) = group {
            form.add_ids(&[b"XACK", key, group], acknowledged_ids.iter(), &[]);
        }
        forms::forgotten(&mut form, key, stream, &forgotten_ids);
        form.add_ids(&[b"XDEL", key], deleted_ids.iter(), &[]);
    }
    Ok(())
}
