//! Real libraries give on Keyloom the result that they give on Valkey. All but redis-rs are driven
//! by a program of `tests/clients`, which takes a port and prints what it saw.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use keyloom_tests::{Server, client_program};
use redis::{Commands, RedisResult, Script, Value};

fn agrees(scenario: impl Fn(u16) -> String + Sync) {
    let (keyloom, valkey) = (Server::keyloom(&["--shards", "4"]), Server::valkey(&[]));
    thread::scope(|scope| {
        let expected = scope.spawn(|| scenario(valkey.port));
        let seen = scenario(keyloom.port);
        println!("{seen}");
        assert!(!seen.is_empty(), "the scenario reported nothing");
        assert_eq!(seen, expected.join().unwrap());
    });
}

fn program_agrees(file: &str, arguments: &[&str]) {
    agrees(|port| run_program(file, arguments, port));
}

fn run_program(file: &str, arguments: &[&str], port: u16) -> String {
    let output = client_program(file, 120)
        .arg(port.to_string())
        .args(arguments)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{file} on port {port}: {} (scripts/test installs the libraries)\n{printed}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    printed.into()
}

#[test]
fn redis_py_works_over_resp2() {
    program_agrees("redis_py.py", &["2"]);
}

#[test]
fn redis_py_works_over_resp3() {
    program_agrees("redis_py.py", &["3"]);
}

#[test]
fn django_caches_values_and_sessions() {
    program_agrees("django_cache.py", &[]);
}

#[test]
fn an_rq_worker_finishes_its_jobs() {
    program_agrees("rq_worker.py", &[]);
}

#[test]
fn a_celery_worker_finishes_its_tasks() {
    program_agrees("celery_worker.py", &[]);
}

#[test]
fn node_redis_works() {
    program_agrees("node-redis.mjs", &[]);
}

#[test]
fn ioredis_works_and_reconnects() {
    program_agrees("ioredis.mjs", &[]);
}

#[test]
fn bullmq_finishes_delayed_and_retried_jobs_without_hash_tags() {
    program_agrees("bullmq.mjs", &[]);
}

#[test]
fn sidekiq_finishes_its_jobs() {
    program_agrees("sidekiq_worker.rb", &[]);
}

#[test]
fn redis_rs_works_over_both_protocols() {
    for protocol in ["resp2", "resp3"] {
        agrees(|port| redis_rs(&format!("redis://127.0.0.1:{port}/?protocol={protocol}")).unwrap());
    }
}

fn redis_rs(url: &str) -> RedisResult<String> {
    let client = redis::Client::open(url)?;
    let mut connection = client.get_connection()?;

    let pairs: Vec<_> = (0..1000).map(|n| (format!("scan:{n}"), n)).collect();
    let piped: Value = redis::pipe()
        .mset(&pairs)
        .zadd("rank", "a", 1.5)
        .zrange_withscores("rank", 0, -1)
        .hset_multiple("hash", &[("a", 1), ("b", 2)])
        .query(&mut connection)?;
    let hash: BTreeMap<String, u8> = connection.hgetall("hash")?;
    let refused: RedisResult<u8> = connection.incr("hash", 1);
    let scanned: RedisResult<BTreeSet<String>> = connection.scan_match("scan:*")?.collect();
    let scanned = scanned?.len();

    let moved: Value = redis::transaction(&mut connection, &["scan:7"], |connection, pipe| {
        let number: u8 = connection.get("scan:7")?;
        pipe.del("scan:7").incr("scan:8", number).query(connection)
    })?;
    let scripted: u8 = Script::new("return redis.call('GET', 'scan:' .. ARGV[1])")
        .arg(8)
        .invoke(&mut connection)?;

    let mut listener = client.get_connection()?;
    let mut subscriber = listener.as_pubsub();
    subscriber.subscribe("news")?;
    let receivers: u8 = connection.publish("news", "hello")?;
    assert_eq!(receivers, 1);
    let heard: String = subscriber.get_message()?.get_payload()?;

    Ok(format!(
        "{piped:?} {hash:?} {refused:?} {scanned} {moved:?} {scripted} {heard}"
    ))
}

#[test]
fn the_caches_of_redis_py_and_node_redis_keep_no_stale_value() {
    for file in ["redis_py_cache.py", "node-redis-cache.mjs"] {
        let server = Server::keyloom(&["--shards", "4"]);
        let printed = run_program(file, &[], server.port);
        assert_eq!(
            printed.trim(),
            "stale: 0, served from the cache: true",
            "{file}"
        );
    }
}
