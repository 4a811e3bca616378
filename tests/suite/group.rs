//! Servers that find their own roles under Sentinels, as the chart's pods do.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyloom_tests::{Client, Frame, Server, assert_error, free_port, refusal_to_start, wait_until};
use tempfile::TempDir;

use crate::statistics::get;

struct Member {
    server: Server,
    probe_port: u16,
}

impl Member {
    fn passes(&self, path: &str) -> bool {
        get(self.probe_port, path).starts_with("HTTP/1.1 200")
    }

    fn client(&self) -> Client {
        let mut client = self.server.client();
        client.ok("AUTH secret");
        client
    }

    fn stop(&mut self, signal: libc::c_int) {
        self.server.signal(signal);
        self.server.wait_for_exit();
    }

    fn lose_volume(&self) {
        _ = fs::remove_file(self.server.snapshot());
        _ = fs::remove_dir_all(self.server.dir().join("appendonlydir"));
    }
}

struct Group {
    members: Vec<Member>,
    sentinels: Vec<Server>,
    files: TempDir,
}

impl Group {
    fn start(flags: &[&str]) -> Self {
        let files = TempDir::new().unwrap();
        let sentinels = Vec::from_iter((0..3).map(|index| {
            let path = files.path().join(format!("{index}.conf"));
            fs::write(&path, "").unwrap();
            Server::sentinel(path.to_str().unwrap(), &["--requirepass", "secret"])
        }));
        let ports = [(); 3].map(|()| free_port());
        let list = |ports: &mut dyn Iterator<Item = u16>| {
            Vec::from_iter(ports.map(|port| format!("127.0.0.1:{port}"))).join(" ")
        };
        let lists = [
            list(&mut ports.into_iter()),
            list(&mut sentinels.iter().map(|it| it.port)),
        ];
        let member = |(port, shards): (u16, &str)| {
            let probe_port = free_port();
            #[rustfmt::skip]
            let own = [
                "--shards", shards, "--metrics-port", &probe_port.to_string(),
                "--group-members", &lists[0], "--group-sentinels", &lists[1],
                "--replica-announce-ip", "127.0.0.1", "--repl-diskless-sync-delay", "0",
                "--requirepass", "secret", "--masterauth", "secret", "--shutdown-timeout", "25",
                // A busy machine is no reason to fail over.
                "--group-sentinel-options", "down-after-milliseconds 60000 failover-timeout 10000",
            ];
            let server = Server::keyloom_on(port, &[&own, flags].concat());
            Member { server, probe_port }
        };
        let members = ports.into_iter().zip(["1", "4", "2"]).map(member).collect();
        let group = Self {
            members,
            sentinels,
            files,
        };
        group.hurry_sentinels();
        group
    }

    fn sentinel(&self, index: usize) -> Client {
        let mut client = self.sentinels[index].client();
        client.ok("AUTH secret");
        client
    }

    /// The period of publishing stays: after four of those, a Sentinel undoes a promotion that it has
    /// not been told of.
    fn hurry_sentinels(&self) {
        (0..3).for_each(|index| {
            self.sentinel(index)
                .ok("SENTINEL DEBUG info-period 300 tilt-trigger 60000")
        });
    }

    /// Waits until all are ready, and all agree on one primary.
    fn settle(&self) -> usize {
        let mut primary = 0;
        wait_until("the group has settled", || {
            let primaries =
                Vec::from_iter((0..3).filter(|&it| self.members[it].passes("/primary")));
            let &[only] = &primaries[..] else {
                return false;
            };
            primary = only;
            let port = self.members[only].server.port.to_string();
            let follows = |member: &Member| {
                member.passes("/replica")
                    && member
                        .client()
                        .text("INFO")
                        .contains(&format!("master_port:{port}"))
            };
            let agrees = |index| match self.sentinel(index).call("SENTINEL MASTER keyloom") {
                reply @ Frame::Array(_) => {
                    keyloom_tests::texts(&reply)[5..10]
                        == [
                            &*port,
                            "runid",
                            &keyloom_tests::texts(&reply)[7],
                            "flags",
                            "master",
                        ]
                }
                _ => false,
            };
            self.members.iter().filter(|it| follows(it)).count() == 2 && (0..3).all(agrees)
        });
        primary
    }

    fn assert_all_hold(&self, value: &str) {
        for member in &self.members {
            wait_until("it has the value", || {
                member.client().call("GET key") == keyloom_tests::bulk(value)
            });
        }
    }
}

#[test]
fn a_primary_that_restarts_empty_before_it_is_missed_comes_back_as_a_replica() {
    let mut group = Group::start(&[]);
    let first = group.settle();
    let mut client = group.members[first].client();
    client.ok("SET key precious");
    assert_eq!(client.integer("WAIT 2 0"), 2);
    group.members[first].server.respawn();
    assert_error(
        group.members[first].client().call("SET key lost"),
        "READONLY",
    );
    assert_ne!(group.settle(), first);
    group.assert_all_hold("precious");
}

#[test]
fn a_member_that_is_left_following_a_replica_turns_to_the_primary() {
    let group = Group::start(&[]);
    let primary = group.settle();
    let [astray, sibling] = [1, 2].map(|step| &group.members[(primary + step) % 3]);
    // They would mend it after this long, though only for a replica that they know of.
    (0..3).for_each(|it| (group.sentinel(it)).ok("SENTINEL SET keyloom failover-timeout 600000"));
    (astray.client()).ok(&format!("REPLICAOF 127.0.0.1 {}", sibling.server.port));
    assert_eq!(group.settle(), primary);
}

