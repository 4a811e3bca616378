use std::thread;

use keyloom_tests::{Client, Frame, Server, each_setup, items, text, texts, wait_until};

const ROUNDS: usize = 150;

/// Repeats `write` on each of `writers` connections, and `check` on another until they finish.
fn race(
    server: &Server,
    writers: usize,
    write: impl Fn(&mut Client, usize) + Sync,
    check: impl Fn(&mut Client),
) {
    let mut reader = server.client();
    thread::scope(|scope| {
        let start = |writer| {
            let (mut client, write) = (server.client(), &write);
            scope.spawn(move || {
                (0..ROUNDS).for_each(|round| write(&mut client, round * writers + writer))
            })
        };
        let writers: Vec<_> = (0..writers).map(start).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            check(&mut reader);
        }
    });
    check(&mut reader);
}

/// Starts each setup with four keys that lie on as many shards as there are.
fn with_keys(body: impl Fn(&Server, &[String; 4])) {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let keys = server.client().spread_keys("k");
        body(&server, &keys);
    });
}

/// Sends commands that are separated by semicolons as one pipeline, and returns the last reply.
fn send(client: &mut Client, lines: &str) -> Frame {
    client
        .pipeline(&lines.split(';').collect::<Vec<_>>())
        .pop()
        .unwrap()
}

fn numbers(reply: &Frame) -> Vec<i64> {
    items(reply)
        .iter()
        .map(|item| text(item).parse().unwrap())
        .collect()
}

#[test]
fn mset_and_del_are_never_seen_half_done() {
    with_keys(|server, [a, b, c, d]| {
        let writes = format!(
            "MSET {a} 1 {b} 1 {c} 1 {d} 1;DEL {a} {b} {c} {d};MSET {d} 2 {c} 2 {b} 2 {a} 2"
        );
        race(
            server,
            2,
            |client, _| drop(send(client, &writes)),
            |client| {
                let reply = client.call(&format!("MGET {a} {b} {c} {d}"));
                assert!(
                    items(&reply).windows(2).all(|two| two[0] == two[1]),
                    "{reply:?}"
                );
            },
        );
    });
}

#[test]
fn a_renamed_key_always_has_exactly_one_name() {
    with_keys(|server, [a, b, c, _]| {
        server.client().ok(&format!("SET {a} v"));
        let writes = format!("RENAME {a} {b};RENAME {b} {c};RENAME {c} {a}");
        race(
            server,
            2,
            |client, _| drop(send(client, &writes)),
            |client| {
                assert_eq!(client.integer(&format!("EXISTS {a} {b} {c}")), 1);
                assert_eq!(client.integer("DBSIZE"), 1);
                assert_eq!(client.texts("KEYS *").len(), 1);
                assert_ne!(client.call("RANDOMKEY"), Frame::Null);
            },
        );
    });
}

#[test]
fn a_connections_pipelined_writes_are_never_seen_out_of_order() {
    with_keys(|server, [a, b, c, d]| {
        server.client().ok(&format!("MSET {a} 0 {b} 0 {c} 0 {d} 0"));
        // The COPY needs locks, which the plain writes after it must not overtake.
        let writes = format!("INCR {a};COPY {a} {b} REPLACE;INCR {c};INCR {d};").repeat(4) + "PING";
        race(
            server,
            1,
            |client, _| drop(send(client, &writes)),
            |client| {
                let at_once = numbers(&client.call(&format!("MGET {d} {c} {b} {a}")));
                assert!(
                    at_once.is_sorted() && at_once[3] - at_once[0] <= 1,
                    "{at_once:?}"
                );
                let in_turn = client.pipeline(&[d, c, b, a].map(|key| format!("GET {key}")));
                let in_turn = numbers(&Frame::Array(in_turn));
                assert!(in_turn.is_sorted(), "{in_turn:?}");
            },
        );
    });
}

