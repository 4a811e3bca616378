//! The cluster clients of real libraries, on their default settings, work while the cluster changes.
//!
//! Each answers two requests with a line of words, or with `error` and what its library reported:
//! - `count TAG`: increments a counter under that hash tag and copies it with MSET. The answer is
//!   the number, and then the same as read back by a script and by a pipeline.
//! - `scan PATTERN`: the keys that match, from all nodes.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use keyloom_tests::Program::Keyloom;
use keyloom_tests::cluster::{Cluster, key_in, redis_cli};
use keyloom_tests::following::catch_up;
use keyloom_tests::{client_program, ok, wait_until, wait_up_to};
use redis::cluster::{ClusterClient, ClusterConnection, cluster_pipe};
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo, SingleNodeRoutingInfo};
use redis::{Commands, RedisError, RedisResult, cmd, from_redis_value};

/// BullMQ backs off for long after an outage.
const RECOVERY: Duration = Duration::from_secs(120);

/// Answers a request.
type Library = Box<dyn FnMut(&str) -> String + Send>;

/// The program ends when its standard input closes.
fn program(file: &str, port: u16, arguments: &[&str]) -> Library {
    let mut command = client_program(file, 300);
    command.arg(port.to_string()).args(arguments);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    thread::spawn(move || child.wait());
    Box::new(move |request| {
        writeln!(input, "{request}").unwrap();
        answers.next().expect("the program has ended").unwrap()
    })
}

fn redis_rs(cluster: &Cluster) -> Library {
    let nodes = cluster.nodes.iter().map(|node| ("127.0.0.1", node.port));
    let client = ClusterClient::new(nodes).unwrap();
    let mut connection = client.get_connection().unwrap();
    Box::new(move |request| {
        let words = match request.split_once(' ').unwrap() {
            ("count", tag) => redis_rs_count(&mut connection, tag),
            (_, pattern) => redis_rs_scan(&mut connection, pattern),
        };
        // A blocking connection reads the slots anew only when redirected, which no dead node does.
        if words.as_ref().is_err_and(RedisError::is_io_error)
            && let Ok(fresh) = client.get_connection()
        {
            connection = fresh;
        }
        words.map_or_else(|error| format!("error {error}"), |words| words.join(" "))
    })
}

fn redis_rs_count(connection: &mut ClusterConnection, tag: &str) -> RedisResult<Vec<String>> {
    let [counter, a, b] = ["n", "a", "b"].map(|name| format!("{{{tag}}}redis-rs:{name}"));
    let number: u64 = connection.incr(&counter, 1)?;
    let () = connection.mset(&[(&a, number), (&b, number)])?;
    let piped: Vec<String> = cluster_pipe().get(&counter).get(&a).query(connection)?;
    let lua = "return redis.call('MGET', unpack(KEYS))";
    let read = cmd("EVAL").arg((lua, 2, &a, &b)).query(connection)?;
    Ok([vec![number.to_string()], read, piped].concat())
}

