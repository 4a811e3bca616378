//! SORT and SORT_RO, whose patterns reach keys on every shard.

use keyloom_tests::{Frame, Server, Setup, bulk, compare, show};

#[test]
fn patterns_fetch_strings_and_fields_from_any_shard() {
    compare(
        "RPUSH ids 3 1 4 2 5
         MSET w1 30 w2 10 w3 20 w4 '' name1 ann name2 bob w3-> arrow
         HSET h1 age 7 nick z
         HSET h2 age 5 nick y
         LPUSH w5 wrong-type
         SORT ids BY w*
         DEL w4
         SORT ids BY w*
         SORT ids BY h*->age DESC GET # GET h*->nick GET name* GET constant GET w*->
         SORT ids BY name* ALPHA
         SORT ids BY name* ALPHA DESC
         SORT ids BY name*
         SORT_RO ids BY w* LIMIT 1 2 GET w*
         SORT_RO ids STORE out
         SET out text EX 100
         SORT ids GET name* STORE out
         LRANGE out 0 -1
         TTL out
         SORT ids LIMIT 9 1 STORE out
         EXISTS out
         SORT w1",
    );
}

#[test]
fn no_sort_keeps_a_collections_own_order_but_a_stored_set_is_ordered() {
    compare(
        "RPUSH list c a d b
         ZADD ranked 1 c 2 a 3 d 4 b
         SADD set c a d b
         SORT list BY nosort DESC LIMIT 1 2
         SORT list BY nosort BY w* LIMIT -1 9
         SORT ranked BY nosort DESC LIMIT 1 -1
         SORT set BY nosort STORE set
         LRANGE set 0 -1",
    );
}

#[test]
fn a_pattern_sees_all_of_a_racing_write_or_none() {
    let server = Setup {
        shards: 4,
        io: "epoll",
    }
    .start(&[]);
    let (mut reader, mut writer) = (server.client(), server.client());
    reader.call("RPUSH ids 1 2 3 4 5 6");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..500 {
                writer.ok(&format!("MSET v1 {n} v2 {n} v3 {n} v4 {n} v5 {n} v6 {n}"));
            }
        });
        loop {
            let Frame::Array(values) = reader.call("SORT ids GET v*") else {
                panic!("not an array");
            };
            assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
            if values[0] == bulk("499") {
                break;
            }
        }
    });
}

#[test]
fn fetching_one_large_value_many_times_is_refused() {
    let server = Server::keyloom(&["--proto-max-bulk-len", "1mb"]);
    let mut client = server.client();
    client.call("SETRANGE v1 500000 x");
    client.call("RPUSH ids 1 1 1");
    for line in ["SORT ids GET v* STORE ids", "SORT ids BY v* ALPHA"] {
        let refusal = show(&client.call(line));
        assert!(refusal.contains("proto-max-bulk-len"), "{refusal}");
    }
    assert_eq!(client.text("LINDEX ids 0"), "1");
}

#[test]
fn alpha_compares_the_bytes_after_a_zero_too() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.call(r#"RPUSH list "a\x00c" "a\x00b" a"#);
    let sorted = ["a", "a\0b", "a\0c"].map(bulk);
    assert_eq!(client.call("SORT list ALPHA"), Frame::Array(sorted.into()));
}