#[test]
fn racing_transfers_keep_their_sum() {
    with_keys(|server, keys @ [a, b, c, d]| {
        server
            .client()
            .ok(&format!("MSET {a} 100 {b} 100 {c} 100 {d} 100"));
        let transfer = |client: &mut Client, turn: usize| {
            let (from, to) = (&keys[turn % 4], &keys[(turn + 1 + turn / 4 % 3) % 4]);
            if turn.is_multiple_of(3) {
                send(client, &format!("MULTI;DECRBY {from} 7;INCRBY {to} 7;EXEC"));
            } else {
                let old = numbers(&send(
                    client,
                    &format!("WATCH {from} {to};MGET {from} {to}"),
                ));
                send(
                    client,
                    &format!(
                        "MULTI;SET {from} {};SET {to} {};EXEC",
                        old[0] - 5,
                        old[1] + 5
                    ),
                );
            }
        };
        race(server, 3, transfer, |client| {
            let balances = numbers(&client.call(&format!("MGET {a} {b} {c} {d}")));
            assert_eq!(balances.iter().sum::<i64>(), 400);
        });
    });
}

#[test]
fn racing_moves_keep_their_elements() {
    with_keys(|server, keys @ [a, b, c, d]| {
        server.client().call(&format!("RPUSH {a} 1 2 3 4 5"));
        let shift = |client: &mut Client, turn: usize| {
            let (from, to) = (&keys[turn % 4], &keys[turn / 4 % 4]);
            send(
                client,
                &format!(
                    "LMOVE {from} {to} LEFT RIGHT;BLMOVE {to} {from} LEFT LEFT 0.001;RPOPLPUSH {from} {to}"
                ),
            );
        };
        let read = [a, b, c, d]
            .map(|key| format!("LRANGE {key} 0 -1"))
            .join(";");
        race(server, 3, shift, |client| {
            let lists = send(client, &format!("MULTI;{read};EXEC"));
            let mut elements: Vec<_> = items(&lists).iter().flat_map(texts).collect();
            elements.sort();
            assert_eq!(elements, ["1", "2", "3", "4", "5"]);
        });
    });
}

#[test]
fn sort_sees_its_weights_and_values_at_one_moment() {
    with_keys(|server, _| {
        let writes = "MSET w1 3 w2 2 w3 1 v1 c v2 b v3 a;MSET w1 1 w2 2 w3 3 v1 a v2 b v3 c";
        send(&mut server.client(), &format!("RPUSH ids 1 2 3;{writes}"));
        race(
            server,
            2,
            |client, _| drop(send(client, writes)),
            |client| {
                assert_eq!(client.texts("SORT ids BY w* GET v*"), ["a", "b", "c"]);
            },
        );
    });
}

#[test]
fn clients_killed_in_mid_command_strand_no_lock() {
    with_keys(|server, [a, b, c, d]| {
        let mut survivor = server.client();
        survivor.call(&format!("RPUSH {a} 1 2 3"));
        let requests = format!(
            "WATCH {c}\nRENAME {a} {b}\nMULTI\nRENAME {b} {a}\nSORT {a} BY w* GET v*\nEXEC\n\
             RENAME {b} {a}\nBLMOVE {c} {d} LEFT LEFT 0\n"
        );
        let vanish = |_: &mut Client, turn: usize| {
            // Closing with replies unread resets the connection.
            server
                .client()
                .send_raw(&requests.as_bytes()[..requests.len() - turn % 3 * 30]);
        };
        let check = |client: &mut Client| assert_eq!(client.integer(&format!("EXISTS {a} {b}")), 1);
        race(server, 1, vanish, check);
        wait_until("all are forgotten", || {
            survivor.info("connected_clients") == "1"
        });
        assert_eq!(survivor.info("blocked_clients"), "0");
        assert_eq!(
            send(&mut survivor, &format!("RPUSH {c} x;DEL {a} {b} {c} {d}")),
            Frame::Integer(2)
        );
    });
}
