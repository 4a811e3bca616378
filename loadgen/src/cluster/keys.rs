//! Which of a request's arguments decides its slot.

use anyhow::{Context, Result, bail};
use keyloom_protocol::{Frame, Token, key_slot};

use crate::{
    dataset::Chooser,
    link::Link,
    options::Options,
    source::{Encoded, Source},
    stats::printable,
    target::Target,
    workload::Workload,
};

/// How many requests of each command are checked for keys in different slots.
const SAMPLES: usize = 16;

/// Asks the server which arguments are keys, and refuses a command whose keys differ in slot. Where
/// the server names none, the first argument with `{key}` stays the command's key.
pub fn locate_keys(workload: &mut Workload, target: &Target, options: &Options) -> Result<()> {
    let mut link = Link::open(target, options)
        .with_context(|| format!("cannot connect to {}", target.name))?;
    let mut chooser = Chooser::for_each_connection(options).swap_remove(0);
    for index in 0..workload.commands.len() {
        let command = &workload.commands[index];
        let mut source = Source::endless(&mut chooser, workload);
        let mut sample = || {
            let (mut request, (_, key)) = (Encoded::default(), source.choose());
            source.write(command, key, b"0", &mut request);
            request.bytes
        };
        let places = key_places(&mut link, &sample()).with_context(|| target.name.clone())?;
        let Some((&first, others)) = places.split_first() else {
            continue;
        };
        for _ in 0..if others.is_empty() { 0 } else { SAMPLES } {
            let request = sample();
            let args = Vec::from_iter(arguments(&request));
            if let Some(&other) = others
                .iter()
                .find(|&&other| key_slot(args[other]) != key_slot(args[first]))
            {
                bail!(
                    "with --cluster, the keys of {} must be in one slot, but {} and {} are not; \
                     give them the same {{hash tag}}",
                    command.name,
                    printable(args[first]),
                    printable(args[other])
                );
            }
        }
        workload.commands[index].key_place = Some(first);
    }
    Ok(())
}

fn key_places(link: &mut Link, request: &[u8]) -> Result<Vec<usize>> {
    let mut question: Vec<&[u8]> = vec![b"COMMAND", b"GETKEYS"];
    question.extend(arguments(request));
    let Frame::Array(keys) = link.ask(&question)? else {
        return Ok(Vec::new());
    };
    let (args, mut last) = (&question[2..], 0);
    // Keys mostly come in the order of the arguments, so each search starts where the last ended.
    let place = |key: &Frame| {
        let Frame::Bulk(key) = key else { return None };
        last = (last + 1..args.len())
            .chain(1..=last)
            .find(|&place| args[place] == key)?;
        Some(last)
    };
    Ok(keys.iter().filter_map(place).collect())
}

#[inline]
fn arguments(mut request: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            let (token, len) = Token::parse(request).ok()??;
            request = &request[len..];
            if let Token::Bulk(argument) = token {
                return Some(argument);
            }
        }
    })
}

#[inline]
pub fn slot_of(request: &[u8], key_place: usize) -> u16 {
    arguments(request).nth(key_place).map_or(0, key_slot)
}
