use std::collections::HashSet;

use keyloom_tests::{Client, compare, each_setup, items, text, texts};

#[test]
fn a_repeated_key_counts_twice_but_is_deleted_once() {
    compare(
        "MSET a 1 b 2 c 3 d 4 ; EXISTS a a b none ; TOUCH a a none d ; DEL a a b none
         UNLINK c d c ; DBSIZE ; RANDOMKEY ; TYPE a ; DEL",
    );
}

#[test]
fn rename_and_copy_carry_the_value_and_its_deadline() {
    compare(
        "RENAME a b ; RENAMENX a b ; RENAME a a ; SET a 1 EX 500 ; RENAME a a ; RENAMENX a a
         SADD b x ; RENAMENX a b ; RENAME a b ; TYPE a ; TYPE b ; TTL b ; SET c 2 ; RENAME c b ; TTL b
         RPUSH l 1 2 ; EXPIRE l 900 ; COPY l l ; COPY l b ; COPY l b REPLACE ; TTL b ; RPUSH b 3
         LRANGE l 0 -1 ; COPY none b REPLACE ; COPY l l DB 1 ; COPY l l DB 1 ; COPY l m DB 16
         COPY l m DB x ; COPY l m DB ; COPY l m WRONG ; SELECT 1 ; LRANGE l 0 -1 ; TTL l",
    );
}

#[test]
fn databases_are_separate_until_moved_swapped_or_flushed() {
    compare(
        "MSET a 1 b 2 c 3 d 4 ; EXPIRE a 500 ; MOVE a 1 ; MOVE a 1 ; MOVE b 0 ; MOVE b 16 ; MOVE b x
         SET a 5 ; MOVE a 1 ; SWAPDB 0 1 ; KEYS * ; TTL a ; SWAPDB 1 1 ; SWAPDB 0 16 ; SWAPDB x 0
         SWAPDB 0 x ; SELECT 16 ; SELECT -1 ; SELECT x ; FLUSHDB ASYNC ; DBSIZE ; SELECT 1 ; DBSIZE
         FLUSHDB NOW ; FLUSHALL SYNC ASYNC ; SELECT 2 ; FLUSHALL ASYNC ; SELECT 1 ; DBSIZE",
    );
}

#[test]
fn keys_follows_the_glob_rules_without_an_exponential_case() {
    compare(&format!(
        r"MSET cat 1 cot 1 coat 1 c*t 1 c]t 1 c-t 1 Cat 1 '' 1 'c\t' 1 {} 1
          KEYS * ; KEYS ** ; KEYS '' ; KEYS c?t ; KEYS c*t ; KEYS c\*t ; KEYS c[ao]t ; KEYS c[^a]t
          KEYS c[a-z]t ; KEYS c[z-a]t ; KEYS c[\]]t ; KEYS c[a ; KEYS c[]t ; KEYS c[a-]t ; KEYS c\\t
          KEYS cat\ ; KEYS cat ; KEYS {}b",
        "a".repeat(80),
        "a*".repeat(40),
    ));
}

#[test]
fn object_describes_a_key() {
    compare(
        "SET n 12 ; SET s word ; SET r 1 ; APPEND r x ; OBJECT ENCODING n ; OBJECT ENCODING s
         OBJECT ENCODING r ; OBJECT ENCODING none ; OBJECT REFCOUNT s ; OBJECT REFCOUNT none
         OBJECT FREQ s ; OBJECT FREQ none ; OBJECT IDLETIME none ; OBJECT WRONG s ; OBJECT ENCODING
         OBJECT ; MEMORY USAGE none ; MEMORY USAGE s SAMPLES -1 ; MEMORY USAGE s WRONG 1",
    );
}

#[test]
fn strings_are_embedded_up_to_44_bytes() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for (len, encoding) in [(44, "embstr"), (45, "raw")] {
            client.ok(&format!("SET k {}", "x".repeat(len)));
            assert_eq!(client.text("OBJECT ENCODING k"), encoding);
            assert!(client.integer("MEMORY USAGE k") > len as i64);
        }
    });
}

#[test]
fn scan_checks_its_options() {
    compare(
        "SCAN 0 ; MSET a 1 ab 2 b 3 ; SADD as x ; SCAN 0 COUNT 1000 MATCH a* ; SCAN 0 COUNT 1000 TYPE SET
         SCAN x ; SCAN 18446744073709551616 ; SCAN 0 COUNT 0 ; SCAN 0 COUNT x ; SCAN 0 MATCH
         SCAN 0 TYPE wrong",
    );
}

/// Runs `command` on the keys of each batch of 200, in one request for each.
fn for_batch(client: &mut Client, command: &str, prefix: &str, batch: usize) {
    let value = if command == "MSET" { " v" } else { "" };
    let keys: String = (batch * 200..(batch + 1) * 200)
        .map(|i| format!(" {prefix}{i}{value}"))
        .collect();
    client.call(&format!("{command}{keys}"));
}

#[test]
fn scan_returns_every_lasting_key_while_the_table_grows_tenfold_and_shrinks() {
    const LASTING: usize = 10;
    const PASSING: usize = 100;
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        (0..LASTING).for_each(|batch| for_batch(&mut client, "MSET", "lasting", batch));
        let mut changes = ["MSET", "DEL"]
            .into_iter()
            .flat_map(|command| (0..PASSING).map(move |batch| (command, batch)));
        let (mut cursor, mut seen) = (0, HashSet::new());
        loop {
            let reply = client.call(&format!("SCAN {cursor} COUNT 20 MATCH lasting*"));
            seen.extend(texts(&items(&reply)[1]));
            cursor = text(&items(&reply)[0]).parse::<u64>().unwrap();
            assert!(cursor < 1 << 53);
            if cursor == 0 {
                break;
            }
            for (command, batch) in changes.by_ref().take(4) {
                for_batch(&mut client, command, "passing", batch);
            }
        }
        assert_eq!(
            changes.next(),
            None,
            "the scan ended before the table had shrunk"
        );
        assert_eq!(seen.len(), LASTING * 200);
        assert_eq!(client.texts("KEYS *").len(), LASTING * 200);
    });
}

#[test]
fn randomkey_reaches_every_shard() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let keys: [_; 4] = client.spread_keys("k");
        client.pipeline(&keys.clone().map(|key| format!("SET {key} v")));
        let drawn: HashSet<_> = client
            .pipeline(&["RANDOMKEY"; 300])
            .iter()
            .map(text)
            .collect();
        assert_eq!(drawn, HashSet::from(keys));
    });
}
