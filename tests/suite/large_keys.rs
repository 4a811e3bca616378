//! Loading and saving a large key takes its own size in memory, and little more.

use std::fs;
use std::process::Command;

use keyloom_tests::{Client, Frame, Program, Server, bulk, wait_until};

const MIB: usize = 1 << 20;
/// About what each key holds.
const KEY_BYTES: usize = 48 * MIB;
/// What a server may take beyond its data and what it has when empty.
const SLACK_BYTES: usize = 12 * MIB;
/// With what a collection adds to it, this fills one of the allocator's blocks.
const ELEMENT_BYTES: usize = 1000;

/// A large key, `key`, and a command whose reply depends on all of it or on its far end.
struct Case {
    fill: fn(&mut Client),
    check: &'static str,
}

/// LZF shortens it, but by little.
fn text(len: usize, seed: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    for chunk in bytes.chunks_mut(100) {
        chunk.iter_mut().take(25).for_each(|byte| *byte = b'x');
    }
    bytes
}

#[track_caller]
fn add(client: &mut Client, line: &str, more: impl IntoIterator<Item = Vec<u8>>) {
    let mut words = keyloom_tests::words(line);
    words.extend(more);
    let reply = client.call_args(&words);
    assert!(!matches!(reply, Frame::Error(_)), "{reply:?}");
}

/// With `numbered`, each element follows its number.
fn add_elements(client: &mut Client, line: &str, numbered: bool) {
    for start in (0..KEY_BYTES / ELEMENT_BYTES).step_by(500) {
        let words = (start..start + 500).flat_map(|index| {
            let number = numbered.then(|| index.to_string().into());
            number.into_iter().chain([text(ELEMENT_BYTES, index)])
        });
        add(client, line, words);
    }
}

/// Returns a server that has loaded what `source` saved, and the most that it may have resident.
fn load_in_place(source: &Server, shards: &str) -> (Server, usize) {
    let mut server = Server::keyloom(&["--shards", shards, "--io", "epoll"]);
    server.client().ok("SAVE");
    let empty_bytes = server.peak_resident_bytes();
    server.restart_from(&source.snapshot());
    let used_bytes: usize = server.client().info("used_memory").parse().unwrap();
    assert!(used_bytes > KEY_BYTES / 2, "{used_bytes} bytes are loaded");
    let max_bytes = empty_bytes + used_bytes + SLACK_BYTES;
    assert_peak_below(&server, max_bytes);
    (server, max_bytes)
}

fn load_and_save_in_place(source: &Server, shards: &str) -> Server {
    let (server, max_bytes) = load_in_place(source, shards);
    server.client().ok("SAVE");
    assert_peak_below(&server, max_bytes);
    server
}

#[track_caller]
fn assert_peak_below(server: &Server, max_bytes: usize) {
    let peak_bytes = server.peak_resident_bytes();
    assert!(peak_bytes < max_bytes, "{peak_bytes} of {max_bytes} bytes");
}

fn assert_fits(case: Case) {
    // Keyloom writes plain encodings; the others pack and compress, each in its own way.
    for (writer, shards) in [
        (Program::Keyloom, "1"),
        (Program::Redis, "16"),
        (Program::Valkey, "4"),
    ] {
        let source = Server::start(writer, &[]);
        let mut client = source.client();
        (case.fill)(&mut client);
        client.ok("SAVE");
        let server = load_and_save_in_place(&source, shards);
        let expected = client.call(case.check);
        assert!(!matches!(expected, Frame::Error(_)), "{expected:?}");
        assert!(server.client().call(case.check) == expected);
    }
}

#[test]
fn a_string_fits() {
    assert_fits(Case {
        fill: |client| add(client, "SET key", [text(KEY_BYTES, 0)]),
        check: "GETRANGE key -100000 -1",
    });
}

#[test]
fn a_list_fits() {
    assert_fits(Case {
        fill: |client| add_elements(client, "RPUSH key", false),
        check: "LRANGE key -100 -1",
    });
}

#[test]
fn a_set_fits() {
    assert_fits(Case {
        fill: |client| add_elements(client, "SADD key", false),
        check: "SCARD key",
    });
}

#[test]
fn a_hash_fits() {
    assert_fits(Case {
        fill: |client| add_elements(client, "HSET key", true),
        check: "HMGET key 0 25000 50000",
    });
}

