//! The latency monitor, COMMANDLOG, and the reports on memory.

use keyloom_tests::{
    Client, Frame, Server, bulk, compare, each_pair, each_scale, items, texts, wait_until,
};

/// Each entry's amount and words, the newest first.
fn entries(client: &mut Client, log: &str) -> Vec<(Frame, Vec<String>)> {
    let entries = client.call(&format!("COMMANDLOG GET -1 {log}"));
    let essentials = |entry| (items(entry)[2].clone(), texts(&items(entry)[3]));
    items(&entries).iter().map(essentials).collect()
}

#[test]
fn bad_arguments_get_valkeys_errors() {
    compare(
        "COMMANDLOG GET 1 x ; COMMANDLOG GET -2 slow ; COMMANDLOG LEN x ; COMMANDLOG RESET x
         COMMANDLOG LEN LARGE-REPLY ; LATENCY GRAPH command ; LATENCY HISTORY command
         LATENCY RESET ; LATENCY LATEST ; MEMORY PURGE ; LOLWUT VERSION x
         DEBUG ERROR 'MINE is this' ; DEBUG ERROR \"A\\r\\n+B\" ; PING",
    );
}

#[test]
fn large_requests_and_replies_are_logged_with_the_sizes_that_valkey_gives() {
    each_pair(|pair| {
        let (medium, long) = ("m".repeat(2000), "l".repeat(200_000));
        pair.call(
            "CONFIG SET commandlog-request-larger-than 1000 commandlog-reply-larger-than 1000",
        );
        pair.script(&format!(
            "SET small v ; SET medium {medium} ; SET long {long} ; GET small ; GET medium ; GET long
             EVAL \"return #redis.call('get', KEYS[1])\" 1 long"
        ));
        for (log, len) in [("large-reply", 3), ("large-request", 2)] {
            let ours = entries(&mut pair.keyloom, log);
            assert_eq!(ours.len(), len, "{ours:?}");
            assert_eq!(ours, entries(&mut pair.valkey, log)[..]);
            pair.script(&format!("COMMANDLOG RESET {log} ; COMMANDLOG LEN {log}"));
        }
    });
}

#[test]
fn a_log_of_every_command_shows_one_that_waits_once_it_is_served() {
    each_scale(|setup| {
        let server = setup.start(&["--slowlog-log-slower-than", "0"]);
        let (mut waiter, mut client) = (server.client(), server.client());
        let pops = |client: &mut Client| {
            let entries = entries(client, "slow");
            entries
                .iter()
                .filter(|(_, words)| words[0] == "BLPOP")
                .count()
        };
        waiter.send("BLPOP list 0");
        wait_until("it blocks", || client.figure("blocked_clients") == 1);
        assert_eq!(pops(&mut client), 0);
        client.call("RPUSH list x");
        waiter.read();
        assert_eq!(pops(&mut client), 1);
    });
}

#[test]
fn the_monitor_records_delays_only_while_it_is_on() {
    each_scale(|setup| {
        let server = setup.start(&["--slowlog-log-slower-than", "-1"]);
        let mut client = server.client();
        client.ok("DEBUG SLEEP 0.06");
        assert!(items(&client.call("LATENCY LATEST")).is_empty());
        assert!(client.text("LATENCY DOCTOR").contains("is off"));
        client.ok("CONFIG SET latency-monitor-threshold 50");
        client.ok("DEBUG SLEEP 0.06");
        client.ok("DEBUG SLEEP 0.1");
        client.ok("CONFIG SET latency-monitor-threshold 0");
        let latest = client.call("LATENCY LATEST");
        let event = items(&items(&latest)[0]);
        assert_eq!(event[0], bulk("command"));
        let [
            ..,
            Frame::Integer(100..),
            Frame::Integer(160..),
            Frame::Integer(2..),
        ] = event
        else {
            panic!("{event:?}");
        };
        assert!(!items(&client.call("LATENCY HISTORY command")).is_empty());
        assert!(
            client
                .text("LATENCY GRAPH command")
                .starts_with("command - high ")
        );
        assert!(client.text("LATENCY DOCTOR").contains("SLOWLOG GET"));
        assert_eq!(client.integer("SLOWLOG LEN"), 0);
        assert_eq!(client.integer("LATENCY RESET other"), 0);
        assert_eq!(client.integer("LATENCY RESET COMMAND"), 1);
        assert!(items(&client.call("LATENCY HISTORY command")).is_empty());
    });
}

#[test]
fn the_memory_doctor_notices_a_peak_that_has_passed() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    assert!(client.text("MEMORY DOCTOR").contains("Nothing else"));
    client.call("SETRANGE large 50000000 x");
    wait_until("it is counted", || {
        client.figure("used_memory") > 50_000_000
    });
    client.call("DEL large");
    wait_until("it is freed", || {
        client.text("MEMORY DOCTOR").contains("peak")
    });
    assert!(client.text("MEMORY MALLOC-STATS").contains("peak"));
}
