//! `--cluster` against clusters of Valkey and of Redis.

mod generator;

use std::{fs, process::Child, time::Instant};

use keyloom_protocol::{SLOTS, key_slot};
use keyloom_tests::{Frame, Program, Server, certificates::Certificates, free_port, wait_until};
use serde_json::Value;

use generator::{Outcome, calls, finish, run, start};

/// It owns no slot, and never suspects another, so roles change only when a test says.
fn node(program: Program, flags: &[&str]) -> Server {
    let own = format!(
        "--cluster-enabled yes --cluster-port {} --cluster-node-timeout 600000 \
         --cluster-allow-replica-migration no --repl-diskless-sync-delay 0",
        free_port()
    );
    Server::start(program, &[&Vec::from_iter(own.split(' ')), flags].concat())
}

/// The first `primaries` nodes share the slots equally.
fn form(nodes: &[Server], primaries: usize) {
    for (index, node) in nodes.iter().enumerate() {
        let mut client = node.client();
        client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if index < primaries {
            let [first, end] = [index, index + 1].map(|share| share * SLOTS / primaries);
            client.ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        for other in &nodes[..index] {
            let bus = &other.client().texts("CONFIG GET cluster-port")[1];
            client.ok(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
        }
    }
    for node in nodes {
        let mut client = node.client();
        wait_until("the cluster forms", || {
            let known = client.text("CLUSTER NODES");
            client.text("CLUSTER INFO").contains("cluster_state:ok")
                && nodes.iter().all(|other| known.contains(&id(other)))
        });
    }
}

fn cluster<const N: usize>(primaries: usize) -> [Server; N] {
    let nodes = std::array::from_fn(|_| node(Program::Valkey, &[]));
    form(&nodes, primaries);
    nodes
}

fn id(node: &Server) -> String {
    node.client().text("CLUSTER MYID")
}

fn has_replied(node: &Server, code: &str) -> bool {
    (node.client().text("INFO errorstats")).contains(&format!("errorstat_{code}:"))
}

fn await_more_calls(node: &Server, command: &str, more: f64) {
    let goal = calls(node, command) + more;
    wait_until(&format!("more of {command}"), || {
        calls(node, command) >= goal
    });
}

/// A run that lasts until it is stopped or dropped.
struct Load(Option<Child>);

impl Load {
    fn start(node: &Server, flags: &str) -> Self {
        Self(Some(start(&format!(
            "-p {} --cluster -q -d 5m --retry-for 5m --timeout 5m {flags}",
            node.port
        ))))
    }

    fn stop(mut self) -> Outcome {
        let child = self.0.take().unwrap();
        // SAFETY: `kill` takes no pointer, and the child is unreaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(child.id() as i32, libc::SIGINT) }, 0);
        let outcome = finish(child).expect(130, "interrupted");
        // A stalled node can lose its connections, and a RENAME that then runs twice finds no key.
        let nodes = outcome.json["cluster"]["nodes"].as_array().unwrap();
        let has_resent = nodes.iter().any(|node| node["lost_connections"] != 0);
        let repeats = outcome.json["error_replies"]["ERR no such key"].as_f64();
        let excused = repeats.filter(|_| has_resent).unwrap_or(0.0);
        let faults = ["/errors", "/mismatches"].map(|name| outcome.number(name));
        assert_eq!(faults, [excused, 0.0], "{}", outcome.stderr);
        outcome
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[track_caller]
fn figure(outcome: &Outcome, node: &Server, name: &str) -> f64 {
    let rows = outcome.json["cluster"]["nodes"].as_array().unwrap();
    let is_it = |row: &&Value| row["name"] == format!("127.0.0.1:{}", node.port);
    rows.iter().find(is_it).unwrap()[name].as_f64().unwrap()
}

#[test]
fn every_workload_goes_straight_to_its_node_and_is_reported_there() {
    let nodes: [_; 3] = cluster(3);
    let port = nodes[0].port;
    let workloads = "get set 3:1 cache-aside expiring mget mset multi-key scan collections";
    let mut mixes = Vec::from_iter(workloads.split(' ').map(|name| format!("-w {name}")));
    let custom = ["EVAL return 2 a{key} b{key}", "INCR n{rand}", "ECHO x"];
    mixes.push(custom.map(|line| format!("--command '{line}'")).join(" "));
    for (mix, resp) in mixes.iter().zip([2, 3].into_iter().cycle()) {
        nodes
            .iter()
            .for_each(|node| node.client().ok("CONFIG RESETSTAT"));
        let flags = format!(
            "--cluster {mix} --resp {resp} -n 1003 -c 5 -t 2 -P 8 -k 3050 \
             --verify --value-size 8-300"
        );
        let outcome = run(port, &flags).expect(0, "longest outage: none");
        assert_eq!(
            (outcome.number("/requests"), outcome.number("/errors")),
            (1003.0, 0.0)
        );
        let commands = outcome.json["targets"][0]["commands"].as_array().unwrap();
        for node in &nodes {
            let served = commands
                .iter()
                .map(|command| calls(node, command["name"].as_str().unwrap()));
            assert_eq!(
                figure(&outcome, node, "requests"),
                served.sum::<f64>(),
                "{mix}"
            );
            assert!(figure(&outcome, node, "server_cpu_us_per_request") >= 0.0);
            assert!(!has_replied(node, "MOVED"), "{mix}");
        }
    }

    let page = nodes[0].dir().join("page.html");
    let flags = format!(
        "--cluster -w mget -k 250 --key-prefix new: --prefill --verify \
         -n 50 -c 2 --rate 1000 --rounds 2 --html {}",
        page.display()
    );
    let outcome = run(port, &flags).expect(0, "");
    assert_eq!(
        (outcome.number("/hits"), outcome.number("/misses")),
        (1000.0, 0.0)
    );
    assert_eq!(
        nodes
            .iter()
            .map(|node| figure(&outcome, node, "requests"))
            .sum::<f64>(),
        100.0
    );
    assert!(
        fs::read_to_string(page)
            .unwrap()
            .contains(&format!("<td>127.0.0.1:{port}</td>"))
    );

    run(port, "--cluster -c 1 --command 'RENAME a{rand} {key}'")
        .expect(1, "keys of RENAME must be in one slot");
    run(port, "-c 1 -n 50").expect(0, "add --cluster");
    run(port, "-c 1 -n 50 -w mget").expect(1, "add --cluster");
    run(port, "-c 1 -k 50 --prefill").expect(1, "add --cluster");
}

#[test]
fn a_target_without_a_slot_map_is_refused() {
    run(Server::valkey(&[]).port, "--cluster").expect(1, "cluster support disabled");
    run(node(Program::Valkey, &[]).port, "--cluster").expect(1, "no node owns a slot");
}

#[test]
fn nodes_are_reached_with_tls_and_a_password_however_they_are_announced() {
    let files = Certificates::make();
    let (cert, key, ports) = (
        files.cert("ca"),
        files.key("ca"),
        [free_port(), free_port()],
    );
    let nodes = ports.map(|port| {
        let tls = format!(
            "--tls-port {port} --tls-cert-file {cert} --tls-key-file {key} \
             --tls-ca-cert-file {cert} --tls-auth-clients no --tls-cluster yes"
        );
        // The reference Valkey is built without TLS.
        node(Program::Redis, &Vec::from_iter(tls.split(' ')))
    });
    form(&nodes, 2);
    let mut clients = nodes.each_ref().map(Server::client);
    clients
        .iter_mut()
        .for_each(|client| client.ok("CONFIG SET requirepass secret"));
    clients[0].ok("CONFIG SET cluster-announce-hostname localhost");
    for (kind, hosts) in [
        ("ip", ["127.0.0.1"; 2]),
        ("hostname", ["localhost", "127.0.0.1"]),
        ("unknown-endpoint", ["localhost"; 2]),
    ] {
        clients[0].ok(&format!(
            "CONFIG SET cluster-preferred-endpoint-type {kind}"
        ));
        let url = format!("rediss://:secret@localhost:{}", ports[0]);
        let outcome = finish(start(&format!(
            "{url} --cacert {cert} --cluster -c 2 -P 4 -n 200"
        )))
        .expect(0, "");
        let rows = outcome.json["cluster"]["nodes"].as_array().unwrap();
        for (host, port) in hosts.iter().zip(ports) {
            let has_served =
                |row: &Value| row["name"] == format!("{host}:{port}") && row["requests"] != 0;
            assert!(rows.iter().any(has_served), "{kind}: {}", outcome.stderr);
        }
    }
}

#[test]
fn a_verified_run_goes_on_while_a_slot_migrates_to_a_new_node() {
    let [source, target] = cluster(1);
    let slot = key_slot(b"0000000000");
    let load = Load::start(
        &source,
        "-w multi-key -k 200 --prefill --verify --value-size 8-300 -c 4 -t 2 -P 8",
    );
    await_more_calls(&source, "mget", 50.0);
    let (mut from, mut to) = (source.client(), target.client());
    to.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(&source)));
    from.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(&target)));
    let mut migrate = |most: usize| {
        let keys = from
            .texts(&format!("CLUSTER GETKEYSINSLOT {slot} {most}"))
            .join(" ");
        from.call(&format!(
            "MIGRATE 127.0.0.1 {} '' 0 60000 REPLACE KEYS {keys}",
            target.port
        ));
        keys.is_empty()
    };
    migrate(30);
    wait_until("a request finds some of its keys gone", || {
        has_replied(&source, "TRYAGAIN")
    });
    wait_until("the slot is empty", || migrate(100));
    await_more_calls(&target, "asking", 10.0);
    for client in [&mut to, &mut from] {
        client.ok(&format!("CLUSTER SETSLOT {slot} NODE {}", id(&target)));
    }
    await_more_calls(&target, "rename", 50.0);
    let outcome = load.stop();
    assert!(figure(&outcome, &source, "ask") > 0.0 && figure(&outcome, &source, "retries") > 0.0);
    assert!(figure(&outcome, &target, "requests") > 0.0 && outcome.number("/hits") > 0.0);
    assert_eq!(
        outcome.number("/cluster/longest_outage_slot"),
        f64::from(slot)
    );
}

