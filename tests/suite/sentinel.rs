//! Unmodified Sentinels fail a group over while real clients write to it. A separate program then
//! checks that every write that WAIT confirmed on both replicas is where its reply put it.

use std::collections::HashMap;

use keyloom_tests::Program::{self, Keyloom, Redis, Redis8, Valkey};
use keyloom_tests::sentinels::{Access, Group, NODES, Naming, Plan, field, wait_for};
use keyloom_tests::writers::{LISTS, Writers, check_history};
use keyloom_tests::{Frame, assert_error, items, ok, texts};

const KEYLOOMS: [(Program, &str); 3] = [
    (Keyloom, "shards 4"),
    (Keyloom, "shards 1"),
    (Keyloom, "shards 3"),
];

/// Between any two of its steps, the group is whole and its clients' writes are being confirmed.
struct Scenario {
    writers: Writers,
    group: Group,
    primary: usize,
    /// Of the clients that have stopped.
    history: String,
}

impl Scenario {
    fn start(plan: Plan) -> Self {
        let group = Group::start(plan);
        let mut scenario = Self {
            writers: Writers::start(&group, group.network.hub(), 1500),
            group,
            primary: 0,
            history: String::new(),
        };
        scenario.recover();
        scenario
    }

    fn recover(&mut self) {
        self.primary = self.group.settle();
        self.writers.await_writes(20, 2);
    }

    fn kill_primary(&mut self) {
        let old = self.primary;
        self.fail_over(|group| group.nodes[old].signal(libc::SIGKILL));
        self.group.restart(old);
        self.recover();

        // With no Sentinel in reach, only its rewritten file can make it a replica.
        self.group.network.isolate(old);
        self.group.restart(old);
        assert_eq!(self.group.info(old)["role"], "slave");
        self.group.network.reconnect(old);
        self.recover();
    }

    fn pause_primary(&mut self) {
        let old = self.primary;
        self.fail_over(|group| group.nodes[old].signal(libc::SIGSTOP));
        self.group.nodes[old].signal(libc::SIGCONT);
        self.recover();
    }

    /// Two more clients are cut off with it, and it goes on taking their writes.
    fn isolate_primary(&mut self) {
        let old = self.primary;
        let mut stranded = Writers::start(&self.group, self.group.network.host(old), 60_000);
        stranded.await_writes(1, 2);
        self.fail_over(|group| group.network.isolate(old));
        stranded.await_writes(1, 0);
        self.group.network.reconnect(old);
        self.recover();
        stranded.await_writes(1, 2);
        self.history += &stranded.stop();
    }

    /// Returns once the clients write to a new primary, which the other replica follows.
    fn fail_over(&mut self, fault: impl FnOnce(&mut Group)) {
        let before = NODES.map(|node| self.group.info(node));
        let (old, stream) = (self.primary, &before[self.primary]["master_replid"]);
        let survivors = || NODES.into_iter().filter(move |&node| node != old);
        fault(&mut self.group);

        let (group, mut offsets) = (&self.group, HashMap::new());
        let new = group.await_failover(old, || {
            for (node, info) in survivors().map(|node| (node, group.info(node))) {
                if info["master_replid"] == *stream {
                    offsets.insert(node, number(&info, "master_repl_offset"));
                }
            }
        });
        let other = survivors().find(|&node| node != new).unwrap();
        wait_for("the other replica follows", || {
            group.is_in_place(other, new).then_some(())
        });
        self.writers.await_writes(1, 1);

        // Only a replica that had got further than the promoted one needs a snapshot.
        let after = group.info(new);
        let grown = |name| number(&after, name) - number(&before[new], name);
        if after["master_replid2"] == *stream
            && offsets[&other] < number(&after, "second_repl_offset")
        {
            assert_eq!(
                (grown("sync_full"), grown("sync_partial_ok") > 0),
                (0, true)
            );
        }
    }

    fn order_failover(&mut self) {
        self.group.order_failover(self.primary, "");
        self.recover();
    }

    /// The old primary hands over with FAILOVER, so no node needs a snapshot.
    fn order_coordinated_failover(&mut self) {
        let full_syncs = |group: &Group| NODES.map(|it| number(&group.info(it), "sync_full"));
        let before = full_syncs(&self.group);
        self.group.order_failover(self.primary, "COORDINATED");
        self.recover();
        assert_eq!(full_syncs(&self.group), before);
    }

