use keyloom_tests::{Frame, compare, each_setup, wait_until};

#[test]
fn conditions_treat_no_deadline_as_the_latest() {
    compare(
        "EXPIRE k 100 ; TTL k ; PTTL k ; EXPIRETIME k ; PEXPIRETIME k ; PERSIST k ; SET k v ; TTL k
         EXPIRE k 100 XX ; EXPIRE k 100 GT ; EXPIRE k 100 LT ; EXPIRE k 200 NX ; EXPIRE k 200 LT
         PEXPIRE k 200000 XX GT ; TTL k ; PEXPIREAT k 4000000000000 gt ; EXPIREAT k 4000000000 GT
         EXPIREAT k 4000000000 LT ; PERSIST k ; PERSIST k ; EXPIRE k 100 XX LT ; EXPIRE k 100 NX
         EXPIRE k 1 NX XX ; EXPIRE k 1 NX GT ; EXPIRE k 1 GT LT ; EXPIRE k 1 WRONG ; EXPIRE k x
         EXPIRE k 9223372036854775807 ; EXPIRE k -9223372036854775808 ; PEXPIRE k 9223372036854775807
         EXPIREAT k 9223372036854775807 ; EXPIRE k -1 GT ; EXISTS k ; EXPIRE k -1 LT ; EXISTS k
         SET k v ; PEXPIREAT k 1 ; DBSIZE ; SET k v ; EXPIRE k 0 ; DBSIZE",
    );
}

#[test]
fn replacing_a_value_clears_its_deadline_and_changing_it_does_not() {
    compare(
        "SET k 1 EX 500 ; INCR k ; APPEND k 0 ; SETRANGE k 0 7 ; INCRBYFLOAT k 1 ; TTL k
         GETSET k 1 ; TTL k ; EXPIRE k 500 ; MSET k 1 j 2 ; TTL k ; EXPIRE k 500 ; SET k 1 ; TTL k
         SADD s x ; EXPIRE s 500 ; SADD s y ; TTL s ; SUNIONSTORE s s ; TTL s
         EXPIRE s 500 ; SREM s x y ; SADD s x ; TTL s",
    );
}

#[test]
fn no_command_sees_an_expired_key() {
    let reads = [
        "GET k",
        "EXISTS k j",
        "TTL k",
        "TYPE k",
        "KEYS *",
        "SCAN 0 COUNT 1000",
        "RANDOMKEY",
        "DEL k",
        "RENAME k j",
        "COPY k j",
        "MOVE k 1",
        "PERSIST k",
        "MSETNX k 1 j 1",
        "INCR k",
        "LPUSH k x",
    ];
    let steps =
        reads.map(|read| format!("FLUSHALL ; SET k 5 PX 1 ; DEBUG SLEEP 0.003 ; {read} ; TTL k"));
    compare(&format!("DEBUG SET-ACTIVE-EXPIRE 0 ; {}", steps.join("\n")));
}

#[test]
fn deadlines_keep_their_milliseconds_at_any_distance() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for deadline in [4_000_000_000_001, (1 << 48) + 1, i64::MAX - 1, i64::MAX] {
            client.ok(&format!("SET k v PXAT {deadline}"));
            assert_eq!(client.integer("PEXPIRETIME k"), deadline);
        }
    });
}

#[test]
fn expired_keys_are_reclaimed_without_being_touched() {
    let lasting = (0..2000).map(|i| format!("SET lasting{i} v EX 10000"));
    let lines: Vec<_> = lasting
        .chain((0..500).map(|i| format!("SET brief{i} v PX 20")))
        .collect();
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.ok("SELECT 5");
        client.pipeline(&lines);
        wait_until("they are counted", || client.info("expired_keys") == "500");
        assert_eq!(client.integer("DBSIZE"), 2000);
    });
}

#[test]
fn lifetimes_count_from_when_a_command_runs_however_long_it_waited() {
    const SLOW: &str = "EVAL \"local stop = os.clock() + 0.2 while os.clock() < stop do end \
        local time = redis.call('time') return time[1] * 1000 + time[2] / 1000\" 1 key";
    const LIFETIME_MS: i64 = 60_000;
    let writes = [
        ("SET key v PX 60000", "PEXPIRETIME key"),
        ("PSETEX key 60000 v", "PEXPIRETIME key"),
        ("MSETEX 2 key v other v PX 60000", "PEXPIRETIME other"),
        (
            "EVAL \"redis.call('set', KEYS[1], 'v', 'px', 60000)\" 1 key",
            "PEXPIRETIME key",
        ),
    ];
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for (write, ask) in writes {
            let replies = client.pipeline(&[SLOW, write, ask]);
            let [Frame::Integer(script_end), _, Frame::Integer(deadline)] = replies[..] else {
                panic!("{write}: {replies:?}");
            };
            assert!(
                deadline + 50 >= script_end + LIFETIME_MS,
                "{write}: {replies:?}"
            );
        }
        let replies = client.pipeline(&[SLOW, "PEXPIRE key 0", "EXISTS key"]);
        assert_eq!(replies[2], Frame::Integer(0));
    });
}
