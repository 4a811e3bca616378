//! Data of every type and size, and a way to tell whether two servers hold the same.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::{Client, Frame, Server, into_items, show};

/// The databases that [`fill`] uses.
pub const DATABASES: [u16; 3] = [0, 1, 15];
/// The start of the year 2100.
const FAR_DEADLINE_MS: i64 = 4_102_444_800_000;

/// Each key's type, value and rough deadline, by database and name.
pub type Contents = BTreeMap<(u16, Vec<u8>), String>;

/// Writes values that bring out every encoding that the server has.
pub fn fill(server: &Server) {
    let mut client = server.client();
    for (db, sizes) in DATABASES.into_iter().zip([&[1, 20, 700][..], &[3], &[130]]) {
        let mut lines = vec![
            format!("SELECT {db}"),
            r#"SET "" """#.into(),
            r#"SET "\x00\xff\r\n" "\xfe\x00""#.into(),
        ];
        lines.push(format!("SET {} long-key", "k".repeat(300)));
        lines.push(format!("RPUSH list:wide {} 7", "wide".repeat(5000)));
        lines.push("ZADD zset:edges -inf a inf b 1e-300 c 0.1 d 9007199254740993 e".into());
        lines.extend((0..8).map(|index| format!("SET number:{index} {}", number(index))));
        for &size in sizes {
            let join =
                |item: fn(usize) -> String| (0..size).map(item).collect::<Vec<_>>().join(" ");
            lines.extend([
                format!("SET string:{size} {}", "compressible".repeat(size)),
                format!("RPUSH list:{size} {}", join(element)),
                format!("SADD set:{size} {}", join(element)),
                format!("SADD integers:{size} {}", join(number)),
                format!(
                    "HSET hash:{size} {}",
                    join(|index| format!("{} {}", element(index), number(index)))
                ),
                format!(
                    "ZADD zset:{size} {}",
                    join(|index| format!("{} {}", index as f64 / 4.0, element(index)))
                ),
            ]);
        }
        lines.extend(
            (1..=sizes[0] * 40)
                .map(|index| format!("XADD stream {index}-1 field {}", element(index))),
        );
        lines.extend(
            [
                "XGROUP CREATE stream group 0",
                "XREADGROUP GROUP group reader COUNT 3 STREAMS stream >",
            ]
            .map(String::from),
        );
        for kind in ["string", "list", "set", "hash", "zset"] {
            lines.push(format!("PEXPIREAT {kind}:{} {FAR_DEADLINE_MS}", sizes[0]));
        }
        for (reply, line) in client.pipeline(&lines).iter().zip(&lines) {
            assert!(!matches!(reply, Frame::Error(_)), "{line}: {reply:?}");
        }
    }
}

/// Integers of every width and both signs.
fn number(index: usize) -> String {
    let magnitude = (1i64 << [0, 7, 11, 14, 22, 30, 40, 62][index % 8]) + index as i64;
    (if index % 3 == 1 {
        -magnitude
    } else {
        magnitude
    })
    .to_string()
}

fn element(index: usize) -> String {
    if index.is_multiple_of(2) {
        format!("element-{index}")
    } else {
        number(index)
    }
}

pub fn keys(client: &mut Client) -> Vec<Vec<u8>> {
    let name = |key| match key {
        Frame::Bulk(name) => name,
        other => panic!("not a key: {other:?}"),
    };
    into_items(client.call("KEYS *"))
        .into_iter()
        .map(name)
        .collect()
}

pub fn contents(server: &Server) -> Contents {
    let mut client = server.client();
    let mut contents = Contents::new();
    for db in 0..16 {
        client.ok(&format!("SELECT {db}"));
        for key in keys(&mut client) {
            let description = describe(&mut client, &key);
            contents.insert((db, key), description);
        }
    }
    contents
}

#[track_caller]
pub fn assert_holds(server: &Server, expected: &Contents) {
    let found = contents(server);
    for place in expected.keys().chain(found.keys()) {
        let (db, key) = (place.0, place.1.escape_ascii());
        assert_eq!(
            found.get(place),
            expected.get(place),
            "{key} in database {db}"
        );
    }
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let mut ask = |command: &str, arguments: &str| {
        let arguments = arguments.split_whitespace().map(str::as_bytes);
        let words = [command.as_bytes(), key].into_iter().chain(arguments);
        client.call_args(&words.collect::<Vec<_>>())
    };
    let sorted = |reply, width| {
        let items = into_items(reply);
        let mut groups: Vec<Vec<_>> = items
            .chunks(width)
            .map(|group| group.iter().map(show).collect())
            .collect();
        groups.sort();
        format!("{groups:?}")
    };
    let (Frame::Simple(kind), Frame::Integer(deadline)) = (ask("TYPE", ""), ask("PEXPIRETIME", ""))
    else {
        panic!("no type or deadline");
    };
    let value = match kind.as_str() {
        "string" => match ask("GET", "") {
            Frame::Bulk(bytes) if bytes.len() > 1000 => format!(
                "hash {}",
                BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes)
            ),
            short => show(&short),
        },
        "list" => show(&ask("LRANGE", "0 -1")),
        "set" => sorted(ask("SMEMBERS", ""), 1),
        "hash" => sorted(ask("HGETALL", ""), 2),
        "zset" => {
            // Servers print the same score with different digits.
            let exact = |score| show(score).trim_matches('"').parse::<f64>().unwrap();
            let items = into_items(ask("ZRANGE", "0 -1 WITHSCORES"));
            let pairs = items
                .chunks(2)
                .map(|pair| (show(&pair[0]), exact(&pair[1])));
            format!("{:?}", pairs.collect::<Vec<_>>())
        }
        _ => show(&ask("XRANGE", "- +")) + &show(&ask("XPENDING", "group")),
    };
    // MIGRATE sends the time left, so a deadline drifts by the time in transit.
    format!("{kind} until {}: {value}", (deadline + 50_000) / 100_000)
}
