//! SORT and SORT_RO. A pattern names keys that cannot be known beforehand, so a request that has
//! one claims every shard, and is atomic for that reason.
//!
//! ALPHA compares bytes. Redis asks the locale, which also stops it at a zero byte.

use std::ops::Range;

use keyloom_protocol::{Words, hash_tag, key_slot, parse_double};
use memchr::{memchr, memmem};

use super::prelude::*;
use crate::Footprint;
use crate::Room;
use crate::store::Entry;
use crate::value::{Direction, Kind, List, Set, SortedSet};

/// What one result of a GET costs beyond its bytes, in counting against the limit on them all.
const RESULT_OVERHEAD_BYTES: usize = size_of::<Option<Text>>();
/// Room for what patterns fetch is reserved in steps of this much.
const RESERVATION_BYTES: usize = 1 << 20;

type Text = Box<[u8]>;

pub fn commands() -> Vec<Command> {
    let sorter = |name, flags, locate, handler| {
        row(
            name,
            -2,
            flags | Flags::DANGEROUS,
            Keys::Custom(locate),
            handler,
        )
        .unnamed_reads(option_that_reads_keys)
    };
    vec![
        sorter(
            "sort",
            GROW | Flags::MAY_STORE,
            |words, footprint| locate(Store::Allowed, words, footprint),
            |v, a, r| sort(Store::Allowed, v, a, r),
        )
        .access(KeyAccess::Copy)
        .categories(&["write", "list", "set", "sortedset", "slow", "dangerous"])
        .syntax(
            "key [BY pattern:pattern] [LIMIT offset:int count:int] [GET pattern:pattern]... \
                 [ASC|DESC] [ALPHA] [STORE destination:key]",
        )
        .places(&[KeyPlace::FIRST, KeyPlace::Unnamed, KeyPlace::Unknown])
        .about("Sorts a list or a set, by its own elements or by other keys."),
        sorter(
            "sort_ro",
            READ,
            |words, footprint| locate(Store::Refused, words, footprint),
            |v, a, r| sort(Store::Refused, v, a, r),
        )
        .categories(&["read", "list", "set", "sortedset", "slow", "dangerous"])
        .syntax(
            "key [BY pattern:pattern] [LIMIT offset:int count:int] [GET pattern:pattern]... \
                 [ASC|DESC] [ALPHA]",
        )
        .places(&[KeyPlace::FIRST, KeyPlace::Unnamed])
        .about("SORT without STORE."),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Store {
    Allowed,
    Refused,
}

fn option_that_reads_keys(words: Words) -> Option<&'static str> {
    let mut words = words.iter().skip(2);
    while let Some(word) = words.next() {
        if word.eq_ignore_ascii_case(b"store") {
            words.next();
        } else if word.eq_ignore_ascii_case(b"get") && words.next().is_some() {
            return Some("GET");
        } else if word.eq_ignore_ascii_case(b"by") && words.next()?.contains(&b'*') {
            return Some("BY");
        }
    }
    None
}

fn locate(store: Store, words: Words, footprint: &mut Footprint) {
    footprint.key(1);
    // A malformed request fails before it touches any key.
    let Ok(options) = Options::parse(store, Args::new(words, "sort", 2)) else {
        return;
    };
    if let Some(word) = options.destination_word {
        footprint.key(word);
    }
    let mut sources = options.gets.iter().chain([&options.by]);
    if sources.any(|source| matches!(source, Source::Key { .. })) {
        footprint.everything();
    }
}

/// Where BY or GET finds the value for an element.
#[derive(Debug, Clone, Copy)]
enum Source<'a> {
    Element,
    /// A pattern without a `*`.
    Nothing,
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Source<'a> {
    fn of_pattern(pattern: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', pattern) else {
            return Source::Nothing;
        };
        let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
        let arrow = memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
        Source::Key {
            prefix,
            suffix: &rest[..arrow.unwrap_or(rest.len())],
            field: arrow.map(|arrow| &rest[arrow + 2..]),
        }
    }

    fn stays_in_slot_of(&self, key: &[u8]) -> bool {
        match self {
            Source::Key { prefix, .. } => {
                hash_tag(prefix).is_some() && key_slot(prefix) == key_slot(key)
            }
            Source::Element | Source::Nothing => true,
        }
    }

    /// A key of the wrong type counts as missing.
    fn fetch(self, view: &mut View, element: &[u8]) -> Option<Text> {
        match self {
            Source::Element => Some(element.into()),
            Source::Nothing => None,
            Source::Key {
                prefix,
                suffix,
                field,
            } => {
                let key = [prefix, element, suffix].concat();
                match field {
                    None => view.string(&key).ok()?.map(Text::from),
                    Some(field) => Some(Text::from(&*view.read_hash(&key).ok()??.get(field)?)),
                }
            }
        }
    }
}

