//! Sorted sets, held against Valkey. Their blocking commands are in `blocking`.

use std::collections::HashSet;

use fastrand::Rng;
use keyloom_tests::{Frame, Server, compare, each_pair, into_items, show};

/// Runs `script` with sorted sets in the flat form, and again in the large one.
fn compare_both_forms(script: &str) {
    compare(&format!(
        "{script}\nFLUSHALL\nCONFIG SET zset-max-listpack-entries 0\n{script}"
    ));
}

#[test]
fn scores_at_the_edges_of_a_double_are_kept_or_refused() {
    compare_both_forms(
        "ZADD z inf a -inf b -0 c 1e-7 d 1.5e300 e 9007199254740993 f 0.1 g 5e-324 h
         ZINCRBY z -inf a
         ZADD z NX INCR -inf a
         ZADD z GT INCR 0 g
         ZADD z INCR 0 g
         ZADD z CH 0 c
         ZADD z 1 new nan b
         ZADD z 1e400 new
         ZADD z NX XX
         ZINCRBY z NX g
         ZRANGE z 0 -1 WITHSCORES
         ZCOUNT z ( 1e400
         ZCOUNT z (-inf (+inf
         ZCOUNT z nan 1
         ZUNION 2 z z WEIGHTS 1 -1 WITHSCORES
         ZINTER 2 z z WEIGHTS 0 inf AGGREGATE MIN WITHSCORES
         ZADD missing XX 1 a
         EXISTS missing",
    );
}

#[test]
fn a_scan_spells_scores_as_valkey_does_in_each_form() {
    let scores = "0.1 -0 0 100 1e16 1e17 -1.5e300 0.0001 3e-5 5e-324 inf -inf".split(' ');
    let steps = scores.map(|score| format!("DEL z\nZADD z {score} m\nZSCAN z 0\n"));
    compare_both_forms(&String::from_iter(steps));
}

#[test]
fn ranges_of_names_respect_both_kinds_of_end() {
    compare_both_forms(
        "ZADD z 0 '' 0 a 0 ab 0 b 0 c 0 d
         ZRANGEBYLEX z [ (b
         ZRANGEBYLEX z ( + LIMIT 1 2
         ZRANGEBYLEX z + -
         ZRANGEBYLEX z a +
         ZRANGEBYLEX z - + WITHSCORES
         ZREVRANGEBYLEX z [c (a LIMIT 1 -1
         ZRANGE z + [b BYLEX REV
         ZRANGESTORE copy z (a [c BYLEX
         ZLEXCOUNT copy - +
         ZREMRANGEBYLEX z (a [c
         ZREMRANGEBYLEX z - +
         EXISTS z",
    );
}

#[test]
fn a_negative_offset_selects_nothing() {
    compare("ZADD z 1 a 2 b\nZRANGEBYSCORE z 0 9 LIMIT -1 2\nZRANGE z + - BYLEX REV LIMIT -1 -1");
}

#[test]
fn the_encoding_changes_at_the_configured_sizes() {
    compare(
        "CONFIG SET zset-max-listpack-entries 2 zset-max-listpack-value 3
         ZADD z 1 a 2 abc
         OBJECT ENCODING z
         ZADD z 3 c
         ZREM z a c
         OBJECT ENCODING z
         ZUNIONSTORE copy 1 z
         OBJECT ENCODING copy
         ZADD copy 1 abcd
         OBJECT ENCODING copy
         ZRANGESTORE part copy 0 0
         OBJECT ENCODING part
         ZADD part -0 zer 1 long
         ZSCORE part zer",
    );
}

#[test]
fn a_store_takes_plain_sets_and_replaces_its_destination_and_ttl() {
    compare_both_forms(
        "ZADD z 1 1 2 2 3 x
         SADD s 2 3 4
         SET out text EX 100
         ZUNION 2 z out WEIGHTS x
         ZUNIONSTORE out 3 z s missing WEIGHTS 2 0.5 9
         TTL out
         ZINTERSTORE out 2 out s AGGREGATE MAX
         ZRANGE out 0 -1 WITHSCORES
         ZINTERCARD 2 out s LIMIT 2
         ZDIFF 2 s z WITHSCORES
         ZDIFFSTORE out 2 out out
         EXISTS out",
    );
}

#[test]
fn a_set_of_thousands_agrees_as_it_grows_and_shrinks() {
    each_pair(|pair| {
        let mut rng = Rng::with_seed(1);
        for _ in 0..40 {
            let elements = (0..200).map(|_| format!(" {} m{}", rng.u32(..900), rng.u32(..9000)));
            pair.call(&format!("ZADD z CH{}", String::from_iter(elements)));
        }
        while pair.call("ZCARD z") != Frame::Integer(0) {
            let (low, offset) = (rng.u32(..900), rng.u32(..300));
            pair.script(&format!(
                "ZRANK z m{low} WITHSCORE
                 ZREVRANGEBYSCORE z ({low} -inf WITHSCORES LIMIT {offset} 70
                 ZREMRANGEBYSCORE z {low} {}
                 ZREMRANGEBYRANK z {offset} {}
                 ZPOPMIN z 40
                 ZMPOP 1 z MAX COUNT 40",
                low + 20,
                offset + 90,
            ));
        }
    });
}

#[test]
fn scans_and_draws_reach_every_member() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    for size in [20, 3000] {
        let elements = (0..size).map(|n| format!(" {n} m{n}"));
        client.call(&format!("ZADD z{}", String::from_iter(elements)));
        let all =
            HashSet::<String>::from_iter(into_items(client.call("ZRANGE z 0 -1")).iter().map(show));

        let (mut seen, mut cursor) = (HashSet::new(), String::from("0"));
        loop {
            let mut page = into_items(client.call(&format!("ZSCAN z {cursor} COUNT 100")));
            seen.extend(into_items(page.remove(1)).iter().step_by(2).map(show));
            cursor = show(&page[0]).replace('"', "");
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(seen, all);

        for (count, len, distinct) in [(15, 15, 15), (9000, size, size), (-90_000, 90_000, size)] {
            let drawn = into_items(client.call(&format!("ZRANDMEMBER z {count}")));
            let members = HashSet::from_iter(drawn.iter().map(show));
            assert_eq!((drawn.len(), members.len()), (len, distinct));
            assert!(members.is_subset(&all));
        }
    }
    let refusal = show(&client.call("ZRANDMEMBER z -9000000000"));
    assert!(refusal.contains("out of range"), "{refusal}");
}
