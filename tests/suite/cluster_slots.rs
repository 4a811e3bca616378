//! What a node of a cluster runs, and what it sends elsewhere, beside Valkey.

use std::net::TcpListener;

use keyloom_tests::cluster::{Cluster, Node};
use keyloom_tests::{Pair, Program, assert_error, wait_until};

/// The other primary, which never answers.
const OTHER: &str = "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb";

struct Nodes([Node; 2]);

impl Nodes {
    fn pair(&self) -> Pair {
        Pair::new(self.0[0].client(), self.0[1].client())
    }

    fn wait_for(&self, field: &str, figure: usize) {
        for node in &self.0 {
            wait_until(field, || node.client().figure(field) == figure);
        }
    }
}

/// The tags {foo} (slot 12182) and {a} (15495) are the node's, {bar} (5061) and {b} (3300) are the
/// other's, and {c} (7365) is nobody's.
fn each_node(body: impl Fn(&mut Pair, &Nodes)) {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let (own, port) = ("a".repeat(40), silent.local_addr().unwrap().port());
    let file = format!(
        "{own} 127.0.0.1:1@1,,shard-id={own} myself,master - 0 0 1 connected 8000-16383\n\
         {OTHER} 127.0.0.1:{port}@{port},,shard-id={OTHER} master - 0 0 2 connected 0-7000\n\
         vars currentEpoch 2 lastVoteEpoch 0\n"
    );
    for shards in ["--shards 1", "--shards 4"] {
        let programs = [(Program::Keyloom, shards), (Program::Valkey, "")];
        let nodes = Nodes(programs.map(|(program, flags)| Node::from_file(program, &file, flags)));
        wait_until("both are up", || nodes.0.iter().all(Node::is_up));
        body(&mut nodes.pair(), &nodes);
    }
}

fn read_both(pair: &mut Pair) {
    assert_eq!(pair.keyloom.read(), pair.valkey.read());
}

#[test]
fn commands_are_run_moved_or_refused_by_their_slot() {
    each_node(|pair, _| {
        pair.script(
            "SET foo 1 ; GET foo ; GET bar ; SET bar 1 ; GET c ; MGET foo {foo}2 ; MGET foo a
             MGET bar {bar}2 ; MGET bar foo ; MGET c foo ; MSET {foo}1 a {foo}2 b ; DEL foo a
             RENAME {foo}1 {foo}3 ; RENAME {foo}3 a ; COPY foo {foo}4 ; COPY foo {foo}5 DB 1
             COPY foo {foo}5 DB 0 ; MOVE foo 1 ; SELECT 0 ; SELECT 1 ; SWAPDB 0 0 ; DBSIZE
             GET ; GET bar x ; OBJECT FREQ bar ; MEMORY USAGE bar ; EXISTS bar ; TOUCH foo bar
             BLPOP bar 0 ; BLPOP foo a 0 ; XREAD STREAMS bar 0 ; XREAD STREAMS {a}1 {a}2 0 0
             ZUNIONSTORE {a}z 1 bar ; ZUNIONSTORE {a}z x bar ; WATCH bar
             WATCH foo a ; PUBLISH bar m ; CLUSTER KEYSLOT {a}b ; CLUSTER KEYSLOT {}a ; KEYS bar
             RPUSH {a}l 2 1 ; MSET {a}w1 2 {a}w2 1 ; SORT {a}l BY {a}w* GET {a}w* GET #
             SORT {a}l BY w* ; SORT {a}l BY nosort ; SORT {a}l GET w* ; SORT {a}l BY {foo}*
             SORT {a}l GET {a*} ; SORT {a}l STORE bar ; SORT {a}l STORE {a}m ; SORT_RO bar
             GEORADIUS {a}g 0 0 1 km STORE foo ; READONLY ; GET bar ; READWRITE ; ASKING ; GET bar",
        );
        pair.pipeline(&["INCR foo", "GET bar", "INCR foo", "MGET foo a", "GET foo"]);
    });
}

#[test]
fn a_transaction_keeps_to_one_slot() {
    each_node(|pair, nodes| {
        pair.script(
            "MULTI ; SET foo 1 ; INCR {foo}2 ; PING ; EXEC
             MULTI ; SET foo 2 ; SET a 1 ; EXEC ; GET foo ; EXEC
             MULTI ; SET foo 3 ; GET bar ; EXEC ; GET foo
             MULTI ; MGET foo a ; EXEC ; MULTI ; PING ; EXEC
             WATCH foo ; MULTI ; SET a 1 ; EXEC ; MULTI ; DEL a ; EXEC ; MULTI ; SET a 2",
        );
        nodes
            .pair()
            .call(&format!("CLUSTER SETSLOT 15495 NODE {OTHER}"));
        pair.script("EXEC ; EXEC");
    });
}

