use keyloom_tests::{Client, Frame, Server, each_pair, each_setup, ok, wait_until};

const LIMIT: usize = 2 << 20;

fn start(shards: &str, policy: &str) -> Server {
    Server::keyloom(&[
        "--shards",
        shards,
        "--maxmemory",
        "2mb",
        "--maxmemory-policy",
        policy,
    ])
}

/// Stores 200-byte values, none of which may be refused.
fn fill(client: &mut Client, prefix: &str, keys: std::ops::Range<usize>, options: &str) {
    let lines: Vec<_> = keys
        .map(|n| format!("SET {prefix}{n} {n:0200} {options}"))
        .collect();
    assert!(client.pipeline(&lines).iter().all(|reply| *reply == ok()));
}

fn present(client: &mut Client, prefix: &str, keys: std::ops::Range<usize>) -> i64 {
    let names: Vec<_> = keys.map(|n| format!("{prefix}{n}")).collect();
    client.integer(&format!("EXISTS {}", names.join(" ")))
}

fn number(client: &mut Client, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn is_oom(reply: &Frame) -> bool {
    matches!(reply, Frame::Error(text) if text.contains("OOM command not allowed"))
}

#[test]
fn every_evicting_policy_takes_all_writes_and_keeps_to_the_limit() {
    let policies = [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ];
    for (policy, shards) in policies.into_iter().zip(["1", "4"].into_iter().cycle()) {
        let server = start(shards, policy);
        let mut client = server.client();
        fill(&mut client, "lasting", 0..1000, "");
        fill(&mut client, "k", 0..16_000, "EX 1000");
        wait_until("it is within the limit", || {
            number(&mut client, "used_memory") <= LIMIT
        });
        assert!(
            number(&mut client, "used_memory") > LIMIT * 9 / 10,
            "{policy}"
        );
        wait_until("every key is counted", || {
            number(&mut client, "evicted_keys") + client.integer("DBSIZE") as usize == 17_000
        });
        assert!(
            policy.starts_with("allkeys") || present(&mut client, "lasting", 0..1000) == 1000,
            "{policy}"
        );
    }
}

#[test]
fn a_scan_does_not_displace_keys_in_use() {
    let server = start("4", "allkeys-lru");
    let mut client = server.client();
    fill(&mut client, "hot", 0..2000, "");
    client.pipeline(&(0..2000).map(|n| format!("GET hot{n}")).collect::<Vec<_>>());
    fill(&mut client, "scan", 0..25_000, "");
    assert!(present(&mut client, "hot", 0..2000) > 1900);
}

#[test]
fn volatile_ttl_evicts_the_nearest_deadlines() {
    let server = start("4", "volatile-ttl");
    let mut client = server.client();
    fill(&mut client, "late", 0..3000, "EX 9000");
    fill(&mut client, "soon", 0..10_000, "EX 1000");
    assert!(present(&mut client, "late", 0..3000) > 2900);
}

#[test]
fn the_budget_is_global() {
    each_setup(|setup| {
        let server = setup.start(&["--maxmemory", "2mb", "--maxmemory-policy", "allkeys-lru"]);
        let mut client = server.client();
        fill(&mut client, "{one}", 0..10_000, "");
        assert!(client.integer("DBSIZE") > 7000);
        fill(&mut client, "spread", 0..5000, "");
        assert_eq!(
            client.call_args(&[&b"SET"[..], b"large", &vec![7; LIMIT * 3 / 4]]),
            ok()
        );
        assert_eq!(client.integer("STRLEN large") as usize, LIMIT * 3 / 4);
        wait_until("it is within the limit", || {
            number(&mut client, "used_memory") <= LIMIT
        });
        assert!(is_oom(&client.call_args(&[
            &b"SET"[..],
            b"huge",
            &vec![7; LIMIT + 1]
        ])));
        assert_eq!(client.integer("EXISTS large"), 1);
    });
}

#[test]
fn with_nothing_to_evict_writes_are_refused_until_something_is_deleted() {
    for policy in ["noeviction", "volatile-lru"] {
        let server = start("4", policy);
        let mut client = server.client();
        let replies = client.pipeline(
            &(0..12_000)
                .map(|n| format!("SET k{n} {n:0200}"))
                .collect::<Vec<_>>(),
        );
        let taken = replies.iter().take_while(|&reply| *reply == ok()).count();
        assert!(
            taken > 7000 && taken < 12_000 && replies[taken..].iter().all(is_oom),
            "{taken}"
        );
        assert_eq!(client.integer("DBSIZE") as usize, taken);
        assert_eq!(
            client.pipeline(&["DEL k1 k2 k3 k4 k5 k6 k7 k8 k9", "FLUSHDB", "SET k 1"])[2],
            ok()
        );
    }
}

#[test]
fn refusals_agree_with_valkey() {
    each_pair(|pair| {
        pair.script(
            "MSET a 1 b 2 c 3
             MULTI
             CONFIG SET maxmemory 1
             EXEC
             SET d 4
             GET a
             MULTI
             DEL b
             INCR a
             EXEC
             MULTI
             DEL c
             EXEC
             MGET a b c
             CONFIG SET maxmemory-policy lru
             CONFIG SET maxmemory 1x
             CONFIG SET maxmemory 0 maxmemory-policy allkeys-lfu
             SET d 4
             OBJECT FREQ d
             GET d
             OBJECT FREQ d",
        );
    });
}

#[test]
fn resident_memory_returns_after_most_keys_are_deleted() {
    let server = Server::keyloom(&["--shards", "2"]);
    let resident_pages = || -> usize {
        let statm = std::fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
        statm.split(' ').nth(1).unwrap().parse().unwrap()
    };
    let mut client = server.client();
    let empty = resident_pages();
    let value = vec![b'v'; 3000];
    for n in 0..20_000 {
        assert_eq!(
            client.call_args(&[b"SET", n.to_string().as_bytes(), &value]),
            ok()
        );
    }
    let full = resident_pages();
    client.pipeline(
        &(0..20_000)
            .filter(|n| n % 10 != 0)
            .map(|n| format!("DEL {n}"))
            .collect::<Vec<_>>(),
    );
    wait_until("memory is back", || {
        resident_pages() < empty + (full - empty) * 2 / 5
    });
    assert_eq!(client.call("GET 19990"), Frame::Bulk(value));
}
