use keyloom_tests::{
    Client, Frame, Pair, Program, Server, bulk, compare, each_pair, each_pair_with, each_setup,
    items, ok, show,
};

use crate::blocking::block;

/// Two groups, pending entries of two consumers, a deleted entry and a trimmed one.
const BUSY_STREAM: &str = "XADD s 1-1 a 1 b 2
    XADD s 1-2 a -70000 b text
    XADD s 2-0 other ''
    XADD s 3-0 a 007 b 9223372036854775807
    XADD s 4-0 a 5 b 6
    XGROUP CREATE s g 0
    XGROUP CREATE s late $
    XREADGROUP GROUP g ann COUNT 2 STREAMS s >
    XREADGROUP GROUP g bob COUNT 2 STREAMS s >
    XDEL s 2-0
    XTRIM s MAXLEN 3";

fn ids(reply: &Frame) -> Vec<String> {
    match reply {
        Frame::Array(items) => items.iter().flat_map(ids).collect(),
        Frame::Bulk(word) if word.contains(&b'-') => vec![String::from_utf8_lossy(word).into()],
        _ => Vec::new(),
    }
}

#[test]
fn ids_only_ever_grow() {
    compare(
        "XADD s 0-0 f v
         XADD s 0-* f v
         XADD s 5 f v
         XADD s 5 f v
         XADD s 4-* f v
         XADD s 5-18446744073709551615 f v
         XADD s 5-* f v
         XSETID s 5
         XSETID s 99999999999999-18446744073709551615 ENTRIESADDED 9 MAXDELETEDID 7
         XADD s * f v
         XADD s 18446744073709551615-18446744073709551615 f v
         XADD s * f v
         XREVRANGE s + (0-1 COUNT 3
         XRANGE s (18446744073709551615-18446744073709551615 +
         XADD other NOMKSTREAM * f v
         XADD other 1-x f v
         EXISTS other",
    );
}

#[test]
fn approximate_trimming_stops_where_valkeys_does() {
    each_pair(|pair| {
        for (entries, bytes) in [(100, 4096), (7, 0), (0, 300)] {
            pair.call(&format!(
                "CONFIG SET stream-node-max-entries {entries} stream-node-max-bytes {bytes}"
            ));
            pair.call("DEL s");
            let add = |ms: usize| {
                format!(
                    "XADD s MAXLEN ~ 400 {} f{} {}",
                    ms * 97,
                    ms % 5 / 4,
                    "7".repeat(1 + ms % 70)
                )
            };
            pair.pipeline(&(1..600).map(add).collect::<Vec<_>>());
            pair.script(
                "XLEN s
                 XTRIM s MAXLEN ~ 10 LIMIT 90
                 XTRIM s MINID ~ 40000
                 XTRIM s MINID 45000
                 XTRIM s MAXLEN ~ 20
                 XRANGE s - +",
            );
        }
    });
}

#[test]
fn groups_deliver_claim_and_acknowledge_as_valkeys_do() {
    each_pair(|pair| {
        pair.script(BUSY_STREAM);
        pair.script(
            "XPENDING s g
             XINFO GROUPS s
             XREADGROUP GROUP g bob STREAMS s s 0 >
             XREAD COUNT 1 STREAMS s missing s 1-2 0 +
             XCLAIM s g cy 100000 1-2
             XCLAIM s g cy 0 1-1 1-2 IDLE 200000
             XAUTOCLAIM s g dee 100000 - COUNT 1
             XAUTOCLAIM s g dee 0 (1-2 JUSTID
             XACK s g 1-2 3-0 3-0 9
             XCLAIM s late eve 0 3-0 FORCE JUSTID
             XPENDING s late
             XGROUP DELCONSUMER s g dee
             XGROUP SETID s g 0 ENTRIESREAD 1
             XREADGROUP GROUP g ann NOACK STREAMS s >
             XPENDING s g
             XINFO GROUPS s",
        );
    });
}

#[test]
fn a_blocked_xread_gets_what_follows_the_last_id_at_the_time_it_blocked() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut writer = server.client();
        writer.call("XADD b 1-0 f v");
        let readers = [(); 2].map(|()| block(&server, "XREAD BLOCK 0 STREAMS a b c $ $ $"));
        writer.pipeline(&["MULTI", "XADD b 2-0 f v", "XADD b 3-0 f v", "EXEC"]);
        for mut reader in readers {
            assert_eq!(ids(&reader.read()), ["2-0", "3-0"]);
        }
        assert_eq!(
            writer.call("XREAD BLOCK 1 STREAMS a b $ $"),
            Frame::NullArray
        );
    });
}

