//! Lua scripts and functions.

use std::thread;

use keyloom_tests::{Client, Frame, Server, bulk, compare, each_pair, each_setup, ok, wait_until};

const SPIN: &str = "while true do end";

/// `text` as one word of a command line.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.as_bytes().escape_ascii())
}

fn library(name: &str, body: &str) -> String {
    quoted(&format!(
        "#!lua name={name}\nredis.register_function('{name}', function(KEYS, ARGV) {body} end)"
    ))
}

fn is_error(reply: &Frame, start: &str) -> bool {
    matches!(reply, Frame::Error(text) if text.starts_with(start))
}

#[track_caller]
fn assert_error_starts(reply: Frame, start: &str) {
    assert!(
        is_error(&reply, start),
        "{reply:?} should start with {start}"
    );
}

fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || {
        is_error(&client.call("PING"), "BUSY")
    });
}

#[test]
fn scripts_give_the_results_that_they_give_on_valkey() {
    let scripts = include_str!("scripts.txt").lines();
    let scripts = scripts.filter(|line| !line.is_empty() && !line.starts_with("--"));
    each_pair(|pair| {
        for script in scripts.clone() {
            pair.call(&format!("EVAL {} 1 k 7", quoted(script)));
        }
    });
}

#[test]
fn the_script_cache_and_shebangs_agree_with_valkey() {
    compare(
        r##"
        EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0
        SCRIPT LOAD "return 1"
        EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0
        EVALSHA_RO e0e1f9fabfc9d4800c877a703b823ac0578ff8db 1
        SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db x
        SCRIPT SHOW e0e1f9fabfc9d4800c877a703b823ac0578ff8db
        SCRIPT FLUSH x
        SCRIPT FLUSH ASYNC
        SCRIPT SHOW e0e1f9fabfc9d4800c877a703b823ac0578ff8db
        SCRIPT LOAD "return ("
        SCRIPT KILL
        EVALSHA x -1
        EVAL "return 1" x
        EVAL "return 1" -1
        EVAL "return 1" 2 a
        EVAL_RO "return redis.call('get', KEYS[1])" 1 a
        EVAL_RO "return redis.call('del', KEYS[1])" 1 a
        EVAL "#!lua flags=no-writes,allow-oom\nreturn redis.call('del', KEYS[1])" 1 a
        EVAL_RO "#!lua\nreturn 1" 0
        EVAL "#!lua flags=\n\nerror('x')" 0
        EVAL "#!lua flags=x\n" 0
        EVAL "#!lua x\n" 0
        EVAL "#!x\n" 0
        EVAL "#!lua" 0
        COMMAND GETKEYS EVAL "return redis.call('get', 'c')" 2 a b c
        MULTI
        SCRIPT LOAD "return redis.call('incr', 'undeclared')"
        EVAL "return redis.call('incr', 'undeclared')" 0
        EVAL "redis.call('select', 1) redis.setresp(3) error('x')" 0
        GET undeclared
        EXEC
        "##,
    );
}

#[test]
fn past_maxmemory_a_script_is_refused_unless_it_has_written_or_says_so() {
    compare(
        r##"
        MSET a 1 b 1
        CONFIG SET maxmemory 1
        EVAL "return redis.call('get', KEYS[1])" 1 a
        EVAL "return redis.call('incr', KEYS[1])" 1 a
        EVAL "redis.call('del', 'b') return redis.call('incr', KEYS[1])" 1 a
        EVAL "#!lua\nreturn 1" 0
        EVAL "#!lua flags=no-writes\nreturn 1" 0
        EVAL "#!lua flags=allow-oom\nreturn redis.call('incr', KEYS[1])" 1 a
        FUNCTION LOAD "#!lua name=a\n"
        "##,
    );
}

