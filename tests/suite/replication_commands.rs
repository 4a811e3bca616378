//! The commands and refusals of replication, held against Valkey's.

use keyloom_tests::following::{follow, keyloom_node, node, wait_for_link};
use keyloom_tests::{
    Frame, Pair, Program, Relay, Server, assert_error, compare, items, ok, wait_until,
};

/// A primary and a replica, of Keyloom and of Valkey.
struct Groups {
    primaries: [Server; 2],
    replicas: [Server; 2],
    relays: [Relay; 2],
}

fn each_group(body: impl Fn(&Groups)) {
    for shards in [1, 4] {
        let [primaries, replicas] =
            [(); 2].map(|()| [Program::Keyloom, Program::Valkey].map(|it| node(it, shards, &[])));
        let relays = [0, 1].map(|at| Relay::to(primaries[at].port));
        (0..2).for_each(|at| follow(&replicas[at], relays[at].port));
        pair(&primaries).script("SET key 1 ; WAIT 1 0");
        body(&Groups {
            primaries,
            replicas,
            relays,
        });
    }
}

fn pair([keyloom, valkey]: &[Server; 2]) -> Pair {
    Pair::new(keyloom.client(), valkey.client())
}

#[test]
fn bad_arguments_get_valkeys_errors() {
    compare(
        "REPLICAOF a ; REPLICAOF a b ; REPLICAOF a 70000 ; SLAVEOF a -1 ; ROLE ; ROLE x
         REPLCONF ; REPLCONF a ; REPLCONF a b ; REPLCONF listening-port x ; REPLCONF capa any
         REPLCONF listening-port 7 ip-address host capa eof ; REPLCONF version 1.2 ; REPLCONF version 9.0.1
         REPLCONF rdb-only 2 ; REPLCONF rdb-filter-only keys ; PSYNC a ; PSYNC a b ; PSYNC a 1 FAILOVER
         MULTI ; SYNC ; PSYNC ? -1 ; EXEC ; READONLY ; READWRITE ; SHUTDOWN ABORT
         FAILOVER ; FAILOVER ABORT ; FAILOVER TIMEOUT 0 ; FAILOVER TIMEOUT x ; FAILOVER TO a ; FAILOVER x
         MULTI ; WAIT 1 0 ; WAITAOF 0 1 0 ; EXEC ; EVAL \"return redis.call('wait', 1, 0)\" 0",
    );
}

#[test]
fn a_replica_refuses_what_valkeys_refuses() {
    each_group(|groups| {
        let mut replica = pair(&groups.replicas);
        replica.script(
            "GET key ; SET key 2 ; DEL key ; FLUSHALL ; BLPOP list 1 ; PUBLISH a b ; FUNCTION FLUSH
             MULTI ; GET key ; SET key 2 ; EXEC ; WAIT 0 0 ; WAITAOF 0 0 0 ; FAILOVER ; SORT_RO list
             EVAL \"return redis.pcall('set', 'key', 2)\" 0 ; EVAL \"#!lua\\nreturn 1\" 0
             EVAL \"#!lua flags=no-writes\\nreturn redis.call('get', 'key')\" 0
             CONFIG SET replica-read-only no ; SET own 1 ; GET own ; CONFIG SET replica-read-only yes
             CONFIG SET replica-serve-stale-data no ; GET key",
        );
        replica.script("MULTI ; PING");
        groups.relays.iter().for_each(Relay::cut);
        groups
            .replicas
            .iter()
            .for_each(|it| wait_for_link(it, "down"));
        replica.script(
            "EXEC ; GET key ; SET key 2 ; PING ; ECHO a ; DBSIZE ; SELECT 0 ; PUBLISH a b ; PSYNC ? -1
             EVAL \"return 1\" 0 ; EVAL \"return redis.pcall('get', 'key')\" 0
             EVAL \"#!lua flags=no-writes\\nreturn 1\" 0
             EVAL \"#!lua flags=no-writes,allow-stale\\nreturn 1\" 0
             CONFIG SET replica-serve-stale-data yes ; GET key ; SYNC ; REPLICAOF NO ONE ; SET key 2",
        );
    });
}

#[test]
fn a_primary_answers_as_valkeys_does() {
    each_group(|groups| {
        let mut primary = pair(&groups.primaries);
        primary.script(
            "SET key 1 ; WAIT 1 0 ; WAIT 2 20 ; WAIT -1 0 ; WAITAOF 0 1 20 ; FAILOVER FORCE ; FAILOVER TO host 1
             CONFIG SET min-replicas-to-write 2 ; SET key 2 ; GET key ; MULTI ; INCR key ; EXEC
             EVAL \"return redis.pcall('set', 'key', 2)\" 0 ; EVAL \"#!lua\\nreturn 1\" 0
             CONFIG SET min-replicas-max-lag 0 ; SET key 2 ; CONFIG SET min-replicas-max-lag 100
             CONFIG SET min-replicas-to-write 1 ; SET key 3 ; WAIT 1 0",
        );
        groups.relays.iter().for_each(Relay::freeze);
        primary.script("WAIT 1 20 ; SET key 4 ; WAIT 1 20");
        // Another connection has written nothing, so it has nothing to wait for.
        pair(&groups.primaries).script("WAIT 1 0");
        groups.relays.iter().for_each(Relay::cut);
        for server in &groups.primaries {
            wait_until("it has gone", || {
                server.client().figure("connected_slaves") == 0
            });
        }
        primary.script("SET key 5");
    });
}

