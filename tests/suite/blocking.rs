use keyloom_tests::{Client, Frame, Server, bulk, compare, each_setup, items, wait_until};

/// Returns once `line` has blocked, and checks that the reply before it was not held back.
pub fn block(server: &Server, line: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send_raw(format!("ECHO first\r\n{line}\r\n").as_bytes());
    assert_eq!(client.read(), bulk("first"));
    wait_until("it blocks", || observer.info("blocked_clients") != before);
    client
}

#[test]
fn waiters_are_served_in_the_order_they_blocked() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let waiters: Vec<_> = (0..4)
            .map(|i| block(&server, &format!("BLPOP own{i} q 0")))
            .collect();
        server.client().call("RPUSH q 0 1 2 3");
        for (i, mut waiter) in waiters.into_iter().enumerate() {
            assert_eq!(
                waiter.read(),
                Frame::Array(vec![bulk("q"), bulk(i.to_string())])
            );
        }
    });
}

#[test]
fn any_command_that_creates_the_list_wakes_a_waiter() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        for wake in [
            &["RPUSH s 1", "RENAME s q"][..],
            &["RPUSH s 1", "COPY s q"],
            &["RPUSH s 1", "SORT s STORE q"],
            &["SELECT 1", "RPUSH q 1", "MOVE q 0"],
            &["SELECT 1", "RPUSH q 1", "SWAPDB 0 1"],
        ] {
            server.client().ok("FLUSHALL");
            let mut waiter = block(&server, "BLPOP q 0");
            server.client().pipeline(wake);
            assert_eq!(
                waiter.read(),
                Frame::Array(vec![bulk("q"), bulk("1")]),
                "{wake:?}"
            );
        }
    });
}

#[test]
fn swapdb_wakes_waiters_in_the_order_of_their_keys_on_any_number_of_shards() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut client, keys) = (server.client(), ["e", "b", "f", "a", "d", "c"]);
        let _waiters = keys.map(|key| block(&server, &format!("BLMOVE {key} all LEFT RIGHT 0")));
        client.ok("SELECT 1");
        client.pipeline(&keys.map(|key| format!("RPUSH {key} {key}")));
        client.pipeline(&["SWAPDB 0 1", "SELECT 0"]);
        assert_eq!(client.texts("LRANGE all 0 -1").concat(), "abcdef");
    });
}

#[test]
fn a_chain_of_moves_is_served_before_the_pushers_next_command() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut pusher = server.client();
        let [a, b, c] = pusher.spread_keys("q");
        let waiters = [(&a, &b), (&b, &c)]
            .map(|(from, to)| block(&server, &format!("BLMOVE {from} {to} LEFT LEFT 0")));
        let replies = pusher.pipeline(&[
            format!("RPUSH {a} x"),
            format!("LPOP {c}"),
            format!("EXISTS {a} {b}"),
        ]);
        assert_eq!(replies, [Frame::Integer(1), bulk("x"), Frame::Integer(0)]);
        assert_eq!(
            waiters.map(|mut waiter| waiter.read()),
            [bulk("x"), bulk("x")]
        );
    });
}

#[test]
fn a_waiter_sees_only_the_end_of_a_transaction() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut pusher = server.client();
        let [a, b] = pusher.spread_keys("q");
        let mut waiter = block(&server, &format!("BLPOP {a} {b} 0"));
        let block = format!("MULTI;RPUSH {a} gone;DEL {a};RPUSH {b} 1;LPUSH {b} 2;EXEC;LLEN {b}");
        let replies = pusher.pipeline(&block.split(';').collect::<Vec<_>>());
        assert_eq!(replies[6], Frame::Integer(1));
        assert_eq!(waiter.read(), Frame::Array(vec![bulk(b), bulk("2")]));
    });
}

#[test]
fn a_waiter_on_several_shards_takes_one_element() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut pusher = server.client();
        let [a, b] = pusher.spread_keys("z");
        let mut waiter = block(&server, &format!("BZPOPMIN {a} {b} 0"));
        pusher.pipeline(&[format!("ZADD {b} 1 first"), format!("ZADD {a} 1 second")]);
        assert_eq!(items(&waiter.read())[1], bulk("first"));
        assert_eq!(pusher.texts("KEYS *"), [a]);
    });
}

#[test]
fn a_timeout_racing_a_push_neither_loses_nor_repeats_an_element() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut waiter, mut pusher) = (server.client(), server.client());
        let [a, b] = pusher.spread_keys("q");
        for round in 0..100 {
            waiter.send(&format!("BLPOP {a} {b} 0.001"));
            // Sweeps the push across the moment of the timeout.
            std::thread::sleep(std::time::Duration::from_micros(round * 30));
            pusher.call(&format!("RPUSH {b} x"));
            let delivered = i64::from(waiter.read() != Frame::NullArray);
            assert_eq!(delivered + pusher.integer(&format!("DEL {b}")), 1);
        }
    });
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut pusher = server.client();
        drop(block(&server, "BLMOVE q elsewhere LEFT LEFT 0"));
        wait_until("it is forgotten", || pusher.info("blocked_clients") == "0");
        assert_eq!(pusher.pipeline(&["RPUSH q x", "LPOP q"])[1], bulk("x"));
    });
}

#[test]
fn client_unblock_ends_the_wait_and_the_pipeline_goes_on() {
    compare(
        "CLIENT UNBLOCK 999 ; CLIENT UNBLOCK x ; CLIENT UNBLOCK 1 WRONG ; BLPOP q -1 ; BLPOP q x ; BLPOP q 1e30",
    );
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut waiter, mut other) = (server.client(), server.client());
        let id = waiter.integer("CLIENT ID");
        let error = Frame::Error("UNBLOCKED client unblocked via CLIENT UNBLOCK".into());
        for (reason, reply) in [
            ("", Frame::NullArray),
            ("TIMEOUT", Frame::NullArray),
            ("ERROR", error),
        ] {
            waiter.send_raw(b"BLPOP a b 0\r\nECHO next\r\n");
            let unblock = format!("CLIENT UNBLOCK {id} {reason}");
            wait_until("it is unblocked", || other.integer(&unblock) == 1);
            assert_eq!([waiter.read(), waiter.read()], [reply, bulk("next")]);
            assert_eq!(other.integer(&unblock), 0);
        }
    });
}