#[test]
fn a_script_keeps_to_its_node() {
    each_node(|pair, _| {
        let scripts = [
            ("", "redis.call('set', KEYS[1], 1)", "1 foo"),
            ("", "1", "1 bar"),
            ("", "1", "2 foo a"),
            (
                "",
                "redis.pcall('get', 'bar').err:match('non local key.*')",
                "0",
            ),
            ("", "type(redis.pcall('get', 'c').err)", "1 foo"),
            (
                "",
                "{redis.call('get', 'foo'), redis.call('incr', 'a')}",
                "1 foo",
            ),
            ("#!lua\\n", "redis.pcall('incr', 'a')", "1 foo"),
            (
                "#!lua\\n",
                "{redis.pcall('get', 'a'), redis.pcall('get', 'foo')}",
                "0",
            ),
            (
                "#!lua flags=allow-cross-slot-keys\\n",
                "redis.call('incr', 'a')",
                "1 foo",
            ),
            ("#!lua flags=no-cluster\\n", "1", "0"),
            // Last, as Valkey 9.1 goes on to refuse the commands of later scripts.
            ("", "type(redis.pcall('mget', 'foo', 'a').err)", "0"),
        ];
        for (flags, value, keys) in scripts {
            pair.call(&format!("EVAL \"{flags}return {value}\" {keys}"));
        }
    });
}

#[test]
fn a_slot_in_transit_is_served_by_where_its_keys_are() {
    each_node(|pair, _| {
        pair.script(&format!(
            "MSET {{a}}1 x {{a}}2 y ; CLUSTER SETSLOT 15495 MIGRATING {OTHER}
             CLUSTER SETSLOT 3300 IMPORTING {OTHER}"
        ));
        pair.script(
            "GET {a}1 ; GET {a}3 ; SET {a}3 z ; MGET {a}1 {a}2 ; MGET {a}1 {a}3 ; MGET {a}3 {a}4
             MGET {a}3 {a}3 ; BLPOP {a}3 0 ; WATCH {a}3 ; SPUBLISH a m ; EVAL 'return 1' 1 {a}3
             EVAL \"return type(redis.pcall('get', '{a}3'))\" 1 {a}1
             MULTI ; GET {a}3 ; EXEC ; MULTI ; GET {a}1 ; DEL {a}2 ; EXEC ; GET {a}2
             GET b ; ASKING ; SET b 1 ; GET b ; ASKING ; GET b ; ASKING ; PING ; GET b
             ASKING ; MGET b {b}2 ; ASKING ; MGET {b}2 {b}2 ; ASKING ; SET {b}2 2
             ASKING ; MGET b {b}2 ; ASKING ; MULTI ; INCR b ; INCR {b}2 ; EXEC ; GET b
             ASKING ; MULTI ; INCR b ; INCR {b}3 ; EXEC ; RESTORE-ASKING {b}4 0 x
             ASKING ; EVAL \"return redis.call('incr', KEYS[1])\" 1 b",
        );
        let lines = [
            "DEL {a}1", "GET {a}1", "ASKING", "GET b", "GET b", "GET foo",
        ];
        pair.pipeline(&lines);
    });
}

#[test]
fn a_cluster_that_is_down_serves_what_its_settings_allow() {
    each_node(|pair, nodes| {
        pair.script("SET foo 1 ; CONFIG SET cluster-require-full-coverage yes");
        pair.call("CLUSTER DELSLOTS 9000");
        wait_until("both are down", || !nodes.0.iter().any(Node::is_up));
        let lines = "GET foo ; SET foo 2 ; GET bar ; GET c ; DBSIZE ; SPUBLISH foo m ; PUBLISH a m
            EVAL 'return 1' 1 foo ; EVAL_RO 'return 1' 1 foo ; MULTI ; SET foo 3 ; EXEC";
        pair.script(lines);
        pair.script(
            "CONFIG SET cluster-allow-reads-when-down yes cluster-allow-pubsubshard-when-down no",
        );
        pair.script(lines);
    });
}