struct Options<'a> {
    by: Source<'a>,
    gets: Vec<Source<'a>>,
    direction: Direction,
    alphabetic: bool,
    offset: usize,
    limit: usize,
    destination_word: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(store: Store, mut args: Args<'a>) -> Result<Self> {
        let mut options = Self {
            by: Source::Element,
            gets: Vec::new(),
            direction: Direction::Ascending,
            alphabetic: false,
            offset: 0,
            limit: usize::MAX,
            destination_word: None,
        };
        while let Some(option) = args.keyword() {
            match &*option {
                b"ASC" => options.direction = Direction::Ascending,
                b"DESC" => options.direction = Direction::Descending,
                b"ALPHA" => options.alphabetic = true,
                b"LIMIT" if args.len() >= 2 => {
                    options.offset = args.integer()?.try_into().unwrap_or(0);
                    options.limit = args.integer()?.try_into().unwrap_or(usize::MAX);
                }
                b"STORE" if store == Store::Allowed => {
                    options.destination_word = Some(args.words().len() - args.len());
                    args.bytes()?;
                }
                // Once a BY has turned sorting off, no later one turns it on.
                b"BY" if matches!(options.by, Source::Nothing) => _ = args.bytes()?,
                b"BY" => options.by = Source::of_pattern(args.bytes()?),
                b"GET" => options.gets.push(match args.bytes()? {
                    b"#" => Source::Element,
                    pattern => Source::of_pattern(pattern),
                }),
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    /// The places that LIMIT keeps, out of `len`.
    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.limit).min(len)
    }

    /// The elements to show, in order.
    fn select(&mut self, view: &mut View, key: &[u8]) -> Result<Vec<Text>> {
        let ordered_anyway = self.destination_word.is_some() || view.in_script;
        let room = view.room;
        let Some(entry) = view.get(key) else {
            return Ok(Vec::new());
        };
        if matches!(self.by, Source::Nothing) {
            // What is stored, or seen by a script, must not depend on a set's random order.
            if entry.kind() != Kind::Set || !ordered_anyway {
                return elements(entry, self.direction, room, |len| self.window(len));
            }
            (self.by, self.alphabetic) = (Source::Element, true);
        }
        let all = elements(entry, Direction::Ascending, room, |len| 0..len)?;
        let mut allowance = Allowance::of(view);
        let mut weighed = Vec::with_capacity(all.len());
        for (place, element) in all.into_iter().enumerate() {
            let weight = match (self.by, self.alphabetic) {
                (Source::Element, true) => Weight::Number(0.0),
                (Source::Element, false) => Weight::Number(number(Some(&element), view)?),
                (by, true) => Weight::Text(allowance.charge(by.fetch(view, &element))?, place),
                (by, false) => Weight::Number(number(by.fetch(view, &element).as_deref(), view)?),
            };
            weighed.push((weight, element));
        }
        let window = self.window(weighed.len());
        let order = |a: &(Weight, Text), b: &(Weight, Text)| match (&a.0, &b.0) {
            (Weight::Text(a, a_place), Weight::Text(b, b_place)) => {
                self.direction.apply(a.cmp(b)).then(a_place.cmp(b_place))
            }
            _ => self.direction.apply(a.partial_cmp(b).expect("no NaN")),
        };
        if window.end < weighed.len() {
            weighed.select_nth_unstable_by(window.end, order);
        }
        weighed[..window.end].sort_unstable_by(order);
        Ok(weighed.drain(window).map(|(_, element)| element).collect())
    }
}

