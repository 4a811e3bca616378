//! Primaries and their replicas.

use std::collections::BTreeMap;

use crate::dataset::keys;
use crate::{Client, Frame, Program, Server, into_items, items, show, text, wait_until};

/// A server that sends snapshots without waiting for more replicas. Only Keyloom has shards.
pub fn node(program: Program, shards: usize, flags: &[&str]) -> Server {
    let shards = shards.to_string();
    let own: &[&str] = match program {
        Program::Keyloom => &["--shards", &shards],
        _ => &["--hz", "100"],
    };
    let common = ["--repl-diskless-sync-delay", "0"];
    Server::start(program, &[&common, own, flags].concat())
}

pub fn keyloom_node(shards: usize, flags: &[&str]) -> Server {
    node(Program::Keyloom, shards, flags)
}

/// Returns once `replica` is in sync with whatever is on `port`.
#[track_caller]
pub fn follow(replica: &Server, port: u16) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
    wait_for_link(replica, "up");
}

#[track_caller]
pub fn wait_for_link(replica: &Server, status: &str) {
    let (mut client, line) = (replica.client(), format!("master_link_status:{status}"));
    wait_until(&line, || client.text("INFO replication").contains(&line));
}

/// Returns once `replica` has all that `primary` has now.
#[track_caller]
pub fn catch_up(replica: &Server, primary: &Server) {
    let (mut replica, mut primary) = (replica.client(), primary.client());
    let (id, offset) = (
        primary.info("master_replid"),
        primary.figure("master_repl_offset"),
    );
    wait_until("the replica has caught up", || {
        replica.info("master_replid") == id && replica.figure("master_repl_offset") >= offset
    });
}

/// How many full and partial syncs it has served.
pub fn syncs(primary: &Server) -> [usize; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().figure(field))
}

/// Waits for `replica`, and then compares all that replication keeps, to the millisecond.
#[track_caller]
pub fn assert_follows(replica: &Server, primary: &Server) {
    catch_up(replica, primary);
    let (copy, original) = (exact_contents(replica), exact_contents(primary));
    for place in original.keys().chain(copy.keys()) {
        assert_eq!(copy.get(place), original.get(place), "{place:?}");
    }
}

fn exact_contents(server: &Server) -> BTreeMap<(u16, String), String> {
    let (mut client, mut contents) = (server.client(), BTreeMap::new());
    for db in 0..16 {
        client.ok(&format!("SELECT {db}"));
        for key in keys(&mut client) {
            let name = key.escape_ascii().to_string();
            contents.insert((db, name), describe(&mut client, &key));
        }
    }
    contents
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let mut ask = |before: &str, after: &[&[u8]]| {
        let words = before.split(' ').map(str::as_bytes).chain([key]);
        client.call_args(&Vec::from_iter(words.chain(after.iter().copied())))
    };
    let (kind, deadline) = (text(&ask("TYPE", &[])), show(&ask("PEXPIRETIME", &[])));
    let mut parts = Vec::new();
    match &*kind {
        "string" => match ask("GET", &[]) {
            // Servers pack the same registers in different ways.
            Frame::Bulk(bytes) if bytes.starts_with(b"HYLL") => {
                parts.push(show(&ask("PFCOUNT nothing", &[])))
            }
            value => parts.push(show(&value)),
        },
        "list" => parts.push(show(&ask("LRANGE", &[b"0", b"-1"]))),
        "set" => parts.extend(items(&ask("SMEMBERS", &[])).iter().map(show)),
        "hash" => {
            for pair in into_items(ask("HGETALL", &[])).chunks(2) {
                let deadline = match ask("HPEXPIRETIME", &[b"FIELDS", b"1", bytes(&pair[0])]) {
                    Frame::Array(deadlines) => deadlines[0].clone(),
                    _ => Frame::Integer(-1),
                };
                parts.push(format!(
                    "{} {} {deadline:?}",
                    show(&pair[0]),
                    show(&pair[1])
                ));
            }
        }
        "zset" => {
            for pair in into_items(ask("ZRANGE", &[b"0", b"-1", b"WITHSCORES"])).chunks(2) {
                let score = text(&pair[1]).parse::<f64>().unwrap() + 0.0;
                parts.push(format!("{} {score}", show(&pair[0])));
            }
        }
        _ => {
            parts.push(show(&ask("XRANGE", &[b"-", b"+"])));
            parts.push(show(field(&ask("XINFO STREAM", &[]), "last-generated-id")));
            for group in into_items(ask("XINFO GROUPS", &[])) {
                let (name, last) = (field(&group, "name"), field(&group, "last-delivered-id"));
                parts.push(format!("{} at {}", show(name), show(last)));
                for entry in into_items(ask("XPENDING", &[bytes(name), b"-", b"+", b"10000"])) {
                    let [id, owner, _idle, deliveries] = items(&entry) else {
                        panic!()
                    };
                    parts.push([name, id, owner, deliveries].map(show).join(" "));
                }
            }
        }
    }
    parts.sort();
    format!("{kind} until {deadline}: {parts:?}")
}

fn bytes(frame: &Frame) -> &[u8] {
    match frame {
        Frame::Bulk(bytes) => bytes,
        other => panic!("not a string: {other:?}"),
    }
}

fn field<'a>(pairs: &'a Frame, name: &str) -> &'a Frame {
    let mut pairs = items(pairs).chunks(2);
    &pairs.find(|pair| text(&pair[0]) == name).unwrap()[1]
}
