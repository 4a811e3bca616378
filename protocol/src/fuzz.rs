//! Mutated byte streams, which must read the same however they are cut.

use keyloom_fuzz::{blame, mutate, pick, run_reaching};

use crate::{Allowance, Frame, Parser, ProtocolError};

const TOKENS: &[&[u8]] = &[
    b"\r\n", b"\n", b"*", b"$", b"-", b"\"", b"'", b"\\x", b"|1\r\n",
];

type Words = Vec<Vec<u8>>;

/// Every request up to the first error, with `step` more bytes arriving at a time.
fn requests(stream: &[u8], step: usize, allowance: Allowance) -> Vec<Result<Words, ProtocolError>> {
    let (mut parser, mut found) = (Parser::default(), Vec::new());
    let (mut start, mut end, mut head) = (0, 0, None);
    loop {
        let input = &stream[start..end];
        let repeat = head
            .take()
            .and_then(|head| parser.parse_repeat(input, &head));
        match repeat.map_or_else(|| parser.parse(input, allowance), |len| Ok(Some(len))) {
            Ok(Some(len)) => {
                head = parser.head(input);
                assert!((1..=input.len()).contains(&len));
                found.push(Ok(parser.words(input).iter().map(Vec::from).collect()));
                start += len;
            }
            Ok(None) if end == stream.len() => return found,
            Ok(None) => end = stream.len().min(end + step),
            Err(error) => {
                found.push(Err(error));
                return found;
            }
        }
    }
}

#[test]
fn fuzzed_requests_read_the_same_however_they_arrive() {
    let sample = b"*2\r\n$3\r\nGET\r\n$10\r\n01234\r\n789\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n*0\r\n\
        set \"a\\x41\\n\" 'b\\'c'\r\n\
        *-1\r\n\n*1\r\n$0\r\n\r\n";
    let allowances = [
        Allowance::Unauthenticated,
        Allowance::Bulk {
            max_len: u32::MAX as usize,
        },
    ];
    let branches = ["refused", "several requests", "fewer requests"];
    run_reaching(&branches, |rng, reached| {
        let (stream, allowance) = (mutate(rng, sample, TOKENS), *pick(rng, &allowances));
        blame(&[&stream], || {
            let whole = requests(&stream, stream.len(), allowance);
            assert_eq!(requests(&stream, rng.usize(1..8), allowance), whole);
            reached.note(match whole[..] {
                [.., Err(_)] => "refused",
                [_, _, _, ..] => "several requests",
                _ => "fewer requests",
            });
        });
    });
}

#[test]
fn fuzzed_replies_are_refused_or_read_only_once_whole() {
    let samples: [&[u8]; 3] = [
        b"*4\r\n$3\r\nabc\r\n$-1\r\n*-1\r\n:-12\r\n",
        b"%2\r\n+a\r\n~1\r\n,1.5\r\n-ERR b\r\n|1\r\n#t\r\n_\r\n(123\r\n",
        b">2\r\n=5\r\ntxt:a\r\n!1\r\ne\r\n",
    ];
    run_reaching(&["whole", "incomplete", "refused"], |rng, reached| {
        let sample = pick(rng, &samples);
        let stream = mutate(rng, sample, TOKENS);
        blame(&[&stream], || match Frame::parse(&stream) {
            Ok(Some((frame, len))) => {
                assert_eq!(Frame::parse(&stream[..rng.usize(..len)]), Ok(None));
                assert_eq!(Frame::parse(&stream[..len]), Ok(Some((frame, len))));
                reached.note("whole");
            }
            Ok(None) => reached.note("incomplete"),
            Err(_) => reached.note("refused"),
        });
    });
}
