//! Long pipelines. Repeats of a command are admitted together, and keys are found before the
//! commands ahead of them have run; neither may show.

use keyloom_fuzz::{Rng, pick, setting};
use keyloom_tests::{Frame, each_pair, each_setup, ok};

#[test]
fn runs_of_one_command_on_keys_that_keep_changing_agree_with_valkey() {
    let shapes = [
        "GET k",
        "get k",
        "GET k k",
        "SET k v",
        "SET k v EX 1000",
        "SET k v NX",
        "DEL k",
        "GETDEL k",
        "PEXPIREAT k 1",
        "APPEND k v",
        "LPUSH k v",
        "OBJECT REFCOUNT absent",
        "MGET k k k k k",
        "MSET k v k v k v",
        "EXISTS k k k",
        "RENAME k k",
        "SELECT d",
    ];
    let mut rng = Rng::with_seed(setting("KEYLOOM_SEED", 1));
    each_pair(|pair| {
        for _ in 0..15 {
            let mut lines = Vec::new();
            while lines.len() < 300 {
                let shape = pick(&mut rng, &shapes);
                for _ in 0..rng.usize(1..12) {
                    let words = shape.split(' ').map(|word| match word {
                        "k" => "key".repeat(rng.usize(1..14)),
                        "v" => "v".repeat(*pick(&mut rng, &[1, 9, 10, 99, 100, 999, 1000])),
                        "d" => rng.u8(..2).to_string(),
                        word => word.into(),
                    });
                    lines.push(words.collect::<Vec<_>>().join(" "));
                }
            }
            pair.pipeline(&lines);
        }
    });
}

#[test]
fn each_repeat_is_held_against_the_users_key_patterns() {
    each_pair(|pair| {
        pair.script("ACL SETUSER reader on nopass +get ~open:* ; AUTH reader any");
        let replies = pair.pipeline(&["GET open:1", "GET open:2", "GET shut:1", "GET open:3"]);
        assert!(matches!(replies[2], Frame::Error(_)));
    });
}

#[test]
fn a_run_of_writes_is_refused_from_where_memory_ends() {
    each_setup(|setup| {
        let server = setup.start(&["--maxmemory", "1mb"]);
        let value = "v".repeat(500);
        let lines: Vec<_> = (0..4000).map(|n| format!("SET key:{n} {value}")).collect();
        let mut client = server.client();
        let stored = client.pipeline(&lines);
        let stored = stored.iter().filter(|&reply| *reply == ok()).count();
        assert!((1500..2100).contains(&stored), "{stored} were stored");
        assert_eq!(client.integer("DBSIZE"), stored as i64);
    });
}

#[test]
fn a_command_counts_once_whether_it_repeats_or_is_split() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.pipeline(&["GET a"; 200]);
        client.pipeline(&["MGET a b c d e f g h"; 50]);
        assert!(client.info("cmdstat_get").starts_with("calls=200,"));
        assert!(client.info("cmdstat_mget").starts_with("calls=50,"));
        assert_eq!(client.info("keyspace_misses"), "600");
    });
}