    /// Stops the clients, and holds their histories against what each node has. Returns all that.
    fn check(self) -> String {
        let (group, mut history) = (self.group, self.history + &self.writers.stop());
        assert_eq!(group.ask(self.primary, "SET end yes"), ok());
        for node in NODES {
            wait_for("a node has the last write", || {
                (group.ask(node, "EXISTS end") == Frame::Integer(1)).then_some(())
            });
            for list in 0..LISTS {
                let values = texts(&group.ask(node, &format!("LRANGE list:{list} 0 -1")));
                history += &format!("final node{node} list:{list} {}\n", values.join(" "));
            }
        }
        match check_history(&history) {
            Ok(summary) => println!("{summary}"),
            Err(faults) => panic!("{history}\n{faults}"),
        }
        history
    }
}

fn number(info: &HashMap<String, String>, name: &str) -> i64 {
    info[name].parse().unwrap()
}

fn survives_every_fault(sentinel: Program, access: Access, naming: Naming) {
    let mut scenario = Scenario::start(Plan {
        sentinel,
        nodes: KEYLOOMS,
        access,
        naming,
    });
    scenario.kill_primary();
    scenario.pause_primary();
    scenario.isolate_primary();
    match sentinel {
        Valkey => scenario.order_coordinated_failover(),
        _ => scenario.order_failover(),
    }
    let history = scenario.check();

    // The writes that the cut-off primary took are gone, so a WAIT that lied would be caught.
    let faults = check_history(&history.replace(" 0\n", " 2\n")).unwrap_err();
    assert!(faults.contains("lost: "), "{faults}");
}

#[test]
fn no_confirmed_write_is_lost_under_valkeys_sentinel() {
    survives_every_fault(Valkey, Access::Users, Naming::HostNames);
}

#[test]
fn no_confirmed_write_is_lost_under_the_sentinel_of_redis_7() {
    survives_every_fault(Redis, Access::Password, Naming::Addresses);
}

#[test]
fn no_confirmed_write_is_lost_under_the_sentinel_of_redis_8() {
    survives_every_fault(Redis8, Access::Users, Naming::Addresses);
}

#[test]
fn the_role_passes_to_valkey_and_back_but_never_to_priority_0() {
    let mut scenario = Scenario::start(Plan {
        sentinel: Valkey,
        nodes: [
            (Keyloom, "shards 3"),
            (Valkey, "replica-priority 0"),
            (Keyloom, "shards 2\nreplica-priority 0"),
        ],
        access: Access::Password,
        naming: Naming::Addresses,
    });
    let mut sentinel = scenario.group.sentinel(0);
    assert_error(sentinel.call("SENTINEL FAILOVER group"), "NOGOODSLAVE");
    assert_eq!(
        scenario.group.ask(1, "CONFIG SET replica-priority 100"),
        ok()
    );
    wait_for("the Sentinel knows the priority", || {
        let replicas = sentinel.call("SENTINEL REPLICAS group");
        let mut priorities = items(&replicas)
            .iter()
            .map(|it| field(it, "slave-priority"));
        priorities.find(|priority| priority == "100")
    });

    scenario.order_coordinated_failover();
    assert_eq!(scenario.primary, 1);
    scenario.order_coordinated_failover();
    assert_eq!(scenario.primary, 0);
    scenario.order_failover();
    assert_eq!(scenario.primary, 1);
    scenario.kill_primary();
    assert_ne!(scenario.primary, 2);
    scenario.check();
}

#[test]
fn the_checker_finds_planted_faults() {
    // `c` reached one replica, and the outcome of `d` is unknown.
    let writes = "write a list 10 20 1 2
        write b list 15 25 2 2
        write c list 30 40 3 1
        write d list 50 60 - -";
    let check = |first: &str, second: &str| {
        check_history(&format!(
            "{writes}\nfinal one list {first}\nfinal two list {second}"
        ))
    };
    for allowed in ["a b", "a b c d", "a b d"] {
        check(allowed, allowed).unwrap();
    }
    for (first, second, fault) in [
        ("a c", "a c", "lost: b"),
        ("b a", "b a", "moved: a"),
        ("a b d d", "a b d d", "duplicated: d"),
        ("a b e", "a b e", "never written: e"),
        ("a d b", "a d b", "too early: d"),
        ("a b c", "a b", "diverged: list"),
    ] {
        let faults = check(first, second).unwrap_err();
        assert!(faults.contains(fault), "{fault} is not in {faults}");
    }
    assert!(check_history(writes).unwrap_err().contains("lost: a"));
    assert!(
        check_history("")
            .unwrap_err()
            .contains("no write was confirmed")
    );
}
