//! Pushing to, popping from and moving between the ends of lists, with and without waiting.

use super::prelude::*;
use crate::keyspace::Edit;
use crate::store::Entry;
use crate::value::{End, List};
use crate::{Encodings, UnixMillis};

pub fn commands() -> Vec<Command> {
    const WAITS: Flags = Flags::BLOCKING;
    vec![
        on_key("lpush", -3, GROW | FAST, lpush)
            .syntax("key element...")
            .access(KeyAccess::Insert)
            .about("Adds elements to a list's head."),
        on_key("rpush", -3, GROW | FAST, rpush)
            .syntax("key element...")
            .access(KeyAccess::Insert)
            .about("Adds elements to a list's tail."),
        on_key("lpushx", -3, GROW | FAST, lpushx)
            .syntax("key element...")
            .access(KeyAccess::Insert)
            .about("Like LPUSH, if the list exists."),
        on_key("rpushx", -3, GROW | FAST, rpushx)
            .syntax("key element...")
            .access(KeyAccess::Insert)
            .about("Like RPUSH, if the list exists."),
        on_key("lpop", -2, WRITE | FAST, lpop)
            .syntax("key [count:int]")
            .access(KeyAccess::Take)
            .about("Takes elements from a list's head."),
        on_key("rpop", -2, WRITE | FAST, rpop)
            .syntax("key [count:int]")
            .access(KeyAccess::Take)
            .about("Takes elements from a list's tail."),
        row("blpop", -3, WRITE | WAITS, Keys::ALL_BUT_LAST, blpop)
            .syntax("key... timeout:float")
            .access(KeyAccess::Take)
            .about("Takes the head of the first list that has one, or waits."),
        row("brpop", -3, WRITE | WAITS, Keys::ALL_BUT_LAST, brpop)
            .syntax("key... timeout:float")
            .access(KeyAccess::Take)
            .about("Takes the tail of the first list that has one, or waits."),
        row("lmpop", -4, WRITE, Keys::Counted(1), lmpop)
            .syntax("numkeys:int key... (LEFT|RIGHT) [COUNT count:int]")
            .access(KeyAccess::Take)
            .about("Takes elements from the first list that has any."),
        row("blmpop", -5, WRITE | WAITS, Keys::Counted(2), blmpop)
            .syntax("timeout:float numkeys:int key... (LEFT|RIGHT) [COUNT count:int]")
            .access(KeyAccess::Take)
            .about("Like LMPOP, but waits for an element."),
        row("lmove", 5, GROW, Keys::FIRST_TWO, lmove)
            .access(KeyAccess::Move)
            .syntax("source:key destination:key (LEFT|RIGHT) (LEFT|RIGHT)")
            .about("Moves an element from an end of one list to an end of another."),
        row("blmove", 6, GROW | WAITS, Keys::FIRST_TWO, blmove)
            .access(KeyAccess::Move)
            .syntax("source:key destination:key (LEFT|RIGHT) (LEFT|RIGHT) timeout:float")
            .about("Like LMOVE, but waits for an element."),
        row("rpoplpush", 3, GROW, Keys::FIRST_TWO, rpoplpush)
            .access(KeyAccess::Move)
            .syntax("source:key destination:key")
            .about("An old form of LMOVE."),
        row("brpoplpush", 4, GROW | WAITS, Keys::FIRST_TWO, brpoplpush)
            .access(KeyAccess::Move)
            .syntax("source:key destination:key timeout:float")
            .about("An old form of BLMOVE."),
    ]
}

fn end(args: &mut Args) -> Result<End> {
    match args.keyword().as_deref() {
        Some(b"LEFT") => Ok(End::Head),
        Some(b"RIGHT") => Ok(End::Tail),
        _ => Err(Error::Syntax),
    }
}

fn end_name(end: End) -> &'static [u8] {
    match end {
        End::Head => b"LEFT",
        End::Tail => b"RIGHT",
    }
}

fn push_event(end: End) -> &'static str {
    match end {
        End::Head => "lpush",
        End::Tail => "rpush",
    }
}

fn pop_event(end: End) -> &'static str {
    match end {
        End::Head => "lpop",
        End::Tail => "rpop",
    }
}

/// Returns the new length.
#[inline]
fn push_all<'a>(
    mut list: Edit<List>,
    end: End,
    elements: impl IntoIterator<Item = &'a [u8]>,
    encodings: &Encodings,
) -> usize {
    list.change(push_event(end), |list| {
        for element in elements {
            list.push(end, element, encodings);
        }
        list.len()
    })
}

#[inline]
fn push(end: End, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let encodings = &view.settings.encodings;
    let list = view.edit_or_create(args.bytes()?)?;
    reply.count(push_all(list, end, args, encodings));
    Ok(())
}

fn push_if_exists(end: End, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let encodings = &view.settings.encodings;
    let list = view.edit(args.bytes()?)?;
    reply.count(list.map_or(0, |list| push_all(list, end, args, encodings)));
    Ok(())
}

fn lpush(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    push(End::Head, view, args, reply)
}

fn rpush(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    push(End::Tail, view, args, reply)
}

fn lpushx(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    push_if_exists(End::Head, view, args, reply)
}

fn rpushx(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    push_if_exists(End::Tail, view, args, reply)
}

/// What a command takes from a list.
#[derive(Clone, Copy)]
struct Pop {
    end: End,
    /// With a count the reply is an array; without, one element.
    count: Option<usize>,
}

