//! Fuzzes the framer, against the real table of commands.

use keyloom_fuzz::{blame, mutate, pick, run_reaching};
use keyloom_protocol::write_request;

use crate::catalog::CommandTable;
use crate::features::replay::Framer;

const UNITS: &[&str] = &[
    "SET key value",
    "SELECT 3",
    "PING",
    "MULTI,INCR a,SELECT 1,RPUSH list *1\r\n$4\r\nEXEC\r\n,EXEC",
    "MULTI,DEL a b,EXEC",
    "#TS:1700000000\r\n",
];
const TOKENS: &[&[u8]] = &[
    b"\r\n",
    b"\n",
    b"*",
    b"$",
    b"#",
    b"*0\r\n",
    b"*-1\r\n",
    b"*1\r\n$5\r\nMULTI\r\n",
    b"*1\r\n$4\r\nEXEC\r\n",
];

/// What it lets through, how many commands that is, and the flaw after it.
fn frame<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    table: &CommandTable,
) -> (Vec<u8>, usize, Option<String>) {
    let (mut framer, mut passed, mut commands) = (Framer::new(16), Vec::new(), 0);
    for mut piece in pieces {
        while framer.fill(&mut piece).unwrap() > 0 {
            let framed = framer.frame(table);
            passed.extend_from_slice(framer.whole_bytes());
            commands += framer.whole().commands;
            framer.consume();
            if let Err(flaw) = framed {
                return (passed, commands, Some(flaw.to_string()));
            }
        }
    }
    (passed, commands, None)
}

#[test]
fn fuzzed_streams_give_the_same_whole_transactions_however_they_are_cut() {
    let (table, _) = crate::commands::table();
    run_reaching(&["whole", "torn", "flawed"], |rng, reached| {
        let (mut stream, mut ends) = (Vec::new(), vec![0]);
        for _ in 0..rng.u8(1..6) {
            for line in pick(rng, UNITS).split(',') {
                match line.starts_with('#') {
                    true => stream.extend_from_slice(line.as_bytes()),
                    false => write_request(&mut stream, &Vec::from_iter(line.split(' '))),
                }
            }
            ends.push(stream.len());
        }
        let len = rng.usize(..=stream.len());
        let (passed, _, flaw) = frame([&stream[..len]], &table);
        let last_end = ends.iter().rfind(|&&end| end <= len);
        assert_eq!((Some(&passed.len()), flaw), (last_end, None));

        let stream = mutate(rng, &stream, TOKENS);
        let piece_len = rng.usize(1..20);
        blame(&[&stream], || {
            let (passed, commands, flaw) = frame([&stream[..]], &table);
            let in_pieces = frame(stream.chunks(piece_len), &table);
            assert_eq!((&in_pieces.0, in_pieces.1), (&passed, commands));
            assert_eq!(in_pieces.2.is_some(), flaw.is_some());
            reached.note(match flaw {
                Some(_) => "flawed",
                None if passed.len() < stream.len() => "torn",
                None => "whole",
            });
        });
    });
}