#[test]
fn a_sorted_set_fits() {
    assert_fits(Case {
        fill: |client| add_elements(client, "ZADD key", true),
        check: "ZRANGE key -100 -1",
    });
}

#[test]
fn a_stream_fits() {
    assert_fits(Case {
        fill: |client| {
            for id in 1..KEY_BYTES / 8000 {
                add(client, &format!("XADD key {id} field"), [text(8000, id)]);
            }
        },
        check: "XREVRANGE key + - COUNT 100",
    });
}

#[test]
fn a_stream_of_one_entry_fits() {
    assert_fits(Case {
        fill: |client| add(client, "XADD key 1 field", [text(KEY_BYTES, 0)]),
        check: "XLEN key",
    });
}

#[test]
fn a_stream_whose_entries_are_all_pending_fits() {
    let script = "
        redis.call('xgroup', 'create', KEYS[1], 'group', 0, 'mkstream')
        for id = 1, 300000 do
            redis.call('xadd', KEYS[1], id, 'field', 1)
            if id % 10 == 0 then
                redis.call('xreadgroup', 'group', 'group', id % 70, 'streams', KEYS[1], '>')
            end
        end";
    let source = Server::start(Program::Redis, &[]);
    let mut client = source.client();
    assert_eq!(client.call_args(&["EVAL", script, "1", "key"]), Frame::Null);
    client.ok("SAVE");
    let server = load_and_save_in_place(&source, "2");
    let check = "XPENDING key group";
    assert_eq!(server.client().call(check), client.call(check));
}

/// Each shard could otherwise have its own queue of them, or be expanding one.
#[test]
fn many_keys_of_middling_size_load_on_many_shards() {
    let fills: [fn(&mut Client); 2] = [
        |client| {
            for index in 0..KEY_BYTES / 130_000 {
                add(client, &format!("SET {index}"), [text(130_000, index)]);
            }
        },
        |client| {
            for index in 0..KEY_BYTES / (2 * MIB) {
                add(client, &format!("RPUSH {index}"), [vec![b'x'; 2 * MIB]]);
            }
        },
    ];
    for fill in fills {
        let source = Server::valkey(&[]);
        let mut client = source.client();
        fill(&mut client);
        client.ok("SAVE");
        let (server, _) = load_in_place(&source, "16");
        assert_eq!(server.client().call("DBSIZE"), client.call("DBSIZE"));
    }
}

#[test]
fn a_large_key_streams_from_a_pipe() {
    let mut server = Server::keyloom(&["--shards", "3"]);
    let (mut client, empty_bytes) = (server.client(), server.peak_resident_bytes());
    add_elements(&mut client, "RPUSH key", false);
    client.pipeline(&["MSET a 1 b 2 c 3", "SAVE"]);
    let (last, file) = (client.call("LINDEX key -1"), fs::read(server.snapshot()));
    fs::remove_file(server.snapshot()).unwrap();
    let made = Command::new("mkfifo").arg(server.snapshot()).status();
    assert!(made.unwrap().success());
    server.respawn();
    fs::write(server.snapshot(), file.unwrap()).unwrap();
    let mut client = server.client();
    wait_until("the load ends", || client.info("loading") == "0");
    assert_eq!(
        client.pipeline(&["LINDEX key -1", "GET c"]),
        [last, bulk("3")]
    );
    assert_peak_below(&server, empty_bytes + KEY_BYTES + SLACK_BYTES);
}

#[test]
fn damage_deep_in_a_large_key_is_named_with_the_key() {
    let mut server = Server::keyloom(&["--shards", "2"]);
    let members = (0..2000).map(|index| format!("{index:0>1000}").into_bytes());
    add(&mut server.client(), "SADD key", members);
    server.client().ok("SAVE");
    let whole = fs::read(server.snapshot()).unwrap();
    let offset = whole.windows(5).position(|bytes| bytes == b"\x02\x03key");
    // The end takes 9 bytes, and each member 1,002. The last becomes a copy of the one before.
    let (mut repeated, end) = (whole.clone(), whole.len() - 9);
    repeated.copy_within(end - 2004..end - 1002, end - 1002);
    for (damaged, cause) in [
        (&repeated[..], "an element occurs twice"),
        (&whole[..whole.len() - 5000], "the data ends too early"),
    ] {
        fs::write(server.snapshot(), damaged).unwrap();
        let log = server.fail_to_restart();
        let expected = format!("offset {}: key \"key\": {cause}", offset.unwrap());
        assert!(log.contains(&expected), "{log}");
    }
}
