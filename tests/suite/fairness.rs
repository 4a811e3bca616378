//! Under a load without a break, everyone and everything still gets a turn. Waits are counted in
//! the load's own commands.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use keyloom_tests::{Client, Frame, Server, each_scale, wait_until};

/// Runs `body` while `clients` repeat a pipeline. It is given the count of those that are done.
fn under_load(server: &Server, clients: usize, lines: &[&str], body: impl FnOnce(&AtomicUsize)) {
    /// Also stops the load if `body` panics.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (stopped, done) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let _stop = Stop(&stopped);
        for _ in 0..clients {
            scope.spawn(|| {
                let mut client = server.client();
                while !stopped.load(SeqCst) {
                    let replies = client.pipeline(lines);
                    assert!(!matches!(replies[0], Frame::Error(_)), "{:?}", replies[0]);
                    done.fetch_add(1, SeqCst);
                }
            });
        }
        wait_until("the load runs", || done.load(SeqCst) >= clients);
        body(&done);
    });
}

fn fill(client: &mut Client, command: &str, count: usize, words: impl Fn(usize) -> String) {
    for start in (0..count).step_by(1000) {
        let words: String = (start..start + 1000).map(&words).collect();
        client.call(&format!("{command}{words}"));
    }
}

#[test]
fn a_busy_shard_serves_its_sockets_and_its_paused_scripts() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut bystanders: Vec<_> = (0..setup.shards).map(|_| server.client()).collect();
        fill(&mut bystanders[0], "RPUSH {hot}", 30_000, |index| {
            format!(" item:{index}")
        });
        under_load(&server, 8, &["SORT {hot} ALPHA LIMIT 0 1"], |sorts| {
            let script = "EVAL \"for i = 1, 2e6 do end return 1\" 1 {hot}other";
            for (index, line) in (0..setup.shards)
                .map(|index| (index, "PING"))
                .chain([(0, script)])
            {
                let before = sorts.load(SeqCst);
                bystanders[index].call(line);
                let waited = sorts.load(SeqCst) - before;
                assert!(waited < 40, "{line} waited for {waited} sorts");
            }
        });
    });
}

#[test]
fn keys_expire_and_a_snapshot_ends_under_scripts_that_build_key_names() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        fill(&mut client, "MSET", 20_000, |index| {
            format!(" {index} value")
        });
        let script = "EVAL \"return redis.call('incr', KEYS[1] .. 'built')\" 1 queue:";
        under_load(&server, 8, &[script; 16], |_| {
            client.pipeline(&Vec::from_iter(
                (0..500).map(|index| format!("SET brief{index} 1 PX 20")),
            ));
            client.call("BGSAVE");
            wait_until("they expire", || client.figure("expired_keys") == 500);
            wait_until("it is saved", || client.figure("rdb_saves") == 1);
        });
    });
}

/// Were it quadratic, the client would give up long before the reply.
#[test]
fn blocking_on_very_many_keys_is_answered() {
    const KEYS: usize = 60_000;
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let keys: String = (0..KEYS).map(|index| format!(" {index}")).collect();
        for line in [
            format!("BLPOP{keys} 0.001"),
            format!("BZMPOP 0.001 {KEYS}{keys} MIN"),
            format!("XREAD BLOCK 1 STREAMS{keys}{}", " $".repeat(KEYS)),
        ] {
            assert_eq!(client.call(&line), Frame::NullArray);
        }
    });
}
