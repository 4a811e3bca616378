//! Clusters of Keyloom, Valkey and Redis nodes, a client that follows redirections, and a load that
//! verifies its replies.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use keyloom_protocol::{SLOTS, key_slot};

use crate::following::{node, wait_for_link};
use crate::{Client, Frame, Program, Server, free_port, show, wait_until, words};

/// Long enough that a loaded machine causes no failover.
const NODE_TIMEOUT_MS: &str = "6000";

pub struct Node {
    pub server: Server,
    pub id: String,
    pub bus_port: u16,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Node {
    /// A node that knows no other. Keyloom has two shards, unless `flags` say otherwise.
    pub fn start(program: Program, flags: &[&str]) -> Self {
        let bus_port = free_port();
        let own = [
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus_port.to_string(),
            "--cluster-node-timeout",
            NODE_TIMEOUT_MS,
        ];
        let server = node(program, 2, &[&own, flags].concat());
        let id = server.client().text("CLUSTER MYID");
        Self {
            server,
            id,
            bus_port,
        }
    }

    /// One that starts from a `nodes.conf`, and takes no other node for failed.
    pub fn from_file(program: Program, file: &str, flags: &str) -> Self {
        let common = "--cluster-node-timeout 600000 --cluster-require-full-coverage no \
        --cluster-announce-ip 127.0.0.1 --cluster-announce-port 7000 --cluster-announce-bus-port 7001";
        let flags = format!("{common} {flags}");
        let mut node = Self::start(program, &Vec::from_iter(flags.split_whitespace()));
        node.server.kill();
        std::fs::write(node.dir().join("nodes.conf"), file).unwrap();
        node.server.restart();
        node
    }

    /// As `redis-cli --cluster` takes it.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// The lines of CLUSTER NODES, in words, by id.
    pub fn view(&self) -> BTreeMap<String, Vec<String>> {
        let text = self.client().text("CLUSTER NODES");
        let lines = text
            .lines()
            .map(|line| Vec::from_iter(line.split(' ').map(String::from)));
        lines.map(|words| (words[0].clone(), words)).collect()
    }

    pub fn is_primary(&self) -> bool {
        self.client().info("role") == "master"
    }

    pub fn is_up(&self) -> bool {
        self.client()
            .text("CLUSTER INFO")
            .contains("cluster_state:ok")
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Cluster {
    /// The primaries come first, with equal ranges of slots. The replicas are dealt out to them.
    pub fn form(primaries: &[Program], replicas: &[Program], flags: &[&str]) -> Self {
        let programs = primaries.iter().chain(replicas);
        Self::of(
            programs.map(|&it| Node::start(it, flags)).collect(),
            primaries.len(),
        )
    }

    /// The same, of new nodes that are running already.
    pub fn of(nodes: Vec<Node>, primaries: usize) -> Self {
        for (index, node) in nodes.iter().enumerate() {
            let mut client = node.client();
            client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if index < primaries {
                let [first, end] = [index, index + 1].map(|it| it * SLOTS / primaries);
                client.ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
            }
            for other in &nodes[..index] {
                client.ok(&format!(
                    "CLUSTER MEET 127.0.0.1 {} {}",
                    other.port, other.bus_port
                ));
            }
        }
        let cluster = Self { nodes };
        cluster.wait_for_agreement();
        for replica in primaries..cluster.nodes.len() {
            let primary = &cluster.nodes[replica % primaries];
            cluster.nodes[replica]
                .client()
                .ok(&format!("CLUSTER REPLICATE {}", primary.id));
        }
        cluster.settle();
        cluster
    }

    /// Until all nodes agree on each other's roles and slots, and know of no failure or stranger.
    #[track_caller]
    pub fn wait_for_agreement(&self) {
        let outline = |node: &Node| {
            let lines = node.view().into_values();
            Vec::from_iter(lines.map(|words| {
                let slots = words[8..].iter().filter(|word| !word.starts_with('['));
                let flags = words[2].replace("myself,", "");
                (
                    flags,
                    words[0].clone(),
                    words[3].clone(),
                    Vec::from_iter(slots.cloned()),
                )
            }))
        };
        wait_until("the nodes agree", || {
            let outlines = BTreeSet::from_iter(self.nodes.iter().map(outline));
            let (first, is_sound) = (outlines.first().unwrap(), |it: &str| !it.contains(",fail"));
            outlines.len() == 1
                && first.len() == self.nodes.len()
                && first.iter().all(|(flags, ..)| is_sound(flags))
        });
    }

    /// Until they agree, all serve keys, and the replicas are in sync.
    #[track_caller]
    pub fn settle(&self) {
        self.wait_for_agreement();
        for node in &self.nodes {
            wait_until("the cluster is up", || node.is_up());
            if !node.is_primary() {
                wait_for_link(node, "up");
            }
        }
    }

    /// For a test that is about to wait for a failure to be noticed.
    pub fn set_node_timeout(&self, millis: u32) {
        for node in &self.nodes {
            node.client()
                .ok(&format!("CONFIG SET cluster-node-timeout {millis}"));
        }
    }

    /// Has a replica take its primary's place, by CLUSTER FAILOVER.
    #[track_caller]
    pub fn fail_over_to(&self, replica: usize) {
        self.nodes[replica].client().ok("CLUSTER FAILOVER");
        wait_until("the replica has taken over", || {
            self.nodes[replica].is_primary()
        });
    }

    pub fn client(&self) -> ClusterClient {
        ClusterClient::new(self.nodes[0].port)
    }
}

/// Runs `redis-cli --cluster`, which must succeed, and returns what it has printed.
#[track_caller]
pub fn redis_cli(arguments: &str) -> String {
    let mut command = Command::new("timeout");
    command
        .args(["120", "redis-cli", "--cluster"])
        .args(arguments.split(' '));
    let output = command.arg("--cluster-yes").output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{arguments}:\n{printed}");
    printed
}

/// A key whose slot passes the test.
pub fn key_in(is_wanted: impl Fn(u16) -> bool) -> String {
    let mut keys = (0..).map(|number| format!("key:{number}"));
    keys.find(|key| is_wanted(key_slot(key.as_bytes())))
        .unwrap()
}

pub struct ClusterClient {
    first_port: u16,
    owners: BTreeMap<u16, u16>,
    clients: BTreeMap<u16, Client>,
}

impl ClusterClient {
    pub fn new(first_port: u16) -> Self {
        Self {
            first_port,
            owners: BTreeMap::new(),
            clients: BTreeMap::new(),
        }
    }

    /// For a command whose key comes first. It follows MOVED and ASK, and waits out CLUSTERDOWN.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> Frame {
        let (slot, mut asked, mut reply) = (key_slot(&words(line)[1]), None, None);
        wait_until(line, || {
            let port = asked.unwrap_or(*self.owners.get(&slot).unwrap_or(&self.first_port));
            let client = self
                .clients
                .entry(port)
                .or_insert_with(|| Client::connect(port));
            if asked.take().is_some() {
                client.ok("ASKING");
            }
            let frame = client.call(line);
            let error = if let Frame::Error(text) = &frame {
                text
            } else {
                ""
            };
            let target = || error.rsplit(':').next().unwrap().parse().unwrap();
            match error.split(' ').next() {
                Some("MOVED") => _ = self.owners.insert(slot, target()),
                Some("ASK") => asked = Some(target()),
                Some("CLUSTERDOWN" | "TRYAGAIN") => {}
                _ => reply = Some(frame),
            }
            reply.is_some()
        });
        reply.unwrap()
    }
}

/// A thread that increments counters, and fails if any increment is lost, repeated or refused.
pub struct Load {
    rounds: Arc<AtomicUsize>,
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub fn start(cluster: &Cluster, keys: Vec<String>) -> Self {
        let (rounds, is_over) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (mut client, shared) = (cluster.client(), (rounds.clone(), is_over.clone()));
        let thread = thread::spawn(move || {
            let (rounds, is_over) = shared;
            while !is_over.load(SeqCst) {
                let expected = Frame::Integer(rounds.load(SeqCst) as i64 + 1);
                for key in &keys {
                    let reply = client.call(&format!("INCR {key}"));
                    assert_eq!(reply, expected, "{key}: {}", show(&reply));
                }
                rounds.fetch_add(1, SeqCst);
            }
        });
        let load = Self {
            rounds,
            is_over,
            thread: Some(thread),
        };
        load.verify();
        load
    }

    /// Waits until every counter has been checked afresh.
    #[track_caller]
    pub fn verify(&self) {
        let goal = self.rounds.load(SeqCst) + 2;
        wait_until("the load goes on", || {
            assert!(
                !self.thread.as_ref().unwrap().is_finished(),
                "the load has failed"
            );
            self.rounds.load(SeqCst) >= goal
        });
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        let ended = self.thread.take().unwrap().join();
        assert!(ended.is_ok() || thread::panicking(), "the load has failed");
    }
}
