//! A primary and two replicas, each on a host of its own, and three Sentinels on the hub.
//!
//! The Sentinels' timers are set so that a busy machine causes no failover: they never enter TILT
//! mode, and judge a server down quickly only while a test awaits that.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use tempfile::TempDir;

use crate::network::Network;
use crate::{Client, Frame, Program, Server, items, text, texts};

pub const NODES: [usize; 3] = [0, 1, 2];
pub const PASSWORD: &str = "sesame";

/// Each has only the rights that its part needs.
const USERS: &str = "user default off
user app on >sesame ~* &* +@all
user replica on >follow +psync +replconf +ping
user sentinel on >watch &__sentinel__:hello +multi +exec +slaveof +replicaof +failover +ping +info \
+role +subscribe +publish +config|rewrite +script|kill +client|setname +client|kill +client|pause \
+client|unpause
masteruser replica
masterauth follow";

#[derive(Clone, Copy)]
pub enum Access {
    Password,
    Users,
}

#[derive(Clone, Copy)]
pub enum Naming {
    Addresses,
    HostNames,
}

pub struct Plan {
    pub sentinel: Program,
    /// Each with lines for its configuration file. The first starts as the primary.
    pub nodes: [(Program, &'static str); 3],
    pub access: Access,
    pub naming: Naming,
}

pub struct Group {
    pub nodes: Vec<Server>,
    pub sentinels: Vec<Server>,
    pub network: Network,
    plan: Plan,
    files: TempDir,
}

/// Like `wait_until`, but leaves time for several elections, as a split vote costs ten seconds.
#[track_caller]
pub fn wait_for<T>(what: &str, mut outcome: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(outcome) = outcome() {
            println!("after {:.1?}, {what}", start.elapsed());
            return outcome;
        }
        assert!(
            start.elapsed().as_secs() < 90,
            "timed out waiting until {what}"
        );
        thread::sleep(Duration::from_millis(50));
    }
}

impl Group {
    pub fn start(plan: Plan) -> Self {
        let mut group = Self {
            nodes: Vec::new(),
            sentinels: Vec::new(),
            network: Network::new(NODES.len()),
            plan,
            files: TempDir::new().unwrap(),
        };
        NODES.into_iter().for_each(|node| group.start_node(node));
        (0..3).for_each(|_| group.start_sentinel());
        group.tell_sentinels("SENTINEL DEBUG tilt-trigger 600000 info-period 200 ping-period 500");
        group.settle();
        group
    }

    fn start_node(&mut self, node: usize) {
        let (program, own_lines) = self.plan.nodes[node];
        let access = match self.plan.access {
            Access::Password => &format!("requirepass {PASSWORD}\nmasterauth {PASSWORD}"),
            Access::Users => USERS,
        };
        let mut lines = format!("{own_lines}\n{access}\nrepl-diskless-sync-delay 0\n");
        if let Naming::HostNames = self.plan.naming {
            lines += &format!("replica-announce-ip {}\n", self.host_of(node));
        }
        if node > 0 {
            lines += &format!("replicaof {}\n", self.address_of(0));
        }
        let file = self.file_of(node);
        fs::write(&file, lines).unwrap();
        let flags = [file.to_str().unwrap(), "--bind", "0.0.0.0"];
        let host = self.network.host(node);
        self.nodes.push(host.run(|| Server::start(program, &flags)));
    }

    fn start_sentinel(&mut self) {
        let access = match self.plan.access {
            Access::Password => &format!("sentinel auth-pass group {PASSWORD}"),
            Access::Users => "sentinel auth-user group sentinel\nsentinel auth-pass group watch",
        };
        let naming = match self.plan.naming {
            Naming::Addresses => "",
            Naming::HostNames => "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes",
        };
        let lines = format!(
            "protected-mode no\n{naming}\nsentinel monitor group {} 2\n{access}\n\
            sentinel down-after-milliseconds group 60000\nsentinel failover-timeout group 5000\n",
            self.address_of(0)
        );
        let name = format!("sentinel{}.conf", self.sentinels.len());
        let file = self.files.path().join(name);
        fs::write(&file, lines).unwrap();
        let flags = [file.to_str().unwrap(), "--sentinel", "--bind", "0.0.0.0"];
        let start = || Server::start(self.plan.sentinel, &flags);
        self.sentinels.push(self.network.hub().run(start));
    }

    fn file_of(&self, node: usize) -> PathBuf {
        self.files.path().join(format!("node{node}.conf"))
    }

    fn host_of(&self, node: usize) -> &str {
        match self.plan.naming {
            Naming::Addresses => &self.network.host(node).address,
            Naming::HostNames => &self.network.host(node).name,
        }
    }

    fn address_of(&self, node: usize) -> String {
        format!("{} {}", self.host_of(node), self.nodes[node].port)
    }

    pub fn user(&self) -> &'static str {
        match self.plan.access {
            Access::Password => "default",
            Access::Users => "app",
        }
    }

    /// Sentinel closes a node's connections as it changes its role, so this tries until one lasts.
    pub fn ask(&self, node: usize, line: &str) -> Frame {
        let requests = format!("AUTH {} {PASSWORD}\r\n{line}\r\n", self.user());
        let attempt = |_| {
            let mut client = self.network.host(node).run(|| self.nodes[node].client());
            client.stream.write_all(requests.as_bytes()).ok()?;
            assert_eq!(text(&client.read_or_closed()?), "OK");
            client.read_or_closed()
        };
        (0..10).find_map(attempt).expect("a connection that lasts")
    }