#[test]
fn functions_agree_with_valkey() {
    let (get, incr) = (
        library("f", "return {redis.call('get', KEYS[1]), ARGV}"),
        library("f", "return redis.call('incr', 'undeclared')"),
    );
    compare(&format!(
        r##"
        FCALL f 0
        FUNCTION LOAD {get}
        FUNCTION LOAD {get}
        FCALL F 1 a b
        FCALL f x
        FCALL f 2 a
        FCALL f 0
        FCALL_RO f 1 a
        FUNCTION LIST WITHCODE
        FUNCTION LIST LIBRARYNAME x*
        FUNCTION LIST x
        FUNCTION STATS
        MULTI
        FUNCTION LOAD REPLACE {incr}
        FCALL f 0
        EXEC
        FUNCTION LOAD "#!lua name=other\nredis.register_function('f', function() end)"
        FUNCTION LOAD x {get}
        FUNCTION LOAD x
        FUNCTION LOAD "#!lua\n"
        FUNCTION LOAD "#!lua name=a x\n"
        FUNCTION LOAD "#!lua name=a-b\n"
        FUNCTION LOAD "#!x name=a\n"
        FUNCTION LOAD "#!lua name=a\n"
        FUNCTION LOAD "#!lua name=a\n("
        FUNCTION LOAD "#!lua name=a\nredis.call('ping')"
        FUNCTION LOAD "#!lua name=a\nredis.register_function{{function_name='g'}}"
        FUNCTION LOAD "#!lua name=a\nredis.register_function{{function_name='g', callback=function() end, flags={{'x'}}}}"
        FUNCTION LOAD "#!lua name=a\nredis.register_function('a-b', function() end)"
        FUNCTION DELETE a
        FUNCTION DELETE f
        FUNCTION LOAD "#!lua name=a\nredis.register_function{{function_name='g', description='d', flags={{'no-writes'}}, callback=function() return redis.call('del', 'a') end}}"
        FUNCTION LIST
        FCALL g 0
        FUNCTION KILL
        FUNCTION RESTORE x
        FUNCTION RESTORE x y
        FUNCTION FLUSH x
        FUNCTION FLUSH
        FCALL_RO g 0
        "##
    ));
}

#[test]
fn function_dumps_pass_both_ways_with_valkey() {
    let servers = [Server::keyloom(&[]), Server::valkey(&[])];
    let [mut keyloom, mut valkey] = servers.each_ref().map(Server::client);
    keyloom.call(&format!("FUNCTION LOAD {}", library("ours", "return 1")));
    valkey.call(&format!("FUNCTION LOAD {}", library("theirs", "return 2")));
    let dumps = [&mut valkey, &mut keyloom].map(|client| client.call("FUNCTION DUMP"));
    for (mut client, dump) in [keyloom, valkey].into_iter().zip(dumps) {
        let Frame::Bulk(dump) = dump else {
            panic!("{dump:?}")
        };
        let restore = [&b"FUNCTION"[..], b"RESTORE", &dump];
        assert_eq!(client.call_args(&restore), ok());
        assert_error_starts(client.call_args(&restore), "ERR Library");
        assert_eq!(
            client.integer("FCALL ours 0") + client.integer("FCALL theirs 0"),
            3
        );
    }
}

#[test]
fn a_script_that_is_loaded_in_a_pipeline_is_there_for_the_next_command() {
    each_pair(|pair| {
        for round in 0..20 {
            let body = match round % 2 {
                0 => "return redis.call('incr', KEYS[1])",
                _ => "return redis.call('incr', KEYS[1] .. 'x')",
            };
            let load = format!("FUNCTION LOAD REPLACE {}", library("f", body));
            let run = "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0";
            pair.pipeline(&[
                &load,
                "FCALL f 1 a",
                "EVAL 'return 1' 0",
                run,
                "SCRIPT FLUSH",
                run,
            ]);
        }
    });
}

#[test]
fn racing_scripts_are_atomic_whether_or_not_they_declare_their_keys() {
    const ROUNDS: usize = 100;
    // Each reads and then writes, so a lost update or a torn read shows.
    let step = |key| format!("redis.call('set', {key}, redis.call('get', {key}) + 1)");
    let declared = format!("for _, key in ipairs(KEYS) do {} end", step("key"));
    let built = format!("for i = 1, 4 do {} end", step("'n' .. i"));
    let writes = [
        format!("EVAL {} 4 n1 n2 n3 n4", quoted(&declared)),
        format!("EVAL {} 0", quoted(&built)),
        "FCALL f 4 n4 n3 n2 n1".into(),
    ];
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut reader = server.client();
        reader.ok("MSET n1 0 n2 0 n3 0 n4 0");
        reader.call(&format!("FUNCTION LOAD {}", library("f", &declared)));
        thread::scope(|scope| {
            let writers = writes.each_ref().map(|write| {
                let mut client = server.client();
                scope.spawn(move || {
                    (0..ROUNDS).for_each(|_| assert_eq!(client.call(write), Frame::Null))
                })
            });
            while !writers.iter().all(|writer| writer.is_finished()) {
                let reply = reader.call("MGET n1 n2 n3 n4");
                assert!(
                    matches!(&reply, Frame::Array(all) if all.iter().all(|one| *one == all[0])),
                    "{reply:?}"
                );
            }
        });
        assert_eq!(reader.call("GET n1"), bulk((ROUNDS * 3).to_string()));
    });
}

