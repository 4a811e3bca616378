//! The CLUSTER commands of one node, its file and its settings, and the emulated cluster.

use std::fs;
use std::net::TcpListener;

use keyloom_tests::cluster::{Node, redis_cli};
use keyloom_tests::{
    Client, Frame, Pair, Program, Server, bulk, free_port, into_items, items, refusal_to_start,
    show, wait_until,
};

/// This node, another primary, and that one's replica.
fn ids() -> [String; 3] {
    ["a", "b", "c"].map(|letter| letter.repeat(40))
}

/// The other two are at a port that never answers.
fn nodes_file(silent: &TcpListener) -> String {
    let ([a, b, c], port) = (ids(), silent.local_addr().unwrap().port());
    let [own, other] = ["1", "2"].map(|digit| format!("tls-port=0,shard-id={}", digit.repeat(40)));
    format!(
        "{a} 127.0.0.1:1@1,,{own} myself,master - 0 0 1 connected 0-99 200 12182\n\
         {b} 127.0.0.1:{port}@{port},b.example,{other} master - 0 0 2 connected 100-199\n\
         {c} 127.0.0.1:{port}@{port},,{other} slave {b} 0 0 2 connected\n\
         vars currentEpoch 2 lastVoteEpoch 0\n"
    )
}

/// Less the times and the state of the links.
fn lines(node: &Node) -> Vec<String> {
    let lines = node.view().into_values();
    Vec::from_iter(lines.map(|words| [&words[..4], &words[6..7], &words[8..]].concat().join(" ")))
}

fn assert_same_views(pair: &mut Pair, ours: &Node, theirs: &Node) {
    assert_eq!(lines(ours), lines(theirs));
    pair.call("CLUSTER SLOTS");
    let [shards, info] = ["CLUSTER SHARDS", "CLUSTER INFO"].map(|line| {
        [&mut pair.keyloom, &mut pair.valkey].map(|client| match client.call(line) {
            Frame::Array(shards) => {
                let mut shown = Vec::from_iter(shards.iter().map(show));
                shown.sort();
                shown
            }
            info => {
                let text = keyloom_tests::text(&info);
                Vec::from_iter(text.lines().skip(1).take(12).map(String::from))
            }
        })
    });
    assert_eq!((&shards[0], &info[0]), (&shards[1], &info[1]));
}