#[test]
fn waiters_and_shard_subscribers_learn_that_their_slot_has_gone() {
    each_node(|pair, nodes| {
        let [mut waiter, mut listener] = [nodes.pair(), nodes.pair()];
        waiter.keyloom.send("BLPOP a 0");
        waiter.valkey.send("BLPOP a 0");
        nodes.wait_for("blocked_clients", 1);
        listener.script("SSUBSCRIBE bar ; SSUBSCRIBE a foo ; SSUBSCRIBE a ; SSUBSCRIBE foo");
        pair.script("SPUBLISH bar m ; SPUBLISH a m");
        read_both(&mut listener);
        pair.call(&format!("CLUSTER SETSLOT 15495 NODE {OTHER}"));
        read_both(&mut waiter);
        read_both(&mut listener);
        pair.call("PUBSUB SHARDCHANNELS");
    });
}

#[test]
fn a_slots_keys_are_counted_and_listed() {
    each_node(|pair, _| {
        let sets = Vec::from_iter((0..300).map(|number| format!("SET {{a}}{number} x")));
        pair.pipeline(&sets);
        let count = "CLUSTER COUNTKEYSINSLOT 15495";
        for change in [
            "DEL {a}1 {a}2",
            "RENAME {a}3 {a}4",
            "SET {a}new x",
            "SET foo x",
        ] {
            pair.script(&format!("{change} ; {count}"));
        }
        let mut listed = [&mut pair.keyloom, &mut pair.valkey]
            .map(|client| client.texts("CLUSTER GETKEYSINSLOT 15495 1000"));
        listed.iter_mut().for_each(|keys| keys.sort());
        assert_eq!(listed[0], listed[1]);
        assert_eq!(pair.keyloom.texts("CLUSTER GETKEYSINSLOT 15495 7").len(), 7);
        pair.script(
            "CLUSTER GETKEYSINSLOT 12182 0 ; CLUSTER GETKEYSINSLOT 12182 5 ; CLUSTER GETKEYSINSLOT 1 5
             CLUSTER GETKEYSINSLOT 16384 1 ; CLUSTER GETKEYSINSLOT 1 -1 ; CLUSTER GETKEYSINSLOT x 1
             CLUSTER COUNTKEYSINSLOT -1 ; CLUSTER COUNTKEYSINSLOT x ; FLUSHALL
             CLUSTER COUNTKEYSINSLOT 15495 ; CLUSTER GETKEYSINSLOT 15495 5",
        );
    });
}

#[test]
fn a_replica_reads_only_when_asked_and_a_lost_slots_keys_go_from_both() {
    for program in [Program::Valkey, Program::Keyloom] {
        let cluster = Cluster::form(&[program; 2], &[program], &[]);
        let [mut primary, mut rival, mut replica] = [0, 1, 2].map(|it| cluster.nodes[it].client());
        let moved = format!("MOVED 3300 {}", cluster.nodes[0].address());
        let sets = Vec::from_iter((0..1200).map(|number| format!("SET {{b}}{number} x")));
        primary.pipeline(&sets);
        primary.ok("SET bar stays");
        wait_until("it has the keys", || replica.integer("DBSIZE") == 1201);

        assert_eq!(replica.error("GET {b}1"), moved);
        replica.ok("READONLY");
        assert_eq!(replica.texts("MGET {b}1 {b}2"), ["x", "x"]);
        assert_eq!(
            replica.text("EVAL \"return redis.call('get', KEYS[1])\" 1 {b}1"),
            "x"
        );
        assert_eq!(replica.error("SET {b}1 y"), moved);
        assert!(replica.error("GET foo").starts_with("MOVED 12182"));
        assert!(replica.error("FLUSHALL").starts_with("READONLY"));
        replica.ok("READWRITE");
        assert_eq!(replica.error("GET {b}1"), moved);

        rival.ok(&format!(
            "CLUSTER SETSLOT 3300 IMPORTING {}",
            cluster.nodes[0].id
        ));
        rival.ok(&format!(
            "CLUSTER SETSLOT 3300 NODE {}",
            cluster.nodes[1].id
        ));
        wait_until("they are gone", || replica.integer("DBSIZE") == 1);
        assert_eq!(primary.texts("KEYS *"), ["bar"]);
    }
}

#[test]
fn a_failover_sends_every_waiter_to_the_new_primary() {
    for program in [Program::Valkey, Program::Keyloom] {
        let cluster = Cluster::form(&[program], &[program], &[]);
        let waiters = ["BLPOP b 0", "XREAD BLOCK 0 STREAMS {b}s $"].map(|line| {
            let mut waiter = cluster.nodes[0].client();
            waiter.send(line);
            waiter
        });
        let mut primary = cluster.nodes[0].client();
        wait_until("both wait", || primary.figure("blocked_clients") == 2);
        cluster.fail_over_to(1);
        let moved = format!("MOVED 3300 {}", cluster.nodes[1].address());
        for mut waiter in waiters {
            assert_error(waiter.read(), &moved);
        }
    }
}