#[test]
fn blocked_consumers_share_entries_in_the_order_they_blocked() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut writer = server.client();
        writer.pipeline(&[
            "XGROUP CREATE a g $ MKSTREAM",
            "XGROUP CREATE b g $ MKSTREAM",
        ]);
        let readers = ["x", "y", "z"].map(|name| {
            block(
                &server,
                &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS a b > >"),
            )
        });
        writer.pipeline(&["XADD a 1-0 f v", "XADD b 2-0 f v", "XADD a 3-0 f v"]);
        assert_eq!(
            readers.map(|mut reader| ids(&reader.read())),
            [["1-0"], ["2-0"], ["3-0"]]
        );
    });
}

#[test]
fn a_blocked_consumer_is_told_when_its_group_goes() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        for (loss, code) in [
            ("XGROUP DESTROY s g", "NOGROUP"),
            ("DEL s", "NOGROUP"),
            ("PEXPIRE s 1", "NOGROUP"),
            ("RENAME s t", "NOGROUP"),
            ("FLUSHALL", "NOGROUP"),
            ("SWAPDB 0 1", "NOGROUP"),
            ("SET s text", "WRONGTYPE"),
        ] {
            let mut writer = server.client();
            writer.pipeline(&[
                "FLUSHALL",
                "XGROUP CREATE s g $ MKSTREAM",
                "XGROUP CREATE other g $ MKSTREAM",
            ]);
            let mut reader = block(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS other s > >");
            writer.call(loss);
            let reply = reader.read();
            assert!(
                matches!(&reply, Frame::Error(text) if text.starts_with(code)),
                "{loss}: {}",
                show(&reply)
            );
        }
    });
}

#[test]
fn info_counts_each_awaited_key_once() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.ok("XGROUP CREATE s g $ MKSTREAM");
    let _readers = [
        "XREAD BLOCK 0 STREAMS s t $ $",
        "XREADGROUP GROUP g c BLOCK 0 STREAMS s >",
    ]
    .map(|line| block(&server, line));
    assert_eq!(client.info("total_blocking_keys"), "2");
    assert_eq!(client.info("total_blocking_keys_on_nokey"), "1");
}

#[test]
fn changes_to_groups_alone_do_not_trip_watch() {
    each_pair(|pair| {
        pair.script(BUSY_STREAM);
        for write in [
            "XREADGROUP GROUP g c STREAMS s >",
            "XACK s g 3-0",
            "XGROUP DESTROY s g",
            "XSETID s 9",
            "XDEL s 3-0",
        ] {
            pair.script(&format!("WATCH s\n{write}\nMULTI\nEXEC"));
        }
    });
}

/// All that XINFO knows, by field name, but for the fields in `unwanted`.
fn describe(client: &mut Client, unwanted: &[&str]) -> Frame {
    fn without(frame: Frame, unwanted: &[Frame]) -> Frame {
        let Frame::Array(mut items) = frame else {
            return frame;
        };
        while let Some(at) = items.iter().position(|item| unwanted.contains(item)) {
            items.drain(at..at + 2);
        }
        Frame::Array(
            items
                .into_iter()
                .map(|item| without(item, unwanted))
                .collect(),
        )
    }
    let unwanted: Vec<_> = unwanted.iter().map(bulk).collect();
    without(client.call("XINFO STREAM s FULL COUNT 0"), &unwanted)
}

fn transfer(from: &mut Client, to: &mut Client, unwanted: &[&str]) {
    let Frame::Bulk(payload) = from.call("DUMP s") else {
        panic!("there is no stream")
    };
    assert_eq!(
        to.call_args(&[&b"RESTORE"[..], b"s", b"0", &payload, b"REPLACE"]),
        ok()
    );
    assert_eq!(describe(to, unwanted), describe(from, unwanted));
}

/// Runs `script` on each server in turn, and moves the stream to the other.
fn transfer_both_ways(a: &mut Client, b: &mut Client, script: &str, unwanted: &[&str]) {
    let lines: Vec<_> = ["DEL s"].into_iter().chain(script.lines()).collect();
    a.pipeline(&lines);
    transfer(a, b, unwanted);
    b.pipeline(&lines);
    transfer(b, a, unwanted);
}