#[test]
fn a_script_on_declared_keys_leaves_other_keys_and_scripts_running() {
    each_setup(|setup| {
        let server = setup.start(&["--busy-reply-threshold", "0"]);
        let (mut spinner, mut other) = (server.client(), server.client());
        spinner.send(&format!(
            "EVAL \"redis.call('get', KEYS[1]) {SPIN}\" 1 held"
        ));
        wait_until("the script runs", || {
            other.info("long_running_scripts") == "1"
        });
        for key in 0..20 {
            let script = format!("EVAL \"return redis.call('incr', KEYS[1])\" 1 {key}");
            assert_eq!(other.integer(&script), 1);
        }
        other.ok("SCRIPT KILL");
        assert_error_starts(spinner.read(), "ERR Script killed by user with SCRIPT KILL");
    });
}

#[test]
fn a_pipeline_of_slow_scripts_publishes_in_order() {
    let script =
        "for i = 1, ARGV[1] do end redis.call('get', KEYS[1]) redis.call('publish', 'c', KEYS[1])";
    let calls: Vec<_> = (0..12)
        .map(|key| format!("EVAL {} 1 {key} {}", quoted(script), key % 2 * 300_000))
        .collect();
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut subscriber = server.client();
        subscriber.call("SUBSCRIBE c");
        server.client().pipeline(&calls);
        for key in 0..calls.len() {
            let message = [bulk("message"), bulk("c"), bulk(key.to_string())];
            assert_eq!(subscriber.read(), Frame::Array(message.into()));
        }
    });
}

#[test]
fn a_core_has_only_a_few_long_scripts_under_way() {
    let server = Server::keyloom(&["--shards", "1", "--busy-reply-threshold", "0"]);
    let (mut spinner, mut other) = (server.client(), server.client());
    spinner.send_raw(format!("EVAL '{SPIN}' 0\r\n").repeat(8).as_bytes());
    for _ in 0..2 {
        wait_until("four scripts run", || {
            other.info("long_running_scripts") == "4"
        });
        other.ok("SCRIPT KILL");
        // The killed four make way for the rest before the core reads another request.
        other.call("PING");
    }
    (0..8).for_each(|_| assert_error_starts(spinner.read(), "ERR Script killed"));
}

#[test]
fn a_long_script_makes_the_server_busy_until_it_is_killed() {
    each_setup(|setup| {
        let server = setup.start(&["--busy-reply-threshold", "10"]);
        let (mut spinner, mut other) = (server.client(), server.client());
        let body = format!("redis.call('get', 'undeclared') {SPIN}");
        other.call(&format!("FUNCTION LOAD {}", library("f", &body)));
        for (run, kind, other_kind) in [
            (format!("EVAL {} 0", quoted(&body)), "SCRIPT", "FUNCTION"),
            ("FCALL f 0".into(), "FUNCTION", "SCRIPT"),
        ] {
            spinner.send(&run);
            wait_until_busy(&mut other);
            assert_error_starts(other.call("GET a"), "BUSY");
            assert_error_starts(other.call(&format!("{other_kind} KILL")), "BUSY");
            other.ok(&format!("{kind} KILL"));
            assert_error_starts(
                spinner.read(),
                &format!("ERR Script killed by user with {kind} KILL"),
            );
            assert_eq!(other.call("GET a"), Frame::Null);
        }
    });
}

#[test]
fn a_script_that_has_written_cannot_be_killed() {
    let server = Server::keyloom(&["--busy-reply-threshold", "10"]);
    let (mut spinner, mut other) = (server.client(), server.client());
    spinner.send(&format!(
        "EVAL \"redis.call('set', KEYS[1], 1) {SPIN}\" 1 a"
    ));
    wait_until_busy(&mut other);
    assert_error_starts(other.call("SCRIPT KILL"), "UNKILLABLE");
    assert_error_starts(other.call("PING"), "BUSY");
}