#[test]
fn info_role_and_client_list_describe_both_ends_as_valkeys_do() {
    each_group(|groups| {
        for (servers, kind, flag) in [
            (&groups.primaries, "replica", "S"),
            (&groups.replicas, "master", "M"),
        ] {
            let [ours, theirs] = servers.each_ref().map(|server| {
                let mut client = server.client();
                assert!(
                    client
                        .text(&format!("CLIENT LIST TYPE {kind}"))
                        .contains(&format!(" flags={flag}"))
                );
                assert_eq!(
                    client
                        .text("CLIENT LIST TYPE normal")
                        .matches(&format!("flags={flag}"))
                        .count(),
                    0
                );
                let info = client.text("INFO replication");
                let names = info
                    .lines()
                    .filter_map(|line| Some(line.split_once(':')?.0.to_owned()));
                let role = Vec::from_iter(
                    items(&client.call("ROLE"))
                        .iter()
                        .map(std::mem::discriminant),
                );
                (
                    Vec::from_iter(names),
                    role,
                    items(&client.call("HELLO"))[11].clone(),
                )
            });
            let of_dual_channel = |name: &&String| !name.starts_with("replicas_");
            assert_eq!(
                ours.0,
                Vec::from_iter(theirs.0.iter().filter(of_dual_channel).cloned())
            );
            assert_eq!((ours.1, ours.2), (theirs.1, theirs.2));
        }
    });
}

#[test]
fn a_primary_that_is_demoted_ends_waits_and_transactions_and_redirects() {
    each_group(|groups| {
        let [ours, theirs] = groups.primaries.each_ref().map(|server| {
            let [mut popper, mut waiter, mut queuer, mut client] = [(); 4].map(|()| server.client());
            popper.send("BLPOP list 0");
            waiter.send("WAIT 5 0");
            queuer.pipeline(&["MULTI", "SET key 2"]);
            wait_until("both wait", || client.figure("blocked_clients") == 2);
            let script = "MULTI;REPLICAOF 127.0.0.1 1;EXEC;REPLICAOF 127.0.0.1 1;CLIENT CAPA redirect;\
                          SET key 2;GET key;PING;READONLY;GET key;SET key 2";
            let mut replies = client.pipeline(&Vec::from_iter(script.split(';')));
            replies.extend([popper.read(), waiter.read(), queuer.call("EXEC")]);
            replies
        });
        assert_eq!(ours, theirs);
    });
}

#[test]
fn a_wait_can_be_unblocked_and_ends_with_its_client() {
    let server = keyloom_node(4, &[]);
    let (mut waiter, mut client) = (server.client(), server.client());
    let id = waiter.integer("CLIENT ID");
    let mut block = |waiter: &mut keyloom_tests::Client| {
        waiter.send("WAIT 1 0");
        wait_until("it waits", || client.figure("blocked_clients") == 1);
    };
    block(&mut waiter);
    assert_eq!(server.client().integer(&format!("CLIENT UNBLOCK {id}")), 1);
    assert_eq!(waiter.read(), Frame::Integer(0));
    block(&mut waiter);
    server.client().call(&format!("CLIENT UNBLOCK {id} ERROR"));
    assert_error(waiter.read(), "UNBLOCKED");
    block(&mut waiter);
    drop(waiter);
    wait_until("it has gone", || client.figure("connected_clients") == 1);
    assert_eq!(client.figure("blocked_clients"), 0);
}

#[test]
fn a_failover_that_cannot_finish_lets_the_writes_go_on() {
    let (primary, replica) = (keyloom_node(4, &[]), keyloom_node(1, &[]));
    let relay = Relay::to(primary.port);
    follow(&replica, relay.port);
    relay.freeze();
    let (mut client, mut writer) = (primary.client(), primary.client());
    writer.ok("SET key 1");
    client.ok("FAILOVER TIMEOUT 50");
    writer.ok("SET key 2");
    client.ok("FAILOVER");
    writer.send("SET key 3");
    assert_eq!(client.info("master_failover_state"), "waiting-for-sync");
    assert_eq!(
        client.error("FAILOVER"),
        "ERR FAILOVER already in progress."
    );
    assert_error(client.call("REPLICAOF NO ONE"), "while failing over");
    assert_eq!(client.text("GET key"), "2");
    client.ok("FAILOVER ABORT");
    assert_eq!(writer.read(), ok());

    // The target refuses to take over, having become a primary by itself.
    replica.client().ok("REPLICAOF NO ONE");
    client.ok(&format!(
        "FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE",
        replica.port
    ));
    writer.ok("SET key 4");
    assert_eq!(client.info("role"), "master");
    assert!(primary.log().contains("can't be sent to a master"));
}

#[test]
fn info_gives_the_rate_of_the_stream_at_both_ends() {
    let (primary, replica) = (keyloom_node(2, &[]), keyloom_node(1, &[]));
    follow(&replica, primary.port);
    let (mut client, mut reader) = (primary.client(), replica.client());
    wait_until("both see the stream", || {
        client.ok(&format!("SET key {}", "v".repeat(1000)));
        client.info("instantaneous_output_repl_kbps") != "0.00"
            && reader.info("instantaneous_input_repl_kbps") != "0.00"
    });
    assert_eq!(client.info("instantaneous_input_repl_kbps"), "0.00");
}