#[derive(Debug, PartialEq, PartialOrd)]
enum Weight {
    /// The elements themselves break a tie.
    Number(f64),
    /// A missing one comes first. Equal ones stay in their places.
    Text(Option<Text>, usize),
}

/// A missing weight is zero. Redis as a primary may have sorted by one that is empty, or starts with
/// spaces.
fn number(text: Option<&[u8]>, view: &View) -> Result<f64> {
    let text = match text {
        Some([]) if view.is_replaying() => None,
        Some(text) if view.is_replaying() => Some(text.trim_ascii_start()),
        text => text,
    };
    text.map_or(Some(0.0), parse_double)
        .ok_or(Error::SortWeightNotFloat)
}

/// Copies the elements at the places that `window` picks, given how many there are.
fn elements(
    entry: Entry,
    direction: Direction,
    room: Room,
    window: impl Fn(usize) -> Range<usize>,
) -> Result<Vec<Text>> {
    let window = |len: usize| {
        let each = size_of::<(Weight, Text)>() + entry.used_bytes() / len.max(1);
        room.reserve(window(len).len() * each).map(|()| window(len))
    };
    if let Ok(list) = entry.typed::<List>() {
        let places = direction.orient(window(list.len())?, list.len());
        let wanted = list.iter_from(places.start).take(places.len());
        let mut elements: Vec<_> = wanted.map(|element| Text::from(&*element)).collect();
        if direction == Direction::Descending {
            elements.reverse();
        }
        Ok(elements)
    } else if let Ok(set) = entry.typed::<Set>() {
        let places = window(set.len())?;
        let wanted = set.iter().take(places.end).skip(places.start);
        Ok(wanted.map(|member| Text::from(&*member)).collect())
    } else {
        let set = entry.typed::<SortedSet>()?;
        let wanted = set.range(window(set.len())?, direction);
        Ok(wanted.map(|(member, _)| Text::from(&*member)).collect())
    }
}

/// Patterns can name one large value any number of times, so what they fetch has a limit.
struct Allowance<'a> {
    bytes: usize,
    room: Room<'a>,
    unreserved_bytes: usize,
}

impl<'a> Allowance<'a> {
    fn of(view: &View<'a>) -> Self {
        Self {
            bytes: view.settings.max_string_len,
            room: view.room,
            unreserved_bytes: 0,
        }
    }

    fn charge(&mut self, value: Option<Text>) -> Result<Option<Text>> {
        let cost = RESULT_OVERHEAD_BYTES + value.as_ref().map_or(0, |value| value.len());
        self.bytes = self.bytes.checked_sub(cost).ok_or(Error::SortTooLarge)?;
        self.unreserved_bytes += cost;
        if self.unreserved_bytes >= RESERVATION_BYTES {
            self.room
                .reserve(std::mem::take(&mut self.unreserved_bytes))?;
        }
        Ok(value)
    }
}

fn sort(store: Store, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, words) = (args.bytes()?, args.words());
    let mut options = Options::parse(store, args)?;
    // Any server orders the elements themselves alike, but not ties among weights, nor a set unsorted.
    let is_repeatable = matches!(options.by, Source::Element) && options.gets.is_empty();
    if view.router().goes_by_slot() {
        let gets = options.gets.iter().map(|source| ("GET", source));
        let mut sources = [("BY", &options.by)].into_iter().chain(gets);
        if let Some((option, _)) = sources.find(|(_, source)| !source.stays_in_slot_of(key)) {
            return Err(Error::SortAcrossSlots(option));
        }
    }
    let mut allowance = Allowance::of(view);
    let mut results = Vec::new();
    for element in options.select(view, key)? {
        for source in &options.gets {
            results.push(allowance.charge(source.fetch(view, &element))?);
        }
        if options.gets.is_empty() {
            results.push(Some(element));
        }
    }
    if let Some(word) = options.destination_word {
        reply.count(results.len());
        let values = results.into_iter().map(Option::unwrap_or_default);
        let list = List::from_elements(values, &view.settings.encodings);
        view.store(words.at(word), list, "sortstore");
        if !is_repeatable {
            view.record_result(words.at(word));
        }
    } else {
        reply.array(results.len());
        results
            .into_iter()
            .for_each(|value| reply.bulk_or_null(value));
    }
    Ok(())
}
