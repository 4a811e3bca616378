//! The form of each kind of command.

use super::*;
use crate::Audience;
use crate::rdb::{self, Dialect};

const SETUP: &str = "SET a 1; SET t 1 PXAT 9000; RPUSH l x y z; SADD s x; ZADD z 1 x 2 y 3 z; \
    HSET h x 1 y 2; HPEXPIREAT h 9000 FIELDS 1 x; XADD r 1 f v; XADD r 2 f v; XADD r 3 f v; \
    XGROUP CREATE r g 0; XREADGROUP GROUP g c COUNT 2 STREAMS r >";

/// What commands record after `SETUP`, at the time 1000.
const FORMS: &str = "
set a 2 XX GET => SET a 2
SET a 2 IFEQ 1 EX 5 => SET a 2 PXAT 6000
SET t 2 KEEPTTL => SET t 2 KEEPTTL
SET a 2 NX; SET none 2 PXAT 1; GETEX a PERSIST; DEL none; BLPOP none 0; SPOP s 0 =>
SET a 2 PXAT 1000 => DEL a
PSETEX a 5 2; GETSET a 3 => SET a 2 PXAT 1005; SET a 3
MSETEX 2 a 2 b 3 PX 5 => SET a 2 PXAT 1005; SET b 3 PXAT 1005
GETDEL a; DELIFEQ t 1 => DEL a; DEL t
GETEX a EX 1; GETEX t PERSIST; GETEX t PXAT 5 => PEXPIREAT a 2000; PERSIST t; DEL t
EXPIRE a 1 NX; EXPIRE t -1 => PEXPIREAT a 2000; DEL t
INCRBYFLOAT t 0.5; incr a => SET t 1.5 KEEPTTL; incr a
BITOP ONE b a; BITOP DIFF t none a; BITOP OR c a => SET b 1; SET t \\x00; BITOP OR c a
HINCRBYFLOAT h x 0.5 => HSET h x 1.5; HPEXPIREAT h 9000 FIELDS 1 x
HEXPIRE h 1 NX FIELDS 3 x y z => HPEXPIREAT h 2000 FIELDS 1 y
HEXPIREAT h 99999999999 FIELDS 1 y => HPEXPIREAT h 70368744177663 FIELDS 1 y
HEXPIRE h 0 FIELDS 2 x z; HGETDEL h FIELDS 1 y => HDEL h x; HDEL h y
HGETEX h PERSIST FIELDS 1 x; HGETEX h PX 5 FIELDS 1 y => HPERSIST h FIELDS 1 x; HPEXPIREAT h 1005 FIELDS 1 y
HSETEX h FXX PX 5 FIELDS 2 x 3 y 4 => HSET h x 3 y 4; HPEXPIREAT h 1005 FIELDS 2 x y
HSETEX h KEEPTTL FIELDS 2 x 3 y 4 => HSET h x 3 y 4; HPEXPIREAT h 9000 FIELDS 1 x
HSETEX h PXAT 1 FIELDS 1 x 3 => HDEL h x
BLPOP none l 0; BLMPOP 0 2 none l RIGHT COUNT 5 => LPOP l; RPOP l 5
BRPOPLPUSH l m 0; BLMOVE l m LEFT RIGHT 0 => LMOVE l m RIGHT LEFT; LMOVE l m LEFT RIGHT
BZPOPMAX none z 0; ZMPOP 1 z MIN COUNT 5 => ZPOPMAX z 1; ZPOPMIN z 2
ZRANGESTORE y z +inf (1 BYSCORE REV; ZREMRANGEBYLEX z - [y => ZRANGESTORE y z 1 2; ZREMRANGEBYRANK z 0 1
SPOP s => DEL s
SORT none BY w* STORE a; SORT none BY w* STORE a => DEL a
PFADD p x; PFCOUNT p; PFCOUNT p => PFADD p x; PFCOUNT p
FLUSHALL; FLUSHDB; SWAPDB 0 1 => FLUSHALL; FLUSHDB; SWAPDB 0 1
XADD r NOMKSTREAM MAXLEN ~ 1 * f v => XADD r 1000-0 f v
XADD r MINID 3 3-* f v => XADD r MAXLEN = 2 3-1 f v
XTRIM r MAXLEN ~ 0 LIMIT 9 => XTRIM r MAXLEN = 0
XTRIM r MINID 2 DELREF => XACK r g 1-0; XTRIM r MAXLEN = 2
XACK r g 2; XTRIM r MAXLEN 0 ACKED => XACK r g 2; XDEL r 2-0; XSETID r 3-0 ENTRIESADDED 3 MAXDELETEDID 0-1
XDELEX r DELREF IDS 2 2 3; XACKDEL r g IDS 1 1 => XACK r g 2-0; XDEL r 2-0 3-0; XACK r g 1-0; XDEL r 1-0
XGROUP CREATE r h $; XGROUP SETID r g $ ENTRIESREAD 3 => XGROUP CREATE r h 3-0 MKSTREAM ENTRIESREAD -1; XGROUP SETID r g 3-0 ENTRIESREAD 3
XREADGROUP GROUP g d NOACK BLOCK 0 STREAMS r > => XGROUP CREATECONSUMER r g d; XGROUP SETID r g 3-0 ENTRIESREAD 3
XREADGROUP GROUP g c STREAMS r > => XCLAIM r g c 0 3-0 TIME 1000 RETRYCOUNT 1 FORCE JUSTID LASTID 3-0; XGROUP SETID r g 3-0 ENTRIESREAD 3
XREADGROUP GROUP g c STREAMS r 0 => XCLAIM r g c 0 1-0 2-0 TIME 1000 RETRYCOUNT 2 FORCE JUSTID LASTID 2-0
XCLAIM r g c 0 1 IDLE 300 => XCLAIM r g c 0 1-0 TIME 700 RETRYCOUNT 2 FORCE JUSTID LASTID 2-0
XDEL r 1; XAUTOCLAIM r g c 0 - JUSTID => XDEL r 1; XACK r g 1-0; XCLAIM r g c 0 2-0 TIME 1000 RETRYCOUNT 1 FORCE JUSTID LASTID 2-0";

fn prepared() -> Node {
    let mut node = Node::new(1, 1000);
    node.run(Expiry::Deletes, SETUP);
    node.take_records();
    node
}

/// Returns the names of the requests, having checked that they rebuild the same data.
fn replayed(node: &mut Node) -> String {
    let (records, mut follower) = (node.take_records(), prepared());
    follower.replay(&records);
    assert_eq!(follower.contents(), node.contents());
    for (_, words) in records.iter().filter(|(_, words)| words[0] == b"RESTORE") {
        assert!(rdb::unseal(&words[3]).unwrap().1 <= rdb::Version::REDIS_7);
    }
    line(
        &records
            .into_iter()
            .map(|(_, words)| words[0].clone())
            .collect(),
    )
}

#[test]
fn each_kind_of_command_has_its_form() {
    for case in FORMS.trim().lines() {
        let ((commands, form), mut node) = (case.split_once(" =>").unwrap(), prepared());
        node.run(Expiry::Deletes, commands);
        assert_eq!(node.take_lines(), form.trim(), "{commands}");
    }
}

#[test]
fn results_that_servers_might_not_agree_on_are_recorded_themselves() {
    for (commands, names) in [
        ("SORT l BY w* ALPHA STORE a", "RESTORE"),
        ("SORT l ALPHA STORE a", "SORT"),
        (
            "GEOSEARCHSTORE a z FROMMEMBER x BYRADIUS 1 km STOREDIST",
            "RESTORE",
        ),
        (
            "ZUNIONSTORE a 3 z z z; ZUNIONSTORE b 2 z z",
            "RESTORE ZUNIONSTORE",
        ),
        ("SADD s a b c; SPOP s 2", "SADD SREM"),
    ] {
        let mut node = prepared();
        node.run(Expiry::Deletes, commands);
        assert_eq!(replayed(&mut node), names);
    }
}

#[test]
fn a_restored_value_is_recorded_in_a_form_that_every_server_reads() {
    let disputed = format!("XDEL r 1; XADD r 4 f {}", "x".repeat(16_378));
    for (change, key, names) in [
        ("INCR a", "a", "INCR SET"),
        ("HSET h z 3", "h", "HSET DEL HSET HPEXPIREAT PEXPIREAT"),
        ("XGROUP CREATECONSUMER r g idle", "r", "XGROUP RESTORE"),
        (&disputed, "r", "XDEL XADD RESTORE XADD XADD XADD XSETID"),
    ] {
        let mut node = prepared();
        node.settings.dialect = Dialect::Valkey;
        node.run(Expiry::Deletes, change);
        let mut words = split("RESTORE copy 50");
        words.extend(
            node.call(Expiry::Deletes, &split(&format!("DUMP {key}")))
                .unwrap(),
        );
        node.call(Expiry::Deletes, &words).unwrap();
        assert_eq!(replayed(&mut node), names);
    }
}

#[test]
fn what_has_expired_is_recorded_first_and_for_everyone() {
    let mut node = prepared();
    (node.now, node.effects.recording.audience) = (9001, Audience::FILE);
    node.run(Expiry::Deletes, "INCR t; HINCRBY h x 1");
    let audiences = node
        .effects
        .recording
        .records
        .list
        .iter()
        .map(|record| record.audience);
    assert!(audiences.eq([Audience::all(), Audience::FILE].repeat(2)));
    assert_eq!(node.take_lines(), "DEL t; INCR t; HDEL h x; HINCRBY h x 1");
}

#[test]
fn many_fields_expire_in_several_requests() {
    let (mut node, pairs) = (
        prepared(),
        String::from_iter((0..2500).map(|n| format!(" {n} v"))),
    );
    node.run(
        Expiry::Deletes,
        &format!("HSETEX h PX 1 FIELDS 2500{pairs}"),
    );
    node.now += 2;
    node.view(Expiry::Deletes).expire_slice(|_| false);
    assert_eq!(
        replayed(&mut node),
        "HSET HPEXPIREAT HPEXPIREAT HPEXPIREAT HDEL HDEL HDEL"
    );
}

#[test]
fn a_key_that_the_server_deletes_takes_the_place_of_its_command() {
    let mut node = prepared();
    node.view(Expiry::Deletes).delete(b"a");
    assert!(!node.effects.recording.end_command());
    assert_eq!(node.take_lines(), "DEL a");
}

#[test]
fn a_primary_may_send_what_a_client_may_not() {
    let mut node = prepared();
    node.run(Expiry::Deletes, "RPUSH odd '' ' 1'");
    node.settings.max_string_len = 99;
    for request in [
        "XTRIM r MAXLEN = 1 LIMIT 1",
        "SETRANGE a 99 x",
        "SETBIT b 999 1",
        "SORT odd STORE odd",
    ] {
        assert!(node.call(Expiry::Deletes, &split(request)).is_err());
        node.run(Expiry::Ignores, request);
    }
    assert_eq!(node.run(Expiry::Deletes, "XLEN r"), "1");
}
