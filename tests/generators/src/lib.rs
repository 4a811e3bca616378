//! Seeded random inputs, so that a fuzzer is an ordinary test on the stable toolchain.
//!
//! - `grammar`: mostly valid commands, from `grammar.txt`.
//! - `requests`: those commands, and the rest of a command table, with mutated arguments.
//! - `runner`: runs cases from seeds, and counts the branches that they reach.

mod grammar;
mod requests;
mod runner;

use std::sync::LazyLock;

pub use fastrand::Rng;
pub use grammar::Grammar;
pub use requests::Requests;
pub use runner::{Reached, blame, run, run_reaching, setting};

/// Numbers at the edges of the types that they are read into.
const EDGES: &str = "0 1 -1 2 63 64 127 128 255 256 32767 65535 65536 2147483647 2147483648 \
    -2147483648 4294967295 4294967296 9007199254740993 4611686018427387904 -4611686018427387904 \
    9223372036854775 9223372036854775806 9223372036854775807 9223372036854775808 \
    -9223372036854775807 -9223372036854775808 18446744073709551615 18446744073709551616 \
    1e308 -1e308 5e-324 1e4932 -0 inf -inf nan";

pub fn pick<'a, T>(rng: &mut Rng, choices: &'a [T]) -> &'a T {
    &choices[rng.usize(..choices.len())]
}

fn edge(rng: &mut Rng) -> &'static str {
    static WORDS: LazyLock<Vec<&str>> = LazyLock::new(|| EDGES.split(' ').collect());
    WORDS[rng.usize(..WORDS.len())]
}

/// `sample` after one to three small changes. `tokens` are pieces that mean something in its format.
pub fn mutate(rng: &mut Rng, sample: &[u8], tokens: &[&[u8]]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..rng.u8(1..4) {
        let start = rng.usize(..=bytes.len());
        let span = |len| start..bytes.len().min(start + len);
        let old = bytes.get(start).copied().unwrap_or_default();
        let (span, new) = match rng.u8(..10) {
            0 | 1 => (span(1), vec![rng.u8(..)]),
            2 => (span(1), vec![old ^ (1 << rng.u8(..8))]),
            3 => (span(1), vec![old.wrapping_add_signed(rng.i8(-2..3))]),
            4 => {
                let len = 1 << rng.u8(..4);
                (span(len), vec![*pick(rng, &[0, 0x7f, 0x80, 0xff]); len])
            }
            5 => (span(rng.usize(..8)), Vec::new()),
            6 => (span(0), bytes[span(rng.usize(..32))].to_vec()),
            7 => (span(rng.usize(..3)), edge(rng).into()),
            _ => {
                let token = rng.choice(tokens).copied().unwrap_or_default();
                (span(rng.usize(..2)), token.to_vec())
            }
        };
        bytes.splice(span, new);
    }
    bytes
}

/// The longer forms of a length in the RDB format, and its markers.
pub const RDB_TOKENS: &[&[u8]] = &[
    b"\x7f\xff",
    b"\x80\xff\xff\xff\xff",
    b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"\x81\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xc3",
    b"\xf8",
    b"\xfe",
];