#[test]
fn streams_pass_through_dump_and_restore_with_valkey() {
    each_pair(
        |Pair {
             keyloom, valkey, ..
         }| {
            // Odd lengths, since Valkey cannot read 16,378 as Redis writes it. See `boundaries`.
            let long = (1..=250).map(|ms| {
                format!(
                    "XADD s {ms} f {}\n",
                    "x".repeat(ms % 2 * (16_255 + ms)) + "x"
                )
            });
            for script in [
                "XGROUP CREATE s g 0 MKSTREAM",
                &long.collect::<String>(),
                BUSY_STREAM,
                &format!("{BUSY_STREAM}\nXGROUP CREATECONSUMER s g idle"),
            ] {
                keyloom.call("HELLO 2");
                valkey.call("HELLO 2");
                transfer_both_ways(keyloom, valkey, script, &["radix-tree-nodes"]);
            }
        },
    );
}

#[test]
fn streams_pass_through_dump_and_restore_with_redis_7() {
    let (keyloom, redis) = (Server::keyloom(&[]), Server::start(Program::Redis, &[]));
    let (keyloom, redis) = (&mut keyloom.client(), &mut redis.client());
    let unwanted = ["radix-tree-nodes", "active-time", "lag"];
    for script in [
        "XADD s 1 f v\nXGROUP CREATE s g 0\nXREADGROUP GROUP g c STREAMS s >",
        BUSY_STREAM,
    ] {
        transfer_both_ways(keyloom, redis, script, &unwanted);
    }
    // Redis ends an element of just this size differently from Valkey.
    redis.call(&format!("XADD s 9 f {}", "x".repeat(16_378)));
    transfer(redis, keyloom, &unwanted);
}

/// Nine entries, three to a node. Group `g` has read six, of which 1-1, 1-3 and 1-6 are pending.
fn partly_acknowledged() -> String {
    format!(
        "CONFIG SET stream-node-max-entries 3 ; DEL s ; XGROUP CREATE s g 0 MKSTREAM
         {} XREADGROUP GROUP g c COUNT 6 STREAMS s > ; XACK s g 1-2 1-4 1-5",
        (1..=9)
            .map(|seq| format!("XADD s 1-{seq} f v ; "))
            .collect::<String>()
    )
}

#[test]
fn removals_keep_drop_or_await_the_references_of_groups_as_in_redis() {
    each_pair_with(Program::Redis8, |pair| {
        for references in ["", "KEEPREF", "DELREF", "ACKED", "ACKED DELREF"] {
            for removal in [
                format!("XDELEX s {references} IDS 5 1-1 1-2 1-2 1-8 7-7"),
                format!("XACKDEL s g {references} IDS 4 1-1 1-2 1-3 1-8"),
                format!("XTRIM s MAXLEN 7 {references}"),
                format!("XTRIM s {references} MINID 1-8"),
                format!("XADD s {references} MAXLEN 2 2-0 f v"),
            ] {
                pair.script(&partly_acknowledged());
                pair.script("XGROUP CREATE s h 1-2 ; XREADGROUP GROUP h c COUNT 2 STREAMS s >");
                pair.script(&format!(
                    "{removal} ; XRANGE s - + ; XPENDING s g ; XPENDING s h"
                ));
            }
        }
        pair.script(
            "XDELEX none IDS 1 x ; XDELEX s IDS 1 x ; XDELEX s IDS 0 1 ; XDELEX s IDS 2 1
             XDELEX s IDS 1 1 2 ; XACKDEL s none IDS 1 1-1 ; SET text 1 ; XDELEX text IDS 0 1",
        );
    });
}

#[test]
fn approximate_trimming_minds_references_in_whole_nodes() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    for (options, removed, pending) in [
        ("MAXLEN ~ 5 DELREF", 3, 1),
        ("MAXLEN ~ 0 LIMIT 7 DELREF", 6, 0),
        ("MINID ~ 1-6 ACKED", 1, 3),
        ("MAXLEN ~ 0 ACKED", 3, 3),
    ] {
        let setup = partly_acknowledged().replace('\n', " ; ");
        client.pipeline(&Vec::from_iter(setup.split(" ; ").map(str::trim)));
        assert_eq!(
            client.integer(&format!("XTRIM s {options}")),
            removed,
            "{options}"
        );
        assert_eq!(client.integer("XLEN s"), 9 - removed);
        assert_eq!(items(&client.call("XPENDING s g - + 9")).len(), pending);
    }
}

#[test]
fn a_destroyed_group_is_awaited_no_more() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.pipeline(&[
        "XADD s 1 f v",
        "XGROUP CREATE s done $",
        "XGROUP CREATE s behind 0",
    ]);
    assert_eq!(client.integer("XTRIM s MAXLEN 0 ACKED"), 0);
    client.call("XGROUP DESTROY s behind");
    assert_eq!(client.integer("XTRIM s MAXLEN 0 ACKED"), 1);
}
