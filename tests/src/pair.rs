//! Sends each command to Keyloom and Valkey, and asserts that the replies agree.

use crate::{Client, Frame, Program, Server, Setup, bulk, show, text, words};

pub struct Pair {
    pub keyloom: Client,
    pub valkey: Client,
    queued: Vec<String>,
}

/// Runs `body` on fresh servers: 1 and 4 shards, both drivers, RESP2 and RESP3.
pub fn each_pair(body: impl FnMut(&mut Pair)) {
    each_pair_with(Program::Valkey, body);
}

/// Like [`each_pair`], with another reference in Valkey's place.
pub fn each_pair_with(reference: Program, mut body: impl FnMut(&mut Pair)) {
    for (shards, io, resp) in [
        (1, "glommio", 2),
        (1, "epoll", 3),
        (4, "glommio", 3),
        (4, "epoll", 2),
    ] {
        println!("{shards} shards on {io}, RESP{resp}");
        let keyloom = Setup { shards, io }.start(&[]);
        // Valkey notices that a blocked command has timed out `hz` times a second.
        let valkey = Server::start(reference, &["--hz", "500", "--locale-collate", "C"]);
        let connect = |server: &Server| {
            if resp == 3 {
                server.client().resp3()
            } else {
                server.client()
            }
        };
        body(&mut Pair::new(connect(&keyloom), connect(&valkey)));
    }
}

/// Runs a script on every pair.
pub fn compare(script: &str) {
    each_pair(|pair| pair.script(script));
}

impl Pair {
    pub fn new(keyloom: Client, valkey: Client) -> Self {
        Self {
            keyloom,
            valkey,
            queued: Vec::new(),
        }
    }

    /// Returns Keyloom's reply.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> Frame {
        self.pipeline(&[line]).remove(0)
    }

    /// Runs commands that are separated by line ends or ` ; `, and reports every difference.
    #[track_caller]
    pub fn script(&mut self, script: &str) {
        let mut differences = String::new();
        for line in script
            .lines()
            .flat_map(|line| line.split(" ; "))
            .map(str::trim)
        {
            if !line.is_empty() {
                self.exchange(&[line], &mut differences);
            }
        }
        assert!(differences.is_empty(), "{differences}");
    }

    #[track_caller]
    pub fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Frame> {
        let mut differences = String::new();
        let replies = self.exchange(lines, &mut differences);
        assert!(differences.is_empty(), "{differences}");
        replies
    }

    #[track_caller]
    fn exchange(&mut self, lines: &[impl AsRef<str>], differences: &mut String) -> Vec<Frame> {
        let replies = self.keyloom.pipeline(lines);
        for ((line, ours), theirs) in lines.iter().zip(&replies).zip(self.valkey.pipeline(lines)) {
            let line = line.as_ref();
            if !self.agree(line, ours.clone(), theirs.clone()) {
                let (ours, theirs) = (show(ours), show(&theirs));
                *differences += &format!("{line}\nKeyloom: {ours}\n Valkey: {theirs}\n");
            }
            if *ours == Frame::Simple("QUEUED".into()) {
                self.queued.push(line.into());
            } else if name(line) == "MULTI" && *ours == crate::ok() {
                self.queued.clear();
            }
        }
        replies
    }

    fn agree(&self, line: &str, ours: Frame, theirs: Frame) -> bool {
        use Frame::{Array, Integer, Map, Set};
        let name = name(line);
        match (name.as_str(), ours, theirs) {
            ("EXEC", Array(a), Array(b)) if a.len() == b.len() && a.len() == self.queued.len() => {
                self.queued
                    .iter()
                    .zip(a)
                    .zip(b)
                    .all(|((line, a), b)| self.agree(line, a, b))
            }
            // The two servers read their clocks at different moments.
            ("TTL" | "EXPIRETIME", Integer(a @ 0..), Integer(b @ 0..)) => a.abs_diff(b) <= 2,
            ("PTTL" | "PEXPIRETIME", Integer(a @ 0..), Integer(b @ 0..)) => a.abs_diff(b) <= 2000,
            ("HTTL" | "HPTTL" | "HEXPIRETIME" | "HPEXPIRETIME", Array(a), Array(b)) => {
                let mut fields = a.iter().cloned().zip(b.iter().cloned());
                a.len() == b.len() && fields.all(|(a, b)| self.agree(&name[1..], a, b))
            }
            ("SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY", a, b) => {
                outline(a) == outline(b)
            }
            ("SCAN" | "SSCAN" | "HSCAN" | "ZSCAN", Array(a), Array(b)) => {
                let has_pairs = name.starts_with(['H', 'Z'])
                    && !line.contains("NOVALUES")
                    && !line.contains("NOSCORES");
                let width = 1 + usize::from(has_pairs);
                let scanned = |items: &[Frame]| {
                    let mut items = items.to_vec();
                    // Valkey scans a skip list's scores with 17 digits: 0.10000000000000001.
                    for score in items
                        .iter_mut()
                        .skip(1)
                        .step_by(2)
                        .filter(|_| name == "ZSCAN" && has_pairs)
                    {
                        *score = bulk(text(score).parse::<f64>().unwrap().to_string());
                    }
                    items
                };
                matches!((&a[..], &b[..]), ([ours, Array(a)], [theirs, Array(b)])
                    if ours == theirs && same_in_any_order(&scanned(a), &scanned(b), width))
            }
            (
                "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS",
                Array(a),
                Array(b),
            )
            | (_, Set(a), Set(b)) => sorted(a) == sorted(b),
            ("HGETALL" | "CONFIG", Array(a), Array(b)) => same_in_any_order(&a, &b, 2),
            (_, Map(a), Map(b)) => sorted(a) == sorted(b),
            (_, a, b) => a == b,
        }
    }
}

fn name(line: &str) -> String {
    String::from_utf8_lossy(&words(line)[0]).to_uppercase()
}

/// A reply without the text and scores that a random choice decides.
fn outline(frame: Frame) -> Frame {
    match frame {
        Frame::Bulk(_) => Frame::Bulk(Vec::new()),
        Frame::Double(_) => Frame::Double(String::new()),
        Frame::Array(items) => Frame::Array(items.into_iter().map(outline).collect()),
        Frame::Set(items) => Frame::Set(items.into_iter().map(outline).collect()),
        other => other,
    }
}

fn same_in_any_order(a: &[Frame], b: &[Frame], width: usize) -> bool {
    sorted(a.chunks(width).collect()) == sorted(b.chunks(width).collect())
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
