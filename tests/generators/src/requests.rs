//! Requests that are nearly right: valid ones build up values, and mutated ones then meet them.

use std::collections::HashMap;

use keyloom_protocol::split_words;

use crate::{Grammar, Rng, edge, mutate, pick};

type Words = Vec<Vec<u8>>;

const KEYS: [&str; 10] = ["a", "b", "l1", "h1", "s1", "z1", "g1", "s", "t", "lex"];

/// A value of each type, and the forms that the grammar lacks since servers' replies differ.
const EXTRA: &str = "SET a 10
PFADD b x y z
RPUSH l1 1 2 3 x y xyz 1 2 3
HSET h1 x 1 y 2 xyz 3 1 1.5
SADD s1 1 2 3 -7
ZADD z1 1 x 2 y 3 xyz 3 1
GEOADD g1 1 1 x 1.5 2 y -179.9 84 xyz
XADD s 1-1 f x
XADD s 9-1 f y
XGROUP CREATE s g 0
XREADGROUP GROUP g x STREAMS s >
XADD t MAXLEN ~ 2 LIMIT 5 * f x
XINFO STREAM s FULL COUNT 1
XINFO CONSUMERS s g
XPENDING s g IDLE 0 - + 5 x
XCLAIM s g y 0 1-1 9-1 TIME 5 RETRYCOUNT 3
XREAD BLOCK 1 STREAMS s $
SCAN 1 COUNT 1
HSCAN h1 1 COUNT 1";

pub struct Requests {
    grammar: Grammar,
    names: Vec<&'static str>,
    indexes: HashMap<&'static [u8], usize>,
}

impl Requests {
    /// Only commands among `names` are ever drawn. A subcommand's name is `object|encoding`.
    pub fn new(names: impl Iterator<Item = &'static str>) -> Self {
        let names = Vec::from_iter(names);
        Self {
            grammar: Grammar::load(|_| true, 0),
            indexes: names.iter().map(|name| name.as_bytes()).zip(0..).collect(),
            names,
        }
    }

    /// Values of each type, and then `count` requests.
    pub fn session(&mut self, rng: &mut Rng, count: usize) -> Vec<Words> {
        self.grammar.rng = rng.fork();
        let mut session: Vec<_> = EXTRA.lines().map(split).collect();
        let extra_len = session.len();
        while session.len() < extra_len + count {
            let mut words = match rng.u8(..10) {
                0 => pick(rng, &session[..extra_len]).clone(),
                1 => self.improvise(rng),
                _ => self.valid(),
            };
            while rng.bool() {
                self.mutate(rng, &mut words);
            }
            if self.name_of(&words).is_some() {
                session.push(words);
            }
        }
        session
    }

    /// The index of the request's command among the names.
    pub fn name_of(&self, words: &[Vec<u8>]) -> Option<usize> {
        let find = |name: &[u8]| self.indexes.get(&*name.to_ascii_lowercase()).copied();
        let plain = find(&words[0]).filter(|_| !words[0].contains(&b'|'));
        plain.or_else(|| find(&words.get(..2)?.join(&b'|')))
    }

    fn valid(&mut self) -> Words {
        let lines = self.grammar.draw();
        split(pick::<String>(&mut self.grammar.rng, &lines))
    }

    fn improvise(&mut self, rng: &mut Rng) -> Words {
        let mut words = split(&pick(rng, &self.names).replace('|', " "));
        words.push(pick(rng, &KEYS).as_bytes().into());
        words.extend((0..rng.u8(..4)).map(|_| self.word(rng)));
        words
    }

    fn word(&mut self, rng: &mut Rng) -> Vec<u8> {
        match rng.u8(..10) {
            0..5 => edge(rng).into(),
            5 => format!("{}{}-{}", pick(rng, &["", "("]), edge(rng), edge(rng)).into(),
            6 => format!("{}{}", pick(rng, &["#", "(", "[", "i", "u"]), edge(rng)).into(),
            7 => pick(rng, &KEYS).as_bytes().into(),
            _ => pick(rng, &self.valid()).clone(),
        }
    }

    /// Leaves the first word alone.
    fn mutate(&mut self, rng: &mut Rng, words: &mut Words) {
        let at = rng.usize(1..words.len().max(2));
        match rng.u8(..10) {
            _ if at == words.len() => words.push(self.word(rng)),
            0 => words.insert(at + 1, self.word(rng)),
            1 => _ = words.remove(at),
            2 => words.extend_from_within(at..),
            3 => words[at] = mutate(rng, &words[at], &[b"*", b"-", b"->", &[b'x'; 300]]),
            _ => words[at] = self.word(rng),
        }
    }
}

fn split(line: &str) -> Words {
    let request = split_words(line.as_bytes()).expect("balanced quotes");
    request.words().iter().map(<[u8]>::to_vec).collect()
}
