//! COMMAND INFO and COMMAND DOCS, held against the tables of Valkey and Redis 8.

use std::collections::{BTreeMap, BTreeSet};

use keyloom_tests::{Frame, Program, Server, bulk, compare, into_items, items, text, texts};

fn field<'a>(map: &'a Frame, name: &str) -> Option<&'a Frame> {
    let Frame::Map(pairs) = map else {
        panic!("expected a map, got {map:?}");
    };
    pairs
        .iter()
        .find(|(key, _)| *key == bulk(name))
        .map(|(_, value)| value)
}

/// A command's reply to COMMAND INFO, and to COMMAND DOCS.
struct Description {
    info: Vec<Frame>,
    docs: Frame,
}

fn table(server: &Server) -> BTreeMap<String, Description> {
    let mut client = server.client().resp3();
    let describe = |name: String| {
        let info = into_items(client.call(&format!("COMMAND INFO {name}"))).remove(0);
        let docs = client.call(&format!("COMMAND DOCS {name}"));
        let docs = field(&docs, &name).unwrap().clone();
        (
            name.to_lowercase(),
            Description {
                info: into_items(info),
                docs,
            },
        )
    };
    server
        .client()
        .texts("COMMAND LIST")
        .into_iter()
        .map(describe)
        .collect()
}

/// Valkey's table, and what only Redis has.
fn references() -> BTreeMap<String, Description> {
    let mut commands = table(&Server::start(Program::Redis8, &[]));
    commands.extend(table(&Server::valkey(&[])));
    commands
}

/// Less the absent features, and DEBUG's subcommands, which the references keep out of their tables.
fn supported() -> BTreeMap<String, Description> {
    let mut commands = table(&Server::keyloom(&[]));
    commands.retain(|name, ours| {
        !name.starts_with("debug|")
            && !text(field(&ours.docs, "summary").unwrap()).starts_with("Not supported")
    });
    assert!(commands.len() > 300);
    commands
}

fn arguments(docs: &Frame) -> &[Frame] {
    field(docs, "arguments").map_or(&[], items)
}

fn tokens(docs: &Frame) -> BTreeSet<String> {
    let own = field(docs, "token").map(|token| text(token).to_uppercase());
    arguments(docs).iter().flat_map(tokens).chain(own).collect()
}

/// The manual's lists are generated from the table, so this keeps them complete.
#[test]
fn every_command_of_valkey_and_redis_is_present_or_listed_as_absent() {
    let ours = table(&Server::keyloom(&[]));
    let missing = Vec::from_iter(
        references()
            .into_keys()
            .filter(|name| !ours.contains_key(name)),
    );
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn command_counts_what_it_describes() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    assert_eq!(
        items(&client.call("COMMAND")).len() as i64,
        client.integer("COMMAND COUNT")
    );
}

#[test]
fn arity_flags_categories_tips_and_key_specifications_are_those_of_the_references() {
    let comparable = |description: &Description| {
        let mut info = description.info[..9].to_vec();
        if let Frame::Set(categories) = &mut info[6] {
            categories.sort();
        }
        if let Frame::Set(specs) = &mut info[8] {
            for spec in specs {
                if let Frame::Map(fields) = spec {
                    fields.retain(|(name, _)| *name != bulk("notes"));
                }
            }
        }
        info
    };
    let (references, mut differences) = (references(), String::new());
    for (name, ours) in supported() {
        for (ours, theirs) in comparable(&ours)
            .iter()
            .zip(&comparable(&references[&name]))
        {
            if ours != theirs {
                differences += &format!("{name}: {ours:?}, not {theirs:?}\n");
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn the_documented_arguments_have_every_option_of_the_references() {
    let lacking = ["script|debug SYNC", "script|debug YES"];
    let (ours, mut missing) = (supported(), BTreeSet::new());
    for reference in [Program::Valkey, Program::Redis8] {
        let table = table(&Server::start(reference, &[]));
        for (name, theirs) in table.iter().filter(|(name, _)| ours.contains_key(*name)) {
            // The empty key of MIGRATE is spelt in two ways.
            let theirs = tokens(&theirs.docs)
                .into_iter()
                .filter(|token| !token.is_empty());
            let ours = tokens(&ours[name].docs);
            missing.extend(
                theirs
                    .filter(|token| !ours.contains(token))
                    .map(|token| format!("{name} {token}")),
            );
        }
    }
    assert_eq!(Vec::from_iter(missing), lacking);
}

fn fewest_words(argument: &Frame) -> usize {
    if field(argument, "flags").is_some_and(|flags| texts(flags).contains(&"optional".into())) {
        return 0;
    }
    let parts = arguments(argument).iter().map(fewest_words);
    usize::from(field(argument, "token").is_some())
        + match &*text(field(argument, "type").unwrap()) {
            "pure-token" => 0,
            "block" => parts.sum(),
            "oneof" => parts.min().unwrap(),
            _ => 1,
        }
}

#[test]
fn the_documented_arguments_agree_with_the_arity() {
    // A polygon needs no centre, and KILL needs any one of its filters.
    let looser = ["client|kill", "geosearch", "geosearchstore"];
    let mut different = Vec::new();
    for (name, ours) in supported() {
        let words = name.split('|').count()
            + arguments(&ours.docs)
                .iter()
                .map(fewest_words)
                .sum::<usize>();
        let is_parent = name == "debug" || field(&ours.docs, "subcommands").is_some();
        if !is_parent
            && !matches!(ours.info[1], Frame::Integer(arity) if arity.unsigned_abs() == words as u64)
        {
            different.push(name);
        }
    }
    assert_eq!(different, looser);
}

#[test]
fn the_flags_of_a_requests_keys_depend_on_its_arguments() {
    let requests = [
        "SET k v",
        "SET k v GET",
        "MSETEX 2 a 1 b 2 NX",
        "MSETEX 3 a 1 b 2",
        "LMOVE a b LEFT LEFT",
        "BITFIELD k GET u8 0",
        "BITFIELD k SET u8 0 1",
        "SORT a STORE b",
        "RENAMENX a b",
        "DEL a b",
        "GEORADIUS a 1 1 1 m STORE b",
        "ZUNIONSTORE d 2 a b",
        "EVAL x 1 a",
        "EVAL x 0",
        "PFMERGE a b",
        "XREAD STREAMS a b 0 0",
        "COPY a b DB 1",
        "SPUBLISH a b",
        "GET",
        "NOSUCH a",
    ];
    compare(
        &requests
            .map(|request| format!("COMMAND GETKEYSANDFLAGS {request}"))
            .join("\n"),
    );
}
