//! Nodes on one bus: Keyloom alone, and mixed with Valkey and Redis 7.0.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use keyloom_tests::Program::{self, Keyloom, Redis, Valkey};
use keyloom_tests::certificates::Certificates;
use keyloom_tests::cluster::{Cluster, ClusterClient, Load, Node, key_in, redis_cli};
use keyloom_tests::following::catch_up;
use keyloom_tests::{Client, Frame, bulk, free_port, items, ok, wait_until};

use crate::statistics::get;

/// One in each third of the slots, and some in the first slots of each, which move first.
fn counters() -> Vec<String> {
    let starts = [0, 2, 9, 3000, 5461, 5463, 5470, 9000, 10923, 10925, 15000];
    starts
        .map(|start| key_in(|slot| (start..start + 2).contains(&slot)))
        .into()
}

fn reshape_with_redis_cli(programs: [Program; 4]) {
    // Otherwise the emptied node would turn into a replica while it is still being given orders.
    let stays = ["--cluster-allow-replica-migration", "no"];
    // `redis-cli` gives up if a stalled node is taken for failed.
    let flags = [stays, ["--cluster-node-timeout", "60000"]].concat();
    let mut cluster = Cluster {
        nodes: programs.map(|it| Node::start(it, &flags)).into(),
    };
    let added = cluster.nodes.pop().unwrap();
    let (entry, id) = (cluster.nodes[0].address(), added.id.clone());
    let addresses = Vec::from_iter(cluster.nodes.iter().map(Node::address));
    redis_cli(&format!("create {}", addresses.join(" ")));
    cluster.settle();
    let load = Load::start(&cluster, counters());
    redis_cli(&format!("add-node {} {entry}", added.address()));
    cluster.nodes.push(added);
    let keys_moved = |cluster: &Cluster| cluster.nodes[3].client().integer("DBSIZE");
    for (step, has_keys) in [
        (
            format!("reshard {entry} --cluster-from all --cluster-to {id} --cluster-slots 18"),
            true,
        ),
        (
            format!("rebalance {entry} --cluster-weight {id}=0.007"),
            true,
        ),
        (format!("rebalance {entry} --cluster-weight {id}=0"), false),
    ] {
        cluster.settle();
        assert!(redis_cli(&step).contains("Moving"), "{step}");
        assert_eq!(keys_moved(&cluster) > 0, has_keys, "{step}");
        load.verify();
    }
    cluster.settle();
    drop(load);
    redis_cli(&format!("del-node {entry} {id}"));
    assert_eq!(cluster.nodes.pop().unwrap().view().len(), 1);
    cluster.settle();
    let report = redis_cli(&format!("check {entry}"));
    assert!(
        report.contains(&format!("{} keys in 3 masters", counters().len())),
        "{report}"
    );
}

#[test]
fn redis_cli_forms_and_reshapes_a_cluster_of_keyloom() {
    reshape_with_redis_cli([Keyloom; 4]);
}

#[test]
fn redis_cli_forms_and_reshapes_a_cluster_with_valkey() {
    reshape_with_redis_cli([Valkey, Keyloom, Valkey, Keyloom]);
}

#[test]
fn redis_cli_forms_and_reshapes_a_cluster_with_redis() {
    reshape_with_redis_cli([Keyloom, Redis, Keyloom, Redis]);
}

/// The first primary is killed, so its replica needs the votes of both others.
fn elect(primary: Program, voters: Program, replica: Program) {
    let mut cluster = Cluster::form(&[primary, voters, voters], &[replica], &[]);
    let key = key_in(|slot| slot < 100);
    assert_eq!(cluster.client().call(&format!("SET {key} kept")), ok());
    catch_up(&cluster.nodes[3], &cluster.nodes[0]);
    cluster.set_node_timeout(1500);
    cluster.nodes[0].server.kill();
    wait_until("the replica is elected", || cluster.nodes[3].is_primary());
    cluster.nodes[0].server.restart();
    cluster.set_node_timeout(4000);
    cluster.settle();
    assert!(!cluster.nodes[0].is_primary());
    assert_eq!(cluster.client().call(&format!("GET {key}")), bulk("kept"));
}