#[test]
fn cluster_commands_get_valkeys_replies() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ([a, b, c], file) = (ids(), nodes_file(&silent));
    for shards in [1, 4] {
        let ours = Node::from_file(Program::Keyloom, &file, &format!("--shards {shards}"));
        let theirs = Node::from_file(Program::Valkey, &file, "");
        let connect = |node: &Node| {
            if shards == 1 {
                node.client()
            } else {
                node.client().resp3()
            }
        };
        let mut pair = Pair::new(connect(&ours), connect(&theirs));
        let scripts = [
            format!(
                "CLUSTER MYID ; CLUSTER MYSHARDID ; CLUSTER REPLICAS {a} ; CLUSTER REPLICAS {c}
                 CLUSTER SLAVES x ; CLUSTER COUNT-FAILURE-REPORTS {b} ; CLUSTER COUNT-FAILURE-REPORTS x
                 CLUSTER NOPE ; CLUSTER MYID x ; REPLICAOF NO ONE ; FAILOVER ; CLUSTER SAVECONFIG
                 CLUSTER MEET x 1 ; CLUSTER MEET 127.0.0.1 x ; CLUSTER MEET 127.0.0.1 0
                 CLUSTER MEET 127.0.0.1 60000 ; CLUSTER MEET 127.0.0.1 1 x ; CLUSTER MEET x 1 2 3
                 CLUSTER FAILOVER ; CLUSTER FAILOVER x ; CLUSTER FAILOVER FORCE TAKEOVER
                 CLUSTER REPLICATE {a} ; CLUSTER REPLICATE {b} ; CLUSTER REPLICATE {c}
                 CLUSTER REPLICATE x ; CLUSTER REPLICATE NO ONE ; CLUSTER REPLICATE x y
                 CLUSTER SET-CONFIG-EPOCH 5 ; CLUSTER SET-CONFIG-EPOCH -1 ; CLUSTER SET-CONFIG-EPOCH x
                 CLUSTER RESET x ; CLUSTER RESET HARD x ; CLUSTER FORGET {a} ; CLUSTER FORGET x"
            ),
            "CLUSTER ADDSLOTS 300 301 ; CLUSTER ADDSLOTS 302 302 ; CLUSTER ADDSLOTS 303 100
             CLUSTER ADDSLOTS 16384 ; CLUSTER ADDSLOTS x ; CLUSTER ADDSLOTSRANGE 400 500 600 600
             CLUSTER ADDSLOTSRANGE 1 2 3 ; CLUSTER ADDSLOTSRANGE 900 800 ; CLUSTER DELSLOTS 9000
             CLUSTER ADDSLOTSRANGE 700 710 705 720 ; CLUSTER DELSLOTS 50 150 ; CLUSTER DELSLOTS 1 1
             CLUSTER DELSLOTSRANGE 410 420 ; CLUSTER DELSLOTSRANGE 490 510
             MULTI ; CLUSTER DELSLOTS 160 ; CLUSTER ADDSLOTS 160 ; CLUSTER BUMPEPOCH ; EXEC
             CLUSTER BUMPEPOCH"
                .into(),
            format!(
                "CLUSTER SETSLOT 1 MIGRATING {b} ; CLUSTER SETSLOT 100 MIGRATING {b}
                 CLUSTER SETSLOT 2 MIGRATING {a} ; CLUSTER SETSLOT 2 MIGRATING {c}
                 CLUSTER SETSLOT 2 MIGRATING x ; CLUSTER SETSLOT 2 IMPORTING {b}
                 CLUSTER SETSLOT 101 IMPORTING {b} ; CLUSTER SETSLOT 102 IMPORTING {b} TIMEOUT 5
                 CLUSTER SETSLOT 103 IMPORTING {b} ; CLUSTER SETSLOT 103 STABLE ; CLUSTER SETSLOT 3 x
                 CLUSTER SETSLOT 3 NODE ; CLUSTER SETSLOT 3 NODE x ; CLUSTER SETSLOT 3 NODE {c}
                 CLUSTER SETSLOT x STABLE ; CLUSTER SETSLOT 3 STABLE TIMEOUT
                 CLUSTER SETSLOT 3 STABLE TIMEOUT -1 ; CLUSTER SETSLOT 3 STABLE TIMEOUT x
                 CLUSTER SETSLOT 102 NODE {a} ; CLUSTER SETSLOT 4 NODE {b}
                 SET foo 1 ; CLUSTER SETSLOT 12182 NODE {b} ; CLUSTER FLUSHSLOTS ; CLUSTER RESET
                 CLUSTER FLUSHSLOT 12182 x ; CLUSTER FLUSHSLOT 12182 SYNC ; DBSIZE
                 CLUSTER SETSLOT 12182 NODE {b} ; GET foo"
            ),
            "CONFIG SET cluster-preferred-endpoint-type hostname ; GET foo".into(),
            "CONFIG SET cluster-announce-hostname a.example cluster-announce-client-port 9
             CONFIG SET cluster-announce-hostname a,b ; CONFIG SET cluster-announce-client-ipv4 x
             CONFIG SET cluster-preferred-endpoint-type unknown-endpoint ; GET foo"
                .into(),
            format!("CLUSTER FORGET {c} ; CLUSTER FORGET {c} ; CLUSTER FLUSHSLOTS"),
            format!(
                "CLUSTER REPLICATE {b} ; CLUSTER REPLICATE {b} ; CLUSTER FORGET {b}
                 CLUSTER SETSLOT 1 STABLE ; CLUSTER MYSHARDID"
            ),
        ];
        wait_until("both are up", || ours.is_up() && theirs.is_up());
        for script in scripts {
            pair.script(&script);
            assert_same_views(&mut pair, &ours, &theirs);
        }
        pair.script("CLUSTER FAILOVER TAKEOVER ; CLUSTER SLOTS");
        pair.script("CLUSTER RESET ; CLUSTER MYID ; CLUSTER SLOTS ; CLUSTER LINKS");
        pair.script("CLUSTER SET-CONFIG-EPOCH 9 ; CLUSTER RESET HARD ; CLUSTER SET-CONFIG-EPOCH 9");
        assert_ne!(pair.keyloom.text("CLUSTER MYID"), a);
        assert_eq!(pair.keyloom.info("redis_mode"), "cluster");
        assert_eq!(pair.keyloom.info("cluster_enabled"), "1");
    }
}

#[test]
fn each_kind_of_node_reads_the_others_file() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let file_of = |node: &Node| {
        node.client().ok("CLUSTER SAVECONFIG");
        fs::read_to_string(node.dir().join("nodes.conf")).unwrap()
    };
    // Redis 7.0 takes the later fields for a hostname.
    let outline = |node: &Node| {
        let lines = node.view().into_values().map(|mut words| {
            words[1] = words[1].split(',').next().unwrap().into();
            [&words[..4], &words[6..7], &words[8..]].concat()
        });
        Vec::from_iter(lines)
    };
    let first = Node::from_file(Program::Keyloom, &nodes_file(&silent), "");
    first
        .client()
        .ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", ids()[1]));
    for program in [Program::Valkey, Program::Redis, Program::Redis8] {
        let other = Node::from_file(program, &file_of(&first), "");
        let back = Node::from_file(Program::Keyloom, &file_of(&other), "");
        assert_eq!(outline(&other), outline(&first), "{program:?}");
        assert_eq!(outline(&back), outline(&first), "{program:?}");
    }
}

