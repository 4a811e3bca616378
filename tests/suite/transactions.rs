use keyloom_tests::{Frame, compare, each_setup, ok, wait_until};

#[test]
fn an_error_at_run_time_spares_the_rest_of_the_block() {
    compare(
        "MULTI
         MSET a x b 2 c 3
         INCR a
         PEXPIRE b 100000
         PTTL b
         KEYS *
         EXEC",
    );
}

#[test]
fn a_refused_command_aborts_the_block() {
    compare(
        "EXEC ; DISCARD ; MULTI ; EXEC ; MULTI ; SET a 1 ; DISCARD ; MULTI ; SET a 1 ; NOSUCH ; EXEC
         MULTI ; SET a 1 ; GET ; SET b 1 ; EXEC ; MULTI ; SET a 1 ; MULTI ; EXEC ; EXEC
         MULTI ; WATCH a ; EXEC ; MULTI ; SET a 1 ; EXEC now ; EXEC ; DBSIZE",
    );
}

#[test]
fn select_inside_a_block_applies_from_there_on() {
    compare(
        "MULTI ; MSET a 0 b 0 ; SELECT 1 ; MSET a 1 c 1 ; SELECT 99 ; RENAME a d ; DBSIZE ; EXEC
         KEYS * ; MULTI ; SELECT 0 ; DISCARD ; KEYS * ; MULTI ; SWAPDB 0 1 ; MGET a b c d ; FLUSHDB
         SET e 1 ; PING ; EXEC ; KEYS *",
    );
}

#[test]
fn blocking_commands_do_not_wait_inside_a_block() {
    compare(
        "MULTI ; BLPOP a b 0 ; BLMOVE a b LEFT LEFT 0 ; BZPOPMIN a 0 ; BLMPOP 0 1 a LEFT
         RPUSH a x ; BRPOPLPUSH a b 0 ; BRPOP a b 0 ; EXEC",
    );
}

#[test]
fn time_stands_still_inside_a_block() {
    compare(
        "MULTI ; MSET a 1 b 1 ; PEXPIRE a 1 ; PEXPIRE b 1 ; DEBUG SLEEP 0.01 ; MGET a b ; EXEC ; MGET a b",
    );
}

#[test]
fn watch_trips_exactly_when_another_client_changes_the_key() {
    let changes = [
        "SET k 1",
        "DEL k",
        "INCR k",
        "EXPIRE k 100",
        "RENAME k j",
        "RENAME other k",
        "MOVE k 1",
        "COPY other k REPLACE",
        "MSET j 1 k 1",
        "FLUSHDB",
        "FLUSHALL ASYNC",
        "SWAPDB 0 1",
        "SET absent 1",
    ];
    let others = [
        "GET k",
        "SETNX k 2",
        "LPUSH k x",
        "PERSIST k",
        "DEL absent",
        "COPY k j",
        "SWAPDB 1 2",
    ];
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut watcher, mut other) = (server.client(), server.client());
        for line in changes.into_iter().chain(others) {
            other.pipeline(&["FLUSHALL", "MSET k 1 other 2"]);
            watcher.ok("WATCH absent k");
            other.call(line);
            let replies = watcher.pipeline(&["MULTI", "SET done 1", "EXEC", "EXISTS done"]);
            let expected = if changes.contains(&line) {
                [Frame::NullArray, Frame::Integer(0)]
            } else {
                [Frame::Array(vec![ok()]), Frame::Integer(1)]
            };
            assert_eq!(replies[2..], expected, "{line}");
        }
    });
}

#[test]
fn watch_ends_with_exec_discard_or_unwatch_and_keeps_its_database() {
    compare(
        "WATCH k ; SET k 1 ; MULTI ; EXEC ; SET k 2 ; MULTI ; EXEC
         WATCH k ; SET k 1 ; UNWATCH ; MULTI ; EXEC ; WATCH k ; SET k 1 ; MULTI ; DISCARD ; MULTI ; EXEC
         WATCH k ; SET k 1 ; MULTI ; UNWATCH ; EXEC ; WATCH k ; SELECT 1 ; SET k 1 ; MULTI ; EXEC
         WATCH none ; FLUSHALL ; SWAPDB 0 1 ; MULTI ; EXEC
         SET k 1 ; SELECT 0 ; WATCH k ; SWAPDB 0 1 ; MULTI ; EXEC",
    );
}

#[test]
fn watch_trips_on_expiry_unless_the_key_had_already_expired() {
    compare(
        "DEBUG SET-ACTIVE-EXPIRE 0 ; SET k v PX 1 ; DEBUG SLEEP 0.003 ; WATCH k ; DEL k ; MULTI ; EXEC
         SET k v PX 1 ; DEBUG SLEEP 0.003 ; SELECT 1 ; WATCH k ; SWAPDB 0 1 ; GET k ; MULTI ; EXEC",
    );
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for active in [0, 1] {
            client.ok(&format!("DEBUG SET-ACTIVE-EXPIRE {active}"));
            wait_until("the key is watched before it expires", || {
                let replies = client.pipeline(&["UNWATCH", "SET k v PX 50", "WATCH k", "EXISTS k"]);
                replies[3] == Frame::Integer(1)
            });
            let replies = client.pipeline(&["DEBUG SLEEP 0.06", "MULTI", "EXEC"]);
            assert_eq!(replies[2], Frame::NullArray);
        }
    });
}

#[test]
fn commands_after_a_select_denied_at_exec_run_in_the_old_database() {
    let server = keyloom_tests::Server::keyloom(&["--shards", "4"]);
    let (mut admin, mut client) = (server.client(), server.client());
    let [a, b] = admin.spread_keys("key");
    admin.ok(&format!("MSET {a} 1 {b} 2"));
    admin.ok("ACL SETUSER user on nopass ~* +@all");
    client.ok("AUTH user any");
    client.pipeline(&[
        "MULTI",
        "SELECT 1",
        &format!("INCR {a}"),
        &format!("INCR {b}"),
    ]);
    admin.ok("ACL SETUSER user -select");
    client.call("EXEC");
    assert_eq!(admin.texts(&format!("MGET {a} {b}")), ["2", "3"]);
}