#[test]
fn valkey_elects_keyloom() {
    elect(Valkey, Valkey, Keyloom);
}

#[test]
fn keyloom_elects_valkey() {
    elect(Keyloom, Keyloom, Valkey);
}

#[test]
fn redis_elects_keyloom() {
    elect(Redis, Redis, Keyloom);
}

#[test]
fn keyloom_elects_redis() {
    elect(Keyloom, Keyloom, Redis);
}

#[test]
fn keyloom_replicas_take_over_a_valkey_cluster_and_hand_it_back_without_losing_a_write() {
    let cluster = Cluster::form(&[Valkey; 3], &[Keyloom; 3], &[]);
    let load = Load::start(&cluster, counters());
    for heir in [3, 4, 5, 0, 1, 2] {
        cluster.fail_over_to(heir);
        cluster.settle();
        load.verify();
    }
}

#[test]
fn a_primary_that_is_told_to_stop_refuses_if_safe_and_hands_over_if_asked() {
    let mut cluster = Cluster::form(&[Keyloom; 3], &[Keyloom, Valkey], &[]);
    cluster.set_node_timeout(600_000);
    for (old, heir) in [(0, 3), (1, 4)] {
        let mut client = cluster.nodes[old].client();
        client.ok("CONFIG SET cluster-manual-failover-timeout 30000 shutdown-on-sigterm failover");
        assert!(client.error("SHUTDOWN SAFE").contains("Errors trying"));
        let key = key_in(|slot| usize::from(slot) / 5461 == old);
        client.ok(&format!("SET {key} kept"));
        match old {
            0 => client.send("SHUTDOWN FAILOVER"),
            _ => cluster.nodes[old].server.signal(libc::SIGTERM),
        }
        assert!(cluster.nodes[old].server.wait_for_exit().success());
        assert_eq!(
            cluster.nodes[heir].client().text(&format!("GET {key}")),
            "kept"
        );
        cluster.nodes[old].server.respawn();
        cluster.settle();
    }
}

#[test]
fn a_slot_that_a_primary_has_opened_stays_open_after_its_replica_takes_over() {
    for (primary, replica) in [(Valkey, Keyloom), (Keyloom, Keyloom), (Keyloom, Valkey)] {
        fail_over_with_an_open_slot(primary, replica);
    }
}

fn fail_over_with_an_open_slot(primary: Program, replica: Program) {
    let cluster = Cluster::form(&[primary, Keyloom], &[replica], &[]);
    let [source, target, heir] = &cluster.nodes[..] else {
        unreachable!()
    };
    let key = key_in(|slot| slot == 7);
    wait_until("the replica is online", || {
        source.client().text("INFO").contains("state=online")
    });
    target
        .client()
        .ok(&format!("CLUSTER SETSLOT 7 IMPORTING {}", source.id));
    source
        .client()
        .ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", target.id));
    cluster.fail_over_to(2);
    cluster.settle();
    assert_eq!(
        heir.client().error(&format!("GET {key}")),
        format!("ASK 7 {}", target.address())
    );
    assert!(target.view()[&target.id].contains(&format!("[7-<-{}]", heir.id)));
}

#[test]
fn a_whole_cluster_comes_back_from_its_files_and_a_minority_takes_no_writes() {
    let flags = ["--appendonly", "yes", "--appendfsync", "always"];
    let mut cluster = Cluster::form(&[Keyloom; 3], &[Keyloom], &flags);
    let write = format!("INCR {}", key_in(|slot| slot < 100));
    assert_eq!(cluster.client().call(&write), Frame::Integer(1));
    cluster.nodes[0]
        .client()
        .ok("CONFIG SET cluster-node-timeout 500");
    cluster.nodes[1..]
        .iter_mut()
        .for_each(|node| node.server.kill());
    wait_until("the cluster is down", || !cluster.nodes[0].is_up());
    assert!(
        cluster.nodes[0]
            .client()
            .error(&write)
            .starts_with("CLUSTERDOWN")
    );
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.server.restart());
    cluster.settle();
    for node in &cluster.nodes {
        assert_eq!(node.client().text("CLUSTER MYID"), node.id);
    }
    assert!(!cluster.nodes[3].is_primary());
    assert_eq!(cluster.client().call(&write), Frame::Integer(2));
}