#[test]
fn a_node_does_not_start_on_a_file_that_is_damaged_or_in_use() {
    let mut node = Node::start(Program::Keyloom, &[]);
    node.client().ok("CLUSTER ADDSLOTS 1");
    let path = node.dir().join("nodes.conf");
    let [port, bus_port] = [(); 2].map(|()| free_port().to_string());
    let second = std::process::Command::new(Program::Keyloom.path())
        .args([
            "--cluster-enabled",
            "yes",
            "--port",
            &port,
            "--cluster-port",
            &bus_port,
        ])
        .current_dir(node.dir())
        .output()
        .unwrap();
    let printed = String::from_utf8([second.stdout, second.stderr].concat()).unwrap();
    assert!(
        !second.status.success() && printed.contains("another node has locked it"),
        "{printed}"
    );

    node.server.kill();
    let damaged = fs::read_to_string(&path)
        .unwrap()
        .replace("connected 1", "connected 99999");
    fs::write(&path, &damaged).unwrap();
    assert!(
        node.server
            .fail_to_restart()
            .contains("line 1 has a bad slot")
    );
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn settings_that_do_not_suit_a_node_are_refused() {
    for (flags, reason) in [
        ("", "needs `port`"),
        ("--tls-cluster yes", "needs `tls-port`"),
        ("--replicaof 127.0.0.1 0", "CLUSTER REPLICATE"),
    ] {
        let flags = format!("--cluster-enabled yes {flags}");
        let refusal = refusal_to_start(&Vec::from_iter(flags.split_whitespace()));
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[test]
fn a_node_takes_the_free_slots_of_the_keys_that_it_loads() {
    let source = Server::keyloom(&[]);
    source.client().ok("SET foo 1");
    source.client().ok("SAVE");
    let mut node = Node::start(Program::Keyloom, &["--cluster-require-full-coverage", "no"]);
    node.server.restart_from(&source.snapshot());
    wait_until("it is up", || node.is_up());
    assert_eq!(node.view()[&node.id][8..], ["12182"]);
    assert_eq!(node.client().text("GET foo"), "1");
}

#[test]
fn an_emulated_cluster_is_one_node_with_every_slot_and_no_cross_slot_error() {
    let server = Server::keyloom(&["--cluster-enabled", "emulated", "--shards", "4"]);
    let mut client = server.client();
    let owner = |client: &mut Client| {
        let [range] = &into_items(client.call("CLUSTER SLOTS"))[..] else {
            panic!("there are several ranges");
        };
        assert_eq!(items(range)[..2], [0, 16383].map(Frame::Integer));
        items(&items(range)[2])[..3].to_vec()
    };
    let id = bulk(client.text("CLUSTER MYID"));
    let port = Frame::Integer(server.port.into());
    assert_eq!(owner(&mut client), [bulk("127.0.0.1"), port, id.clone()]);
    assert!(
        client
            .text("CLUSTER INFO")
            .starts_with("cluster_state:ok\r\ncluster_slots_assigned:16384")
    );
    assert_eq!(items(&client.call("CLUSTER SHARDS")).len(), 1);
    assert_eq!(client.info("cluster_enabled"), "1");
    client.ok("MSET foo 1 bar 2");
    assert!(
        redis_cli(&format!("check 127.0.0.1:{}", server.port)).contains("All 16384 slots covered")
    );
    assert!(client.error("CLUSTER ADDSLOTS 1").contains("only emulates"));
    assert!(!server.dir().join("nodes.conf").exists());
    client.ok("CONFIG SET cluster-announce-ip cache.example cluster-announce-port 7000");
    assert_eq!(
        owner(&mut client),
        [bulk("cache.example"), Frame::Integer(7000), id]
    );
}

#[test]
fn a_node_answers_on_the_bus_while_its_disk_stalls_and_stops_if_that_fails() {
    let mut node = Node::start(Program::Keyloom, &[]);
    node.client().ok("CLUSTER SET-CONFIG-EPOCH 1");
    // Opening a pipe waits for a reader, and syncing one fails.
    let draft = node.dir().join("nodes.conf.tmp");
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&draft)
            .status()
            .unwrap()
            .success()
    );
    let mut waiting = node.client();
    waiting.send("CLUSTER ADDSLOTS 1");
    let other = Node::start(Program::Keyloom, &[]);
    other.client().ok(&format!(
        "CLUSTER MEET 127.0.0.1 {} {}",
        node.port, node.bus_port
    ));
    wait_until("it has told of its slot", || {
        other
            .view()
            .get(&node.id)
            .is_some_and(|words| words[8..] == ["1"])
    });
    let _reader = fs::File::open(&draft).unwrap();
    assert_ne!(waiting.read_or_closed(), Some(keyloom_tests::ok()));
    assert_eq!(node.server.wait_for_exit().code(), Some(1));
    assert!(node.log().contains("cannot write"));
}
