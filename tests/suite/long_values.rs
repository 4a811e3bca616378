//! Long strings are kept in the buffers that they came in, and sent from there. Neither may show.

use keyloom_fuzz::{Rng, pick, setting};
use keyloom_tests::{Client, bulk, each_pair, each_setup, ok};

/// Text with a prime period, so that a misplaced part is unlikely to match.
fn long_text(rng: &mut Rng, len: usize) -> String {
    let unit: String = (0..251).map(|_| rng.alphanumeric()).collect();
    unit.repeat(len / unit.len() + 1)[..len].into()
}

#[test]
fn long_strings_among_other_commands_agree_with_valkey() {
    let shapes = [
        "GET k",
        "GET k ; GET k ; PING ; GET k",
        "SET k v",
        "SET k v EX 1000 GET",
        "SETEX k 1000 v",
        "MSET k v k v",
        "MGET k k",
        "APPEND k tail",
        "SETRANGE k 9 patch",
        "SETBIT k 3 1",
        "GETRANGE k -9 -1",
        "COPY k k REPLACE",
        "RENAME k k ; GET k",
        "PERSIST k",
        "MULTI ; GET k ; APPEND k tail ; GET k ; EXEC",
        "WATCH k ; MULTI ; GET k ; SET k v ; EXEC",
    ];
    let lens = [5, 17_000, 65_500, 70_000, 300_000];
    let mut rng = Rng::with_seed(setting("KEYLOOM_SEED", 1));
    each_pair(|pair| {
        for _ in 0..8 {
            let commands: Vec<_> = (0..12).map(|_| *pick(&mut rng, &shapes)).collect();
            let lines = commands.iter().flat_map(|shape| shape.split(" ; "));
            let lines = lines.map(|line| {
                let words = line.split(' ').map(|word| match word {
                    "k" => format!("key{}", rng.u8(..4)),
                    "v" => {
                        let len = *pick(&mut rng, &lens);
                        long_text(&mut rng, len)
                    }
                    word => word.into(),
                });
                words.collect::<Vec<_>>().join(" ")
            });
            pair.pipeline(&lines.collect::<Vec<_>>());
        }
    });
}

#[test]
fn a_reply_that_is_not_read_yet_keeps_the_value_that_it_was_given() {
    let value = long_text(&mut Rng::with_seed(1), 20 << 20);
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut writer, mut reader) = (server.client(), server.client());
        for change in ["SETRANGE big 20000000 patch", "SET big short", "FLUSHALL"] {
            assert_eq!(writer.call_args(&["SET", "big", &value]), ok());
            reader.send("GET big");
            reader.stream.peek(&mut [0]).unwrap();
            writer.call(change);
            assert!(reader.read() == bulk(&value), "{change}");
        }
    });
}

#[test]
fn a_muted_reply_leaves_no_long_value_behind() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.call_args(&["SET", "big", &"x".repeat(100_000)]);
        client.send_raw(b"CLIENT REPLY SKIP\r\nGET big\r\nECHO next\r\n");
        assert_eq!(client.read(), bulk("next"));
    });
}

#[test]
fn a_long_string_is_counted_at_about_its_length_however_it_arrived() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let used = |client: &mut Client| client.integer("MEMORY USAGE big") as usize;
        for len in [66_000, 1 << 17, 1 << 20, 5 << 20] {
            let value = "x".repeat(len);
            let (set, mset) = (
                format!("SET big {value}"),
                format!("MSET big {value} {{big}} {value}"),
            );
            for line in [set, mset] {
                client.pipeline(&["PING", &line, "PING"]);
                assert!((len..len * 3 / 2).contains(&used(&mut client)), "{len}");
                client.call("SETRANGE big 0 y");
                assert!((len..len * 3 / 2).contains(&used(&mut client)), "{len}");
            }
        }
        client.call("DEL big {big}");
        let left: usize = client.info("used_memory_dataset").parse().unwrap();
        assert!(left < 100_000, "{left}");
    });
}

#[test]
fn overwriting_a_long_value_changes_no_reply_or_copy_that_still_shares_it() {
    keyloom_tests::each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(20_000));
        let lines = [
            format!("SET k {a} EX 1000"),
            "GET k".into(),
            format!("SET k {b} EX 5000"),
            "COPY k copy".into(),
            "GET k".into(),
        ];
        let replies = client.pipeline(&lines);
        assert!(replies[1] == keyloom_tests::bulk(&a) && replies[4] == keyloom_tests::bulk(&b));
        client.ok(&format!("SET k {a} EX 6000"));
        let used_bytes = client.figure("used_memory");
        client.ok(&format!("SET k {c} EX 9000"));
        assert!(client.text("GET k") == c && client.text("GET copy") == b);
        assert!(client.integer("TTL k") > 8000);
        assert_eq!(client.figure("used_memory"), used_bytes);
    });
}