    pub fn info(&self, node: usize) -> HashMap<String, String> {
        let info = text(&self.ask(node, "INFO"));
        let fields = info.lines().filter_map(|line| line.split_once(':'));
        HashMap::from_iter(fields.map(|(name, value)| (name.into(), value.into())))
    }

    /// Kills it if it still runs, and starts it from its file.
    pub fn restart(&mut self, node: usize) {
        self.network.host(node).run(|| self.nodes[node].respawn());
    }

    pub fn sentinel(&self, index: usize) -> Client {
        self.network.hub().run(|| self.sentinels[index].client())
    }

    fn each_sentinel(&self) -> impl Iterator<Item = Client> {
        (0..self.sentinels.len()).map(|index| self.sentinel(index))
    }

    fn tell_sentinels(&self, line: &str) {
        self.each_sentinel().for_each(|mut it| it.ok(line));
    }

    /// The node that this Sentinel sends clients to.
    pub fn primary_for(&self, sentinel: &mut Client) -> usize {
        let address = sentinel
            .texts("SENTINEL GET-MASTER-ADDR-BY-NAME group")
            .join(" ");
        let node = NODES.into_iter().find(|&it| self.address_of(it) == address);
        node.unwrap_or_else(|| panic!("no node is at {address}"))
    }

    /// The primary, if all Sentinels name the same and none is in a failover.
    fn agreed_primary(&self) -> Option<usize> {
        let mut views = self.each_sentinel().map(|mut sentinel| {
            let state = sentinel.call("SENTINEL MASTER group");
            let node = self.primary_for(&mut sentinel);
            let is_calm = field(&state, "flags") == "master"
                && field(&state, "port") == self.nodes[node].port.to_string();
            is_calm.then_some(node)
        });
        let first = views.next()?;
        first.filter(|_| views.all(|view| view == first))
    }

    /// Lets the Sentinels find that `failed` is down, and returns the primary that they choose.
    /// Calls `watch` all the while.
    pub fn await_failover(&self, failed: usize, mut watch: impl FnMut()) -> usize {
        watch();
        self.tell_sentinels("SENTINEL SET group down-after-milliseconds 1500");
        let primary = wait_for("the Sentinels have failed over", || {
            watch();
            self.agreed_primary().filter(|&primary| primary != failed)
        });
        self.tell_sentinels("SENTINEL SET group down-after-milliseconds 60000");
        primary
    }

    /// Asks again if an attempt is given up. Returns once the Sentinels agree on another primary.
    pub fn order_failover(&self, old: usize, option: &str) {
        let mut sentinel = self.sentinel(0);
        wait_for("the ordered failover is done", || {
            if self.primary_for(&mut sentinel) == old
                && let Frame::Error(error) =
                    sentinel.call(&format!("SENTINEL FAILOVER group {option}"))
            {
                assert!(
                    error.contains("INPROG") || error.contains("NOGOODSLAVE"),
                    "{error}"
                );
            }
            self.agreed_primary().filter(|&primary| primary != old)
        });
    }

    /// Waits until the group is whole, by the word of each node, its file and each Sentinel.
    /// Returns the primary.
    pub fn settle(&self) -> usize {
        // A Sentinel demotes a stray primary after four of these periods. During a failover, a
        // short one would have it demote the replica that another has just promoted.
        self.tell_sentinels("SENTINEL DEBUG publish-period 200");
        let primary = wait_for("the group is whole", || {
            self.agreed_primary().filter(|&primary| {
                NODES
                    .into_iter()
                    .all(|node| self.is_in_place(node, primary))
                    && self.each_sentinel().all(knows_everyone)
            })
        });
        self.tell_sentinels("SENTINEL DEBUG publish-period 2000");
        primary
    }

    /// Whether `node` is `primary` or follows it, and has a file that says so.
    pub fn is_in_place(&self, node: usize, primary: usize) -> bool {
        let file = fs::read_to_string(self.file_of(node)).unwrap();
        let stored = file.lines().find_map(|it| it.strip_prefix("replicaof "));
        let info = self.info(node);
        if node == primary {
            return info["role"] == "master" && stored.is_none();
        }
        info["role"] == "slave"
            && info["master_link_status"] == "up"
            && info["master_port"] == self.nodes[primary].port.to_string()
            && stored == Some(&self.address_of(primary))
    }
}

fn knows_everyone(mut sentinel: Client) -> bool {
    let replicas = sentinel.call("SENTINEL REPLICAS group");
    let peers = sentinel.call("SENTINEL SENTINELS group");
    let is_sound = |it| field(it, "flags") == "slave" && field(it, "master-link-status") == "ok";
    let is_reached = |it| !field(it, "flags").contains("disconnected");
    items(&replicas).iter().map(is_sound).eq([true; 2])
        && items(&peers).iter().map(is_reached).eq([true; 2])
}

/// One value of what a Sentinel says about a server.
pub fn field(state: &Frame, name: &str) -> String {
    let words = texts(state);
    let pair = words.chunks(2).find(|pair| pair[0] == name);
    pair.unwrap_or_else(|| panic!("no {name} in {words:?}"))[1].clone()
}