#[test]
fn a_primary_that_comes_back_empty_is_replaced_by_its_replica_wherever_it_comes_back() {
    // No failure is noticed in the time that this takes.
    let flags = ["--cluster-node-timeout", "60000"];
    let mut cluster = Cluster::form(&[Keyloom; 3], &[Keyloom], &flags);
    let key = key_in(|slot| slot < 100);
    assert_eq!(cluster.client().call(&format!("SET {key} kept")), ok());
    for (primary, replica, moves) in [(0, 3, false), (3, 0, true)] {
        let mut client = cluster.nodes[replica].client();
        wait_until("the replica has the key", || {
            client.call("DBSIZE") == Frame::Integer(1)
        });
        cluster.nodes[primary].server.kill();
        let old = &mut cluster.nodes[primary];
        if moves {
            let mut new = Node::start(Keyloom, &flags);
            new.server.kill();
            fs::copy(old.dir().join("nodes.conf"), new.dir().join("nodes.conf")).unwrap();
            new.server.restart();
            (old.server, old.bus_port) = (new.server, new.bus_port);
        } else {
            old.server.restart();
        }
        wait_until("the replica has taken over", || {
            cluster.nodes[replica].is_primary()
        });
        cluster.settle();
        let mut client = ClusterClient::new(cluster.nodes[1].port);
        assert_eq!(client.call(&format!("GET {key}")), bulk("kept"));
    }
}

#[test]
fn messages_reach_every_node_once_and_shard_messages_their_shard() {
    let cluster = Cluster::form(&[Keyloom, Valkey, Redis], &[Keyloom, Keyloom], &[]);
    let channel = key_in(|slot| slot < 100);
    let listen = |node: &Node, line: &str| {
        let mut client = node.client();
        client.call(line);
        client
    };
    let payload = |client: &mut Client| items(&client.read())[2].clone();
    let mut listeners = Vec::from_iter(cluster.nodes.iter().map(|it| listen(it, "SUBSCRIBE news")));
    for (index, node) in cluster.nodes.iter().enumerate() {
        for message in [index.to_string().repeat(3 << 20), index.to_string()] {
            node.client().call_args(&["PUBLISH", "news", &message]);
            for listener in &mut listeners {
                assert!(payload(listener) == bulk(&message), "from node {index}");
            }
        }
    }
    let mut listener = listen(&cluster.nodes[3], &format!("SSUBSCRIBE {channel}"));
    for message in ["first", "second"] {
        cluster.nodes[0]
            .client()
            .integer(&format!("SPUBLISH {channel} {message}"));
        catch_up(&cluster.nodes[3], &cluster.nodes[0]);
        assert_eq!(payload(&mut listener), bulk(message));
    }
    let info = cluster.nodes[0].client().text("CLUSTER INFO");
    assert!(
        info.contains("cluster_stats_messages_publishshard_sent:2\r"),
        "{info}"
    );
    assert!(!cluster.nodes[2].log().contains("unknown extension"));
}

#[test]
fn hostnames_cross_between_all_kinds_of_nodes() {
    let named = [
        (Keyloom, "k.example"),
        (Valkey, "v.example"),
        (Redis, "r.example"),
    ];
    let nodes =
        named.map(|(program, name)| Node::start(program, &["--cluster-announce-hostname", name]));
    let cluster = Cluster::of(nodes.into(), 3);
    for (viewer, viewed) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
        let (viewer, id) = (&cluster.nodes[viewer], &cluster.nodes[viewed].id);
        wait_until("the name is known", || {
            viewer.view()[id][1].ends_with(named[viewed].1)
        });
    }
}