/// redis-rs leaves it to the application to visit the nodes.
fn redis_rs_scan(connection: &mut ClusterConnection, pattern: &str) -> RedisResult<Vec<String>> {
    let primaries = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
    let pongs: Vec<(String, String)> =
        from_redis_value(connection.route_command(&cmd("PING"), primaries)?)?;
    let mut keys = Vec::new();
    for (address, _) in pongs {
        let (host, port) = address.rsplit_once(':').unwrap();
        let (host, port) = (host.into(), port.parse().unwrap());
        let node = RoutingInfo::SingleNode(SingleNodeRoutingInfo::ByAddress { host, port });
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg((cursor, "MATCH", pattern));
            let (next, batch): (u64, Vec<String>) =
                from_redis_value(connection.route_command(&scan, node.clone())?)?;
            keys.extend(batch);
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    Ok(keys)
}

/// What an application knows of one of its counters.
#[derive(Default)]
struct Counter {
    value: u64,
    /// Each request that has failed since may have incremented it.
    failures: u64,
}

impl Counter {
    /// Whether the answer is the next number throughout. Anything else is taken as the new start.
    fn advance(&mut self, answer: &str) -> bool {
        let expected = self.value + 1..=self.value + 1 + self.failures;
        let (number, copies) = answer.split_once(' ').unwrap();
        (self.value, self.failures) = (number.parse().unwrap(), 0);
        expected.contains(&self.value) && copies.split(' ').all(|copy| copy == number)
    }
}

#[derive(Default)]
struct Progress {
    /// Passes over all the tags in which no request failed.
    passes: AtomicUsize,
    wrong_answers: Mutex<Vec<String>>,
    is_over: AtomicBool,
}

/// A thread that counts through a library. It carries on after an error, as applications must:
/// not every library waits out TRYAGAIN, or redirects a pipeline.
struct Application {
    name: &'static str,
    progress: Arc<Progress>,
    thread: JoinHandle<Library>,
}

impl Application {
    fn start(name: &'static str, mut library: Library, tags: &[String]) -> Self {
        let progress = Arc::<Progress>::default();
        let shared = progress.clone();
        let mut counters = Vec::from_iter(tags.iter().map(|it| (it.clone(), Counter::default())));
        let thread = thread::spawn(move || {
            while !shared.is_over.load(SeqCst) {
                for (tag, counter) in &mut counters {
                    let (before, answer) = (counter.value, library(&format!("count {tag}")));
                    if answer.starts_with("error") {
                        println!("{name}, {tag}: {answer}");
                        counter.failures += 1;
                    } else if !counter.advance(&answer) {
                        let mut wrong = shared.wrong_answers.lock().unwrap();
                        wrong.push(format!("{name}, {tag}: {answer} after {before}"));
                    }
                    // Leaves the processors to the nodes.
                    thread::sleep(Duration::from_millis(3));
                }
                if counters.iter().all(|(_, counter)| counter.failures == 0) {
                    shared.passes.fetch_add(1, SeqCst);
                }
            }
            library
        });
        Self {
            name,
            progress,
            thread,
        }
    }

    fn stop(self) -> Library {
        self.progress.is_over.store(true, SeqCst);
        wait_until("a client stops", || self.thread.is_finished());
        self.thread.join().unwrap()
    }
}

/// Waits until each has begun and finished passes without an error. Returns the wrong answers
/// since the last call.
#[track_caller]
fn go_on(applications: &[Application], when: &str) -> Vec<String> {
    let passes = |application: &Application| application.progress.passes.load(SeqCst);
    let marks = Vec::from_iter(applications.iter().map(passes));
    let mut wrong = Vec::new();
    for (application, mark) in applications.iter().zip(marks) {
        let Application { name, progress, .. } = application;
        wait_up_to(RECOVERY, &format!("{name} works {when}"), || {
            assert!(!application.thread.is_finished(), "{name} has ended");
            passes(application) >= mark + 3
        });
        wrong.append(&mut progress.wrong_answers.lock().unwrap());
    }
    println!("all work {when}");
    wrong
}

#[test]
fn cluster_clients_go_on_through_a_reshard_and_failovers_and_scan_every_key() {
    const NONE: [&str; 0] = [];
    let mut cluster = Cluster::form(&[Keyloom; 3], &[Keyloom], &[]);
    // Slots 0 and 1 will move, 2 will fail over, and the last stays where it is.
    let tags = [0, 1, 2, 16383].map(|wanted| key_in(|slot| slot == wanted));
    let tagged = (0..200).map(|n| format!("kept:{{{}}}{n}", tags[n % tags.len()]));
    let kept = BTreeSet::from_iter(tagged.chain((0..300).map(|n| format!("kept:{n}"))));
    let mut client = cluster.client();
    for key in &kept {
        assert_eq!(client.call(&format!("SET {key} 1")), ok());
    }

    // BullMQ reconnects through the nodes that it was told of, so this is one that stays alive.
    let port = cluster.nodes[2].port;
    let script = |name| (name, program("cluster.mjs", port, &[name]));
    let applications = [
        ("redis-py", program("redis_py_cluster.py", port, &[])),
        ("redis-rs", redis_rs(&cluster)),
        script("ioredis"),
        script("node-redis"),
        script("bullmq"),
    ]
    .map(|(name, library)| Application::start(name, library, &tags));
    assert_eq!(go_on(&applications, "at first"), NONE);

    let (from, to) = (&cluster.nodes[0], &cluster.nodes[1]);
    redis_cli(&format!(
        "reshard {} --cluster-from {} --cluster-to {} --cluster-slots 2",
        from.address(),
        from.id,
        to.id
    ));
    for slot in [0, 1] {
        let count = format!("CLUSTER COUNTKEYSINSLOT {slot}");
        assert!(to.client().integer(&count) > 50);
    }
    cluster.settle();
    assert_eq!(go_on(&applications, "after the reshard"), NONE);

    catch_up(&cluster.nodes[3], &cluster.nodes[0]);
    cluster.fail_over_to(3);
    cluster.settle();
    assert_eq!(go_on(&applications, "after CLUSTER FAILOVER"), NONE);

    catch_up(&cluster.nodes[0], &cluster.nodes[3]);
    cluster.set_node_timeout(1500);
    drop(cluster.nodes.pop());
    wait_until("the replica is elected", || cluster.nodes[0].is_primary());
    cluster.set_node_timeout(30_000);
    for node in &cluster.nodes {
        wait_until("the cluster is up", || node.is_up());
    }
    // Writes that the replica had not received are lost, but only those of the killed node.
    let mut wrong = go_on(&applications, "after the kill");
    wrong.retain(|answer| !answer.contains(&format!("{}:", tags[2])));
    assert_eq!(wrong, NONE);
    assert_eq!(go_on(&applications, "in the end"), NONE);

    for (name, mut library) in applications.map(|it| (it.name, it.stop())) {
        // BullMQ has no SCAN but that of ioredis.
        if name != "bullmq" {
            let found = library("scan kept:*");
            let found = BTreeSet::from_iter(found.split(' ').map(String::from));
            assert_eq!(found, kept, "{name}");
        }
    }
}
