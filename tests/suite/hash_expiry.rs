//! The deadlines of a hash's fields.

use keyloom_tests::{
    Client, Frame, Server, compare, each_pair, each_scale, each_setup, show, wait_until,
};

const NO_ACTIVE_EXPIRY: &str = "DEBUG SET-ACTIVE-EXPIRE 0";

/// Gives `key` the fields 0 to `count`, which all expire as `expiry` says.
fn fill(client: &mut Client, key: &str, count: usize, expiry: &str) {
    let pairs = String::from_iter((0..count).map(|field| format!(" {field} v")));
    assert_eq!(
        client.integer(&format!("HSETEX {key} {expiry} FIELDS {count}{pairs}")),
        1
    );
}

#[test]
fn deadlines_are_set_read_and_removed() {
    compare(
        "HSET h a 1 b 2 c 3 d 4 ; OBJECT ENCODING h
        HEXPIRE h 1000 XX FIELDS 2 a x ; HEXPIRE h 1000 GT FIELDS 1 a ; OBJECT ENCODING h
        HEXPIRE h 1000 NX FIELDS 3 a a x ; HPEXPIRE h 5000000 LT FIELDS 2 a b ; OBJECT ENCODING h
        HTTL h FIELDS 4 a b c x ; HPTTL h FIELDS 2 a c ; HTTL none FIELDS 2 a b
        HEXPIREAT h 4000000000 GT FIELDS 3 a b c ; HPEXPIREAT h 4000000000500 XX FIELDS 1 b
        HEXPIRETIME h FIELDS 3 a b c ; HPEXPIRETIME h FIELDS 3 a b c
        HPEXPIREAT h 9223372036854775807 FIELDS 1 d ; HPEXPIRETIME h FIELDS 1 d
        HINCRBY h a 1 ; HINCRBYFLOAT h a 0.5 ; HSETNX h a 0 ; HSET h b 0 ; HEXPIRETIME h FIELDS 2 a b
        HPERSIST h FIELDS 4 a a b x ; HPERSIST none FIELDS 1 a ; HDEL h d ; OBJECT ENCODING h
        HEXPIRE h 0 FIELDS 2 a a ; HEXPIREAT h 1 FIELDS 2 b c ; EXISTS h ; HEXPIRE h 9 FIELDS 1 a",
    );
}

#[test]
fn fields_are_read_and_written_together_with_their_deadlines() {
    compare(
        "HSETEX h XX FIELDS 1 a 1 ; HSETEX h FXX FIELDS 1 a 1 ; HSETEX h EX 0 FIELDS 1 a 1 ; EXISTS h
        HSETEX h NX FNX EXAT 4000000000 FIELDS 2 a 1 b 2 ; HSETEX h NX FIELDS 1 c 3
        HSETEX h FNX FIELDS 2 c 3 a 0 ; HSETEX h FXX FIELDS 2 a 0 c 3 ; HGETALL h
        HSETEX h KEEPTTL FIELDS 2 a 5 c 3 ; HSETEX h FIELDS 1 b 6 ; HEXPIRETIME h FIELDS 3 a b c
        HGETEX h FIELDS 2 a x ; HGETEX h PXAT 5000000000000 FIELDS 2 b x ; HGETEX h PERSIST FIELDS 1 a
        HEXPIRETIME h FIELDS 3 a b c ; HGETEX none EX 10 FIELDS 1 a ; HGETEX h PX 0 FIELDS 2 c c
        HSETEX h PXAT 1 FIELDS 2 a 1 x 1 ; HGETDEL h FIELDS 3 x b b ; EXISTS h ; HGETDEL h FIELDS 1 a",
    );
}

