//! The replies of COMMAND INFO and COMMAND DOCS.

use crate::catalog::{
    Argument, KeySpec, Row, arguments, categories, fixed_positions, flag_names, group_name,
    key_specs,
};
use crate::engine::prelude::*;

pub fn write_names(names: &[impl AsRef<[u8]>], reply: &mut Reply) {
    reply.set(names.len());
    names.iter().for_each(|name| reply.simple(name));
}

pub fn describe(row: &Row, reply: &mut Reply) {
    let (specs, mut flags) = (key_specs(row), flag_names(row));
    let (positions, is_movable) = fixed_positions(&specs);
    if is_movable {
        let at = flags.iter().position(|&flag| flag == "allow_busy");
        flags.insert(at.unwrap_or(flags.len()), "movablekeys");
    }
    reply.array(10);
    reply.bulk(row.spec.name);
    reply.integer(row.spec.arity.into());
    write_names(&flags, reply);
    positions
        .into_iter()
        .for_each(|position| reply.integer(position.into()));
    write_names(
        &Vec::from_iter(categories(row).iter().map(|name| format!("@{name}"))),
        reply,
    );
    reply.set(row.spec.tips.len());
    row.spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(specs.len());
    specs.iter().for_each(|spec| write_key_spec(spec, reply));
    match row.subcommands.len() {
        0 => reply.set(0),
        len => reply.array(len),
    }
    row.subcommands.iter().for_each(|row| describe(row, reply));
}

/// One of the two steps by which a client finds keys.
struct Step {
    kind: &'static str,
    keyword: Option<&'static str>,
    numbers: Vec<(&'static str, i8)>,
}

fn steps(place: KeyPlace) -> [Step; 2] {
    let step = |kind, numbers| Step {
        kind,
        keyword: None,
        numbers,
    };
    let index = |word| step("index", vec![("index", word)]);
    let keyword = |option, from| Step {
        keyword: Some(option),
        ..step("keyword", vec![("startfrom", from)])
    };
    let range = |last, every, limit| {
        step(
            "range",
            vec![("lastkey", last), ("keystep", every), ("limit", limit)],
        )
    };
    match place {
        KeyPlace::Range {
            first,
            last: last @ ..0,
            step,
        } => [index(first), range(last, step, 0)],
        KeyPlace::Range { first, last, step } => [index(first), range(last - first, step, 0)],
        KeyPlace::Counted { at, step: every } => [
            index(at),
            step(
                "keynum",
                vec![("keynumidx", 0), ("firstkey", 1), ("keystep", every)],
            ),
        ],
        KeyPlace::After(option, from) => [keyword(option, from), range(0, 1, 0)],
        KeyPlace::HalfAfter(option, from) => [keyword(option, from), range(-1, 1, 2)],
        KeyPlace::AllAfter(option) => [keyword(option, -2), range(-1, 1, 0)],
        KeyPlace::Unnamed | KeyPlace::Unknown => [(); 2].map(|()| step("unknown", Vec::new())),
    }
}

fn write_key_spec(spec: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("flags");
    write_names(&spec.flags, reply);
    for (name, step) in ["begin_search", "find_keys"]
        .into_iter()
        .zip(steps(spec.place))
    {
        reply.bulk(name);
        reply.map(2);
        write_text("type", step.kind, reply);
        reply.bulk("spec");
        reply.map(usize::from(step.keyword.is_some()) + step.numbers.len());
        if let Some(keyword) = step.keyword {
            write_text("keyword", keyword, reply);
        }
        for (name, number) in step.numbers {
            reply.bulk(name);
            reply.integer(number.into());
        }
    }
}

fn write_text(name: &str, text: &str, reply: &mut Reply) {
    reply.bulk(name);
    reply.bulk(text);
}

pub fn document(rows: &[&Row], reply: &mut Reply) {
    reply.map(rows.len());
    for row in rows {
        if reply.overflowed() {
            return;
        }
        let arguments = arguments(row.spec.syntax);
        reply.bulk(row.spec.name);
        reply
            .map(2 + usize::from(!arguments.is_empty()) + usize::from(!row.subcommands.is_empty()));
        write_text("summary", row.spec.summary, reply);
        write_text("group", group_name(row.group), reply);
        if !arguments.is_empty() {
            // The first key has the first specification, and the last ones have the last.
            let (keys, specs) = (
                arguments.iter().map(Argument::key_count).sum(),
                key_specs(row).len(),
            );
            let spec_of = |key: usize| {
                if key == 0 {
                    0
                } else {
                    (specs + key).saturating_sub(keys)
                }
            };
            write_arguments(&arguments, &mut (0..keys).map(spec_of), reply);
        }
        if !row.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(&row.subcommands, reply);
        }
    }
}

fn write_arguments(
    arguments: &[Argument],
    spec_indexes: &mut impl Iterator<Item = usize>,
    reply: &mut Reply,
) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let flags = [
            (argument.is_optional, "optional"),
            (argument.repeats, "multiple"),
            (argument.repeats_token, "multiple_token"),
        ];
        let flags = Vec::from_iter(flags.iter().filter(|flag| flag.0).map(|flag| flag.1));
        let spec_index = (argument.kind == "key")
            .then(|| spec_indexes.next())
            .flatten();
        let extras = [
            spec_index.is_some(),
            argument.token.is_some(),
            !flags.is_empty(),
        ];
        reply.map(3 + extras.into_iter().map(usize::from).sum::<usize>());
        write_text("name", &argument.name, reply);
        write_text("type", argument.kind, reply);
        if let Some(index) = spec_index {
            reply.bulk("key_spec_index");
            reply.count(index);
        }
        if let Some(token) = argument.token {
            write_text("token", token, reply);
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            write_names(&flags, reply);
        }
        match &argument.parts[..] {
            [] => write_text("display_text", &argument.name, reply),
            parts => write_arguments(parts, spec_indexes, reply),
        }
    }
}