#[test]
fn a_moved_request_runs_once_and_is_timed_from_its_first_send() {
    let [old, new] = cluster(1);
    let (mut from, mut to, slot) = (old.client(), new.client(), key_slot(b"counter"));
    from.ok("CLIENT PAUSE 300000 WRITE");
    let child = start(&format!(
        "-p {} --cluster -c 1 -P 5 -n 20 --command 'INCR counter'",
        old.port
    ));
    wait_until("the request arrives", || {
        from.figure("blocked_clients") == 1
    });
    let held_since = Instant::now();
    to.ok(&format!("CLUSTER DELSLOTS {slot}"));
    from.ok(&format!("CLUSTER DELSLOTS {slot}"));
    wait_until("the slot changes hands", || {
        to.call(&format!("CLUSTER DELSLOTS {slot}"));
        to.call(&format!("CLUSTER ADDSLOTS {slot}"));
        matches!(from.call("GET counter"), Frame::Error(text) if text.starts_with("MOVED"))
    });
    let held = held_since.elapsed().as_secs_f64();
    from.ok("CLIENT UNPAUSE");
    let outcome = finish(child).expect(0, "");
    assert_eq!(to.text("GET counter"), "20");
    assert!(figure(&outcome, &old, "moved") >= 5.0);
    assert_eq!(figure(&outcome, &new, "requests"), 20.0);
    assert!(outcome.number("/latency_us/p90") / 1e6 >= held);
    assert!(outcome.number("/cluster/longest_outage_seconds") >= held);
}