impl Pop {
    #[inline]
    fn run(self, mut list: Edit<List>, encodings: &Encodings, reply: &mut Reply) {
        let contents = &*list;
        let popped = self.count.unwrap_or(1).min(contents.len());
        if self.count.is_some() {
            reply.array(popped);
            let elements = self.end.walk(contents.iter()).take(popped);
            elements.for_each(|element| reply.bulk(element));
        } else {
            reply.bulk_or_null(contents.peek(self.end));
        }
        if popped > 0 {
            list.change(pop_event(self.end), |list| {
                list.discard(self.end, popped, encodings)
            });
        }
    }

    /// Pops from the first of `keys` that holds a list, and returns whether any did.
    fn run_on_first(self, view: &mut View, keys: Args, reply: &mut Reply) -> Result<bool> {
        let encodings = &view.settings.encodings;
        for key in keys {
            let Some(list) = view.edit(key)? else {
                continue;
            };
            reply.array(2);
            reply.bulk(key);
            self.run(list, encodings, reply);
            if let Some(mut form) = view.form() {
                let name = match self.end {
                    End::Head => b"LPOP",
                    End::Tail => b"RPOP",
                };
                form.add_with(&[name, key], self.count.iter().map(usize::to_string), &[]);
            }
            return Ok(true);
        }
        reply.null_array();
        Ok(false)
    }

    fn run_or_wait(
        self,
        view: &mut View,
        keys: Args,
        deadline: Option<UnixMillis>,
        reply: &mut Reply,
    ) -> Result {
        if !self.run_on_first(view, keys.clone(), reply)? {
            view.block::<List>(keys, deadline);
        }
        Ok(())
    }

    /// Reads `numkeys key... LEFT|RIGHT [COUNT count]`.
    fn parse_with_keys(mut args: Args) -> Result<(Self, Args)> {
        let key_count = args.at_least(1, Error::NotAboveZero("numkeys"))?;
        let (keys, end) = (args.split_off(key_count)?, end(&mut args)?);
        let count = Some(args.final_count()?);
        Ok((Self { end, count }, keys))
    }
}

#[inline]
fn pop(end: End, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, encodings) = (args.bytes()?, &view.settings.encodings);
    let count = args.optional_count(Error::Arity(args.name()))?;
    match view.edit(key)? {
        Some(list) => Pop { end, count }.run(list, encodings, reply),
        None if count.is_some() => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

fn lpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    pop(End::Head, view, args, reply)
}

fn rpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    pop(End::Tail, view, args, reply)
}

fn pop_or_wait(end: End, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let keys = args.split_off(args.len() - 1)?;
    let deadline = args.timeout_seconds(view.now)?;
    Pop { end, count: None }.run_or_wait(view, keys, deadline, reply)
}

fn blpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    pop_or_wait(End::Head, view, args, reply)
}

fn brpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    pop_or_wait(End::Tail, view, args, reply)
}

fn lmpop(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let (pop, keys) = Pop::parse_with_keys(args)?;
    pop.run_on_first(view, keys, reply).map(drop)
}

fn blmpop(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut timeout = args.split_off(1)?;
    let (pop, keys) = Pop::parse_with_keys(args)?;
    let deadline = timeout.timeout_seconds(view.now)?;
    pop.run_or_wait(view, keys, deadline, reply)
}

struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    /// Reads the two keys of a move from tail to head.
    fn parse_keys(args: &mut Args<'a>) -> Result<Self> {
        Ok(Self {
            source: args.bytes()?,
            destination: args.bytes()?,
            from: End::Tail,
            to: End::Head,
        })
    }

    fn parse_keys_and_ends(args: &mut Args<'a>) -> Result<Self> {
        let keys = Self::parse_keys(args)?;
        let (from, to) = (end(args)?, end(args)?);
        Ok(Self { from, to, ..keys })
    }

    /// Returns whether there was an element to move. It pushes before it pops, so that a
    /// destination of the wrong type loses nothing and a list of one element keeps its deadline.
    fn run(&self, view: &mut View, reply: &mut Reply) -> Result<bool> {
        let encodings = &view.settings.encodings;
        let source = view.open(self.source);
        let list = source.entry().map(Entry::typed::<List>).transpose()?;
        let Some(element) =
            list.and_then(|list| list.peek(self.from).map(|element| element.to_vec()))
        else {
            reply.null();
            return Ok(false);
        };
        let mut destination = view.edit_or_create::<List>(self.destination)?;
        let rotates = self.source == self.destination;
        destination.change(push_event(self.to), |list| {
            // Making room first keeps a full node from becoming a chain.
            if rotates {
                list.discard(self.from, 1, encodings);
            }
            list.push(self.to, &element, encodings);
        });
        drop(destination);
        if let Some(mut source) = view.edit::<List>(self.source)? {
            source.change(pop_event(self.from), |list| {
                list.discard(self.from, usize::from(!rotates), encodings)
            });
        }
        reply.bulk(element);
        Ok(true)
    }

    fn run_or_wait(&self, view: &mut View, mut timeout: Args, reply: &mut Reply) -> Result {
        let deadline = timeout.timeout_seconds(view.now)?;
        if self.run(view, reply)? {
            let (from, to) = (end_name(self.from), end_name(self.to));
            view.record(&[b"LMOVE", self.source, self.destination, from, to]);
        } else {
            view.block::<List>([self.source], deadline);
        }
        Ok(())
    }
}

fn lmove(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let moved = Move::parse_keys_and_ends(&mut args)?.run(view, reply);
    moved.map(drop)
}

fn blmove(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    Move::parse_keys_and_ends(&mut args)?.run_or_wait(view, args, reply)
}

fn rpoplpush(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    Move::parse_keys(&mut args)?.run(view, reply).map(drop)
}

fn brpoplpush(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    Move::parse_keys(&mut args)?.run_or_wait(view, args, reply)
}