#[test]
fn bad_arguments_are_refused_in_the_same_order() {
    let heads = "HEXPIRE # 100,HPEXPIREAT # -1,HEXPIRE # x,HEXPIRE # 9223372036854775807,\
        HEXPIRE # 100 NX XX,HEXPIRE # 100 GT LT,HEXPIRE # 100 what,HTTL #,HPERSIST #,HGETDEL #,HGETEX #,\
        HGETEX # EX,HGETEX # EX -1,HGETEX # EX 100 PERSIST,HGETEX # KEEPTTL,HSETEX #,HSETEX # NX XX,\
        HSETEX # FNX FXX,HSETEX # NX EX x,HSETEX # EX 100 PX 100,HSETEX # EX 100 EX 200,HSETEX # PERSIST";
    let tails = "FIELDS 1 a,FIELDS 1 a b,FIELDS 0 a,FIELDS -1 a b,FIELDS x a b,FIELD 1 a,FIELDS 1,\
        FIELDS 9223372036854775807 a b";
    each_pair(|pair| {
        pair.script("HSET hash a 1 ; SET text x");
        for key in ["hash", "text", "none"] {
            for head in heads.replace('#', key).split(',') {
                pair.pipeline(&Vec::from_iter(
                    tails.split(',').map(|tail| format!("{head} {tail}")),
                ));
            }
        }
    });
}

#[test]
fn expired_fields_are_hidden_before_they_are_freed() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.ok(NO_ACTIVE_EXPIRY);
        client.pipeline(&["HSET h lasting 7", "RPUSH list ''"]);
        fill(&mut client, "h", 2000, "PX 1");
        fill(&mut client, "whole", 2000, "PX 1");
        client.ok("DEBUG SLEEP 0.01");
        for (line, same) in [
            ("HLEN h", "EXISTS h"),
            ("HGET h 999", "GET none"),
            ("HGETALL h", "EVAL \"return {'lasting', '7'}\" 0"),
            (
                "HSCAN h 0 COUNT 9999 NOVALUES",
                "EVAL \"return {'0', {'lasting'}}\" 0",
            ),
            ("SORT list BY nosort GET h*->999", "MGET none"),
            ("KEYS w*", "KEYS none"),
            ("TYPE whole", "TYPE none"),
            ("HTTL h FIELDS 1 999", "HTTL none FIELDS 1 999"),
            ("HDEL h 998", "EXISTS none"),
            ("HSET h 997 v", "EXISTS h"),
            ("HINCRBY h 996 1", "EXISTS h"),
            ("HTTL h FIELDS 2 997 996", "HTTL h FIELDS 2 lasting lasting"),
        ] {
            assert_eq!(client.call(line), client.call(same), "{line}");
        }
        assert_eq!(client.figure("expired_fields"), 4000);
        assert!(client.integer("MEMORY USAGE h") > 50_000);
        client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
        wait_until("the fields are freed", || {
            client.info("db0").ends_with("keys_with_volatile_items=0")
        });
        assert!(client.integer("MEMORY USAGE h") < 5000);
        assert_eq!(client.integer("HLEN h"), 3);
    });
}

#[test]
fn fields_expire_unasked_wherever_their_key_has_gone() {
    each_scale(|setup| {
        let mut server = setup.start(&[]);
        let mut client = server.client();
        client.ok(NO_ACTIVE_EXPIRY);
        let [a, b, c, d] = client.spread_keys("h");
        fill(&mut client, &a, 200, "PX 1500");
        fill(&mut client, &c, 3, "PX 1500");
        let Frame::Bulk(payload) = client.call(&format!("DUMP {a}")) else {
            panic!("no payload");
        };
        client.call_args(&[b"RESTORE", d.as_bytes(), b"0", &payload]);
        client.pipeline(&[
            format!("COPY {a} {b}"),
            format!("RENAME {b} {c}"),
            format!("EXPIRE {c} 1000"),
            format!("MOVE {d} 1"),
            "SWAPDB 0 2".into(),
            "SAVE".into(),
        ]);
        assert!(client.info("db1").ends_with("keys_with_volatile_items=1"));
        assert!(client.info("db2").ends_with("keys_with_volatile_items=2"));
        client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
        let assert_empties = |mut client: Client| {
            wait_until("all has expired", || {
                !client.text("INFO keyspace").contains("db")
            });
            assert_eq!(client.figure("expired_fields"), 600);
        };
        assert_empties(client);
        server.restart();
        assert_empties(server.client());
    });
}