#[test]
fn the_bus_replication_and_migrate_run_over_tls() {
    let certificates = Certificates::make();
    let (cert, key) = (certificates.cert("ca"), certificates.key("ca"));
    let start = |program| {
        let port = free_port();
        let flags = format!(
            "--tls-port {port} --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {cert} \
             --tls-cluster yes --tls-replication yes --tls-auth-clients no"
        );
        (
            Node::start(program, &Vec::from_iter(flags.split(' '))),
            port,
        )
    };
    let (nodes, ports): (Vec<_>, Vec<_>) = [Keyloom, Redis, Keyloom].map(start).into_iter().unzip();
    let cluster = Cluster::of(nodes, 2);
    let (name, value) = (key_in(|slot| slot == 0), "x".repeat(1 << 20));
    assert_eq!(
        cluster.nodes[0].client().call_args(&["SET", &name, &value]),
        ok()
    );
    let mut listener = cluster.nodes[2].client();
    listener.call("SUBSCRIBE news");
    cluster.nodes[0]
        .client()
        .call_args(&["PUBLISH", "news", &value]);
    assert!(items(&listener.read())[2] == bulk(&value));

    let (from, to) = (&cluster.nodes[0].id, &cluster.nodes[1].id);
    redis_cli(&format!(
        "reshard 127.0.0.1:{} --cluster-from {from} --cluster-to {to} --cluster-slots 1 --tls --cacert {cert}",
        ports[0]
    ));
    let mut plain = ClusterClient::new(cluster.nodes[2].port);
    assert!(plain.call(&format!("GET {name}")) == bulk(&value));
    assert_eq!(cluster.nodes[1].client().integer("DBSIZE"), 1);
    assert!(is_closed_after(&cluster.nodes[0], &message(0, 2256)));
}

/// A message of this type and length, from a stranger.
fn message(kind: u16, len: u32) -> Vec<u8> {
    let mut bytes = [
        &b"RCmb"[..],
        &len.to_be_bytes(),
        &[0, 1, 0, 0],
        &kind.to_be_bytes(),
    ]
    .concat();
    bytes.resize(40, 0);
    bytes.extend([b'f'; 40]);
    bytes.resize(len.clamp(16, 4096) as usize, 0);
    bytes
}

fn bus_of(node: &Node) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", node.bus_port)).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    stream
}

fn is_closed_after(node: &Node, bytes: &[u8]) -> bool {
    let (mut stream, mut answer) = (bus_of(node), Vec::new());
    _ = stream.write_all(bytes);
    let is_late = |error: std::io::Error| error.kind() == std::io::ErrorKind::WouldBlock;
    !stream.read_to_end(&mut answer).is_err_and(is_late) && !answer.starts_with(b"RCmb")
}

#[test]
fn garbage_on_the_bus_closes_that_link_alone() {
    let metrics_port = free_port();
    let watched = Node::start(Keyloom, &["--metrics-port", &metrics_port.to_string()]);
    assert!(get(metrics_port, "/readyz").contains("ok"));
    let cluster = Cluster::of(vec![watched, Node::start(Keyloom, &[])], 2);
    let node = &cluster.nodes[0];
    let garbage = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        message(0, 100),
        message(0, u32::MAX),
        message(4, 100 << 20),
        message(0, 2257),
        message(3, 2256),
    ];
    for bytes in &garbage {
        assert!(is_closed_after(node, bytes), "{:?}", &bytes[..16]);
    }
    // Idle strangers lock no one out, and what is unknown is skipped.
    let _idle = Vec::from_iter((0..200).map(|_| bus_of(node)));
    let (mut stream, mut pong) = (bus_of(node), [0; 14]);
    stream
        .write_all(&[message(99, 3000), message(0x8009, 64), message(0, 2256)].concat())
        .unwrap();
    stream.read_exact(&mut pong).unwrap();
    assert_eq!((&pong[..4], pong[13]), (&b"RCmb"[..], 1));
    cluster.settle();
    let page = get(metrics_port, "/metrics");
    for line in [
        "cluster_up 1",
        "dropped_links_total{reason=\"malformed\"} 6",
        "nodes{health=\"ok\"} 2",
    ] {
        assert!(page.contains(line), "{line}: {page}");
    }
}