#[test]
fn memory_is_bounded_for_a_script_and_for_the_cache() {
    let server = Server::keyloom(&["--shards", "2", "--lua-memory-limit", "4mb"]);
    let mut client = server.client();
    let hoard = "EVAL 'local t = {} for i = 1, 1e9 do t[i] = i end' 0";
    assert_error_starts(client.call(hoard), "ERR not enough memory");

    let loaded = client.text("SCRIPT LOAD 'return 0'");
    let evals: Vec<_> = (1..=600)
        .map(|number| format!("EVAL 'return {number}' 0"))
        .collect();
    assert_eq!(client.pipeline(&evals)[599], Frame::Integer(600));
    assert_eq!(client.info("number_of_cached_scripts"), "501");
    assert_eq!(client.integer(&format!("EVALSHA {loaded} 0")), 0);

    let padding = "x".repeat(1 << 20);
    let mut loads =
        (0..5).map(|number| client.call(&format!("SCRIPT LOAD 'return {number} --{padding}'")));
    assert!(loads.any(|reply| is_error(&reply, "OOM")));
}

#[test]
fn a_stop_with_a_save_kills_a_busy_script_that_has_not_written() {
    let mut server = Server::keyloom(&["--busy-reply-threshold", "10", "--save", "3600 1"]);
    let (mut spinner, mut other) = (server.client(), server.client());
    other.ok("SET a 1");
    spinner.send(&format!("EVAL \"redis.call('get', KEYS[1]) {SPIN}\" 1 a"));
    wait_until_busy(&mut other);
    for shutdown in ["SHUTDOWN", "SHUTDOWN SAVE", "SHUTDOWN FORCE"] {
        assert_error_starts(other.call(shutdown), "BUSY");
    }
    server.signal(libc::SIGTERM);
    assert!(server.wait_for_exit().success());
    server.restart();
    assert_eq!(server.client().call("GET a"), bulk("1"));
}

#[test]
fn a_stop_with_a_save_is_abandoned_behind_a_busy_script_that_has_written() {
    let mut server = Server::keyloom(&["--busy-reply-threshold", "10", "--save", "3600 1"]);
    let (mut spinner, mut other) = (server.client(), server.client());
    spinner.send(&format!(
        "EVAL \"redis.call('set', KEYS[1], 1) {SPIN}\" 1 a"
    ));
    wait_until_busy(&mut other);
    server.signal(libc::SIGTERM);
    wait_until("the stop is abandoned", || {
        server.log().contains("Not stopping")
    });
    assert_error_starts(other.call("PING"), "BUSY");
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    assert!(!server.snapshot().exists());
}

#[test]
fn shutdown_nosave_does_not_queue_behind_scripts() {
    let mut server = Server::keyloom(&["--shards", "1", "--busy-reply-threshold", "0"]);
    let (mut spinner, mut other) = (server.client(), server.client());
    spinner.send_raw(format!("EVAL '{SPIN}' 0\r\n").repeat(4).as_bytes());
    wait_until("four scripts run", || {
        other.info("long_running_scripts") == "4"
    });
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_snapshot_holds_a_library_together_with_the_rest_of_its_transaction() {
    let server = Server::keyloom(&["--shards", "2", "--busy-reply-threshold", "0"]);
    let (mut writer, mut other) = (server.client(), server.client());
    let spin = format!("EVAL '{SPIN}' 0");
    let load = format!("FUNCTION LOAD {}", library("late", "return 1"));
    writer.pipeline(&["MULTI", "SET a 1", &spin, &load]);
    writer.send("EXEC");
    wait_until("the script runs", || {
        other.info("long_running_scripts") == "1"
    });
    other.call("BGSAVE");
    other.ok("SCRIPT KILL");
    wait_until("the save ends", || other.info("rdb_saves") == "1");
    let mut reader = Server::keyloom(&[]);
    reader.restart_from(&server.snapshot());
    let replies = reader.client().pipeline(&["GET a", "FCALL late 0"]);
    assert_eq!(replies, [bulk("1"), Frame::Integer(1)]);
}