#[test]
fn events_are_valkeys() {
    let events = |server: &Server| {
        let (mut client, mut subscriber) = (server.client(), server.client());
        client.ok("CONFIG SET notify-keyspace-events KAn");
        subscriber.call("SUBSCRIBE __keyspace@0__:h");
        client.pipeline(&[
            "HSETEX h PX 0 FIELDS 1 a 1",
            "HSETEX h EX 100 FIELDS 4 a 1 b 2 c 3 d 4",
            "HPERSIST h FIELDS 1 a",
            "HPERSIST h FIELDS 1 a",
            "HGETEX h PERSIST FIELDS 1 b",
            "HGETEX h EX 100 FIELDS 1 b",
            "HGETEX h EX 0 FIELDS 1 b",
            "HEXPIRE h 0 FIELDS 1 c",
            "HGETDEL h FIELDS 1 d",
            "HPEXPIRE h 20 FIELDS 1 a",
        ]);
        Vec::from_iter((0..17).map(|_| show(&subscriber.read())))
    };
    let expected = events(&Server::valkey(&[]));
    assert!(expected[15].contains("hexpired") && expected[16].contains("del"));
    each_scale(|setup| assert_eq!(events(&setup.start(&[])), expected));
}

#[test]
fn an_expiry_trips_watch_and_is_told_even_to_the_client_that_meets_it() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client().resp3();
        client.ok(NO_ACTIVE_EXPIRY);
        client.ok("CLIENT TRACKING ON NOLOOP");
        client.pipeline(&[
            "HSET h a 1 b 2",
            "HPEXPIRE h 300 FIELDS 1 a",
            "WATCH h",
            "HGET h a",
        ]);
        server.client().ok("DEBUG SLEEP 0.31");
        client.ok("MULTI");
        client.send("EXEC");
        let frames = [client.read(), client.read()];
        assert!(frames.contains(&Frame::Null), "{frames:?}");
        assert!(frames.iter().any(|frame| matches!(frame, Frame::Push(_))));
    });
}

#[test]
fn a_random_field_is_not_sought_among_all_that_have_expired() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.ok(NO_ACTIVE_EXPIRY);
        client.call("HSET h kept v");
        fill(&mut client, "h", 20_000, "PX 1");
        let full_bytes = client.integer("MEMORY USAGE h");
        wait_until("the fields expire", || client.integer("HLEN h") == 1);
        assert_eq!(client.text("HRANDFIELD h"), "kept");
        assert_eq!(client.texts("HRANDFIELD h 5"), ["kept"]);
        assert!(client.integer("MEMORY USAGE h") < full_bytes / 10);
    });
}

#[test]
fn a_large_hash_is_restored_with_each_fields_deadline() {
    const FIELDS: usize = 100_000;
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    let write = "for i = 1, ARGV[1] do \
        redis.call('hsetex', 'h', 'pxat', 4e12 + i % 1000, 'fields', 1, string.format('%040d', i), 'v') end";
    client.call_args(&["EVAL", write, "0", &FIELDS.to_string()]);
    let Frame::Bulk(payload) = client.call("DUMP h") else {
        panic!("no payload");
    };
    client.call_args(&[&b"RESTORE"[..], b"copy", b"0", &payload]);
    let count = "local right = 0 for i = 1, ARGV[1] do \
        local time = redis.call('hpexpiretime', 'copy', 'fields', 1, string.format('%040d', i))[1] \
        if time == 4e12 + i % 1000 then right = right + 1 end end return right";
    let right = client.call_args(&["EVAL", count, "0", &FIELDS.to_string()]);
    assert_eq!(right, Frame::Integer(FIELDS as i64));
}