#[test]
fn a_verified_run_outlives_a_primary_that_dies_or_hangs() {
    for signal in [libc::SIGKILL, libc::SIGSTOP] {
        let [mut primary, other, replica] = cluster(2);
        replica
            .client()
            .ok(&format!("CLUSTER REPLICATE {}", id(&primary)));
        wait_until("the replica is in step", || {
            replica.client().info("master_link_status") == "up"
        });
        let load = Load::start(&primary, "-k 500 --prefill --verify -c 4 -t 2 -P 4");
        await_more_calls(&primary, "get", 100.0);
        primary.signal(signal);
        // While requests wait, the generator keeps asking for the map.
        await_more_calls(&other, "cluster|slots", 3.0);
        let down_since = Instant::now();
        await_more_calls(&other, "cluster|slots", 10.0);
        let down = down_since.elapsed().as_secs_f64();
        replica.client().ok("CLUSTER FAILOVER TAKEOVER");
        await_more_calls(&replica, "get", 100.0);
        let outcome = load.stop();
        assert!(figure(&outcome, &primary, "lost_connections") > 0.0);
        assert!(figure(&outcome, &replica, "requests") > 0.0);
        let outage = outcome.number("/cluster/longest_outage_seconds");
        assert!(
            down / 2.0 < outage && outage < outcome.number("/seconds"),
            "{down} {outage}"
        );
        assert!(outcome.number("/cluster/longest_outage_slot") < (SLOTS / 2) as f64);
    }
}

#[test]
fn a_slot_that_stays_unserved_ends_the_run() {
    let server = node(Program::Valkey, &[]);
    server.client().ok("CLUSTER ADDSLOTS 0");
    let outcome =
        run(server.port, "--cluster -c 2 --retry-for 200ms").expect(1, "not served for 200ms");
    assert!(outcome.stderr.contains("CLUSTERDOWN"), "{}", outcome.stderr);
    assert!(outcome.number("/cluster/longest_outage_seconds") >= 0.2);
}