#[test]
fn a_rolling_restart_loses_no_acknowledged_write() {
    let mut group = Group::start(&[]);
    group.settle();
    let (ports, is_over) = (
        Vec::from_iter(group.members.iter().map(|it| it.server.port)),
        AtomicBool::new(false),
    );
    let acknowledged = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write = |(number, port): &(usize, &u16)| {
                let connection = redis::Client::open(format!("redis://:secret@127.0.0.1:{port}"));
                let mut connection = connection.and_then(|it| it.get_connection());
                (connection.as_mut())
                    .is_ok_and(|it| redis::cmd("SADD").arg("set").arg(number).exec(it).is_ok())
            };
            let tries = ports
                .iter()
                .cycle()
                .enumerate()
                .take_while(|_| !is_over.load(Relaxed));
            let paced = tries.inspect(|_| std::thread::sleep(std::time::Duration::from_millis(2)));
            Vec::from_iter(paced.filter(write).map(|(number, _)| number.to_string()))
        });
        let restarts = scope.spawn(|| {
            for _ in 0..2 {
                let primary = group.settle();
                for index in [(primary + 1) % 3, primary] {
                    group.members[index].stop(libc::SIGTERM);
                    group.members[index].server.respawn();
                    group.settle();
                }
                assert!(group.members[primary].server.log().contains("Handing over"));
            }
        });
        let outcome = restarts.join();
        is_over.store(true, Relaxed);
        outcome.map(|()| writer.join().unwrap()).unwrap()
    });
    let kept = std::collections::HashSet::<_>::from_iter(
        group.members[group.settle()].client().texts("SMEMBERS set"),
    );
    assert!(acknowledged.len() > 20 && acknowledged.iter().all(|it| kept.contains(it)));
}

#[test]
fn a_cold_start_waits_for_the_member_with_the_newest_saved_data() {
    for (flags, keeps_sentinels) in [
        (&["--save", "3600 1"][..], true),
        (&["--appendonly", "yes"], false),
    ] {
        let mut group = Group::start(flags);
        let primary = group.settle();
        let (stale, newest) = ((primary + 1) % 3, (primary + 2) % 3);
        let mut client = group.members[primary].client();
        for (value, member, replicas) in [("old", stale, 2), ("new", newest, 1)] {
            client.ok(&format!("SET key {value}"));
            assert_eq!(client.integer(&format!("WAIT {replicas} 0")), replicas);
            client.ok(&format!("SET again {value}"));
            client.call(&format!("WAIT {replicas} 0"));
            let mut own = group.members[member].client();
            wait_until("it has a base", || {
                own.figure("aof_rewrite_in_progress") == 0
            });
            group.members[member].stop(libc::SIGTERM);
        }
        group.members[primary].stop(libc::SIGKILL);
        group.members[primary].lose_volume();
        if !keeps_sentinels {
            for index in 0..3 {
                group.sentinels[index].signal(libc::SIGKILL);
                group.sentinels[index].wait_for_exit();
                fs::write(group.files.path().join(format!("{index}.conf")), "").unwrap();
                group.sentinels[index].respawn();
            }
            group.hurry_sentinels();
        }
        for index in [primary, stale] {
            group.members[index].server.respawn();
            let mut client = group.members[index].client();
            wait_until("it has loaded", || client.info("group_state") == "joining");
            assert_eq!(client.figure("slave_priority"), 0);
            assert!(!group.members[index].passes("/readyz"));
            let replies = client.pipeline(&["MULTI", "REPLICAOF NO ONE", "EXEC"]);
            assert_error(
                keyloom_tests::items(&replies[2])[0].clone(),
                "no Sentinel may promote it",
            );
        }
        group.members[newest].server.respawn();
        assert_eq!(group.settle(), newest);
        group.assert_all_hold("new");
    }
}

#[test]
fn a_primary_that_is_cut_off_takes_no_writes_and_steps_down_for_a_successor() {
    let mut group = Group::start(&[]);
    let first = group.settle();
    let signal_others = |group: &mut Group, signal| {
        let members = group
            .members
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| *index != first);
        let servers = members
            .map(|(_, it)| &mut it.server)
            .chain(&mut group.sentinels);
        servers.for_each(|server| server.signal(signal));
    };
    signal_others(&mut group, libc::SIGSTOP);
    wait_until("it is in doubt", || {
        !group.members[first].passes("/primary")
    });
    assert_error(
        group.members[first].client().call("SET key lost"),
        "cut off",
    );
    signal_others(&mut group, libc::SIGCONT);
    assert_eq!(group.settle(), first);

    group.members[first].server.signal(libc::SIGSTOP);
    wait_until("a failover begins", || {
        group.sentinel(0).call("SENTINEL FAILOVER keyloom") == keyloom_tests::ok()
    });
    let others = [(first + 1) % 3, (first + 2) % 3];
    wait_until("another leads", || {
        others
            .iter()
            .any(|&it| group.members[it].passes("/primary"))
    });
    group.members[first].server.signal(libc::SIGCONT);
    let second = group.settle();
    assert_ne!(second, first);
    group.members[second].client().ok("SET key kept");
    group.assert_all_hold("kept");
}

#[test]
fn a_group_that_leaves_this_server_out_is_refused() {
    for (flags, fault) in [
        (&["--group-members", "a:1"][..], "give both"),
        (
            &["--group-members", "a:1 b:1", "--group-sentinels", "s:1"],
            "lacks this server",
        ),
        (&["--group-members", "a"], "host:port"),
        (&["--group-members", "a:1 a:1"], "twice"),
        (&["--group-sentinel-options", "quorum"], "pairs"),
    ] {
        assert!(refusal_to_start(&[flags, &["--loglevel", "nothing"]].concat()).contains(fault));
    }
}
