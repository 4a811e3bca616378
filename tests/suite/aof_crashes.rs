//! `kill -9` at random moments, with rewrites going on.

use std::io::Write;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use keyloom_fuzz::{Rng, setting};
use keyloom_protocol::write_request;
use keyloom_tests::{Client, Frame, show, texts, wait_until, words};

use crate::aof::{ALWAYS, NEVER, each_size, part, parts};
use crate::aof_files::assert_redis_accepts;
use crate::snapshots::add_ballast;

const WRITERS: usize = 6;

/// The last reply, unless the server has gone.
fn exchange(client: &mut Client, lines: &[String]) -> Option<Frame> {
    let mut bytes = Vec::new();
    lines
        .iter()
        .for_each(|line| write_request(&mut bytes, &words(line)));
    client.stream.write_all(&bytes).ok()?;
    let replies = lines.iter().map(|_| client.read_or_closed());
    replies.collect::<Option<Vec<_>>>()?.pop()
}

/// Raises the writer's counters, and the total, as one. The last reply is the new count, or ends in it.
fn step(writer: usize, keys: &[String; 4]) -> Vec<String> {
    let keys = ["total"].into_iter().chain(keys.iter().map(String::as_str));
    if writer.is_multiple_of(3) {
        let script =
            "local n for _, key in ipairs(KEYS) do n = redis.call('INCR', key) end return n";
        return vec![format!(
            "EVAL \"{script}\" 5 {}",
            Vec::from_iter(keys).join(" ")
        )];
    }
    let increments = keys.map(|key| format!("INCR {key}"));
    Vec::from_iter(
        ["MULTI".into()]
            .into_iter()
            .chain(increments)
            .chain(["EXEC".into()]),
    )
}

fn count_in(reply: &Frame) -> i64 {
    match reply {
        Frame::Integer(count) => *count,
        Frame::Array(replies) => count_in(replies.last().unwrap()),
        other => panic!("not a count: {}", show(other)),
    }
}

#[test]
fn kills_lose_no_acknowledged_write_and_leave_no_half_transaction() {
    kill_again_and_again(&ALWAYS);
}

#[test]
fn a_reply_follows_its_write_even_if_nothing_is_synced() {
    kill_again_and_again(&NEVER);
}

fn kill_again_and_again(flags: &[&str]) {
    let mut rng = Rng::with_seed(setting("KEYLOOM_SEED", 0));
    each_size(|setup| {
        let mut server = setup.start(flags);
        let mut client = server.client();
        add_ballast(&mut client, 500);
        let keys: [[String; 4]; WRITERS] =
            std::array::from_fn(|writer| client.spread_keys(&format!("count:{writer}:")));
        (keys.iter().flatten()).for_each(|key| client.ok(&format!("SET {key} 0")));
        let acknowledged: [AtomicI64; WRITERS] = Default::default();
        let sum = || acknowledged.iter().map(|it| it.load(SeqCst)).sum::<i64>();
        let mut unfinished_rewrites = 0;
        for round in 0..setting("KEYLOOM_KILLS", 6) {
            let (goal, rewrites) = (sum() + rng.i64(1..200), round % 4 != 3);
            thread::scope(|scope| {
                for (writer, (keys, count)) in keys.iter().zip(&acknowledged).enumerate() {
                    let (mut client, lines) = (server.client(), step(writer, keys));
                    client.call("PING");
                    scope.spawn(move || {
                        while let Some(reply) = exchange(&mut client, &lines) {
                            count.store(count_in(&reply), SeqCst);
                        }
                    });
                }
                let (mut client, line) = (server.client(), ["BGREWRITEAOF".to_string()]);
                scope.spawn(move || while rewrites && exchange(&mut client, &line).is_some() {});
                // The writers end only when the server does.
                let waited =
                    std::panic::catch_unwind(|| wait_until("writes go on", || sum() >= goal));
                server.kill();
                waited.unwrap();
            });
            unfinished_rewrites +=
                usize::from(parts(&server).iter().filter(|it| *it != "torn").count() > 3);
            server.restart();
            let mut client = server.client();
            for (keys, count) in keys.iter().zip(&acknowledged) {
                let found = texts(&client.call(&format!("MGET {}", keys.join(" "))));
                assert!(
                    found.iter().all(|it| *it == found[0]),
                    "half a transaction: {found:?}"
                );
                let found: i64 = found[0].parse().unwrap();
                let known = count.swap(found, SeqCst);
                assert!(
                    (known..=known + 1).contains(&found),
                    "{found} for {known} in round {round}"
                );
            }
            assert_eq!(client.text("GET total"), sum().to_string());
        }
        println!(
            "{} transactions; {unfinished_rewrites} kills were in a rewrite",
            sum()
        );
        assert_redis_accepts(&part(&server, "manifest"));
    });
}
