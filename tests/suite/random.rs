//! Random commands from the grammar, held against Valkey. `KEYLOOM_SEED`, `KEYLOOM_STEPS` and
//! `KEYLOOM_FAMILY` (names joined by commas) choose the run.

use std::env;

use keyloom_fuzz::{Grammar, setting};
use keyloom_tests::{Frame, each_pair};

#[test]
fn random_commands_agree_with_valkey() {
    let (seed, steps) = (setting("KEYLOOM_SEED", 1), setting("KEYLOOM_STEPS", 1000));
    let mut grammar = Grammar::load(env::var("KEYLOOM_FAMILY").ok().as_deref(), seed);
    each_pair(|pair| {
        let mut answered = 0;
        for _ in 0..steps {
            let depth = [1, grammar.rng.usize(2..10)][grammar.rng.usize(..2)];
            let lines: Vec<_> = (0..depth).flat_map(|_| grammar.draw()).collect();
            println!("KEYLOOM_SEED={seed}: {}", lines.join("; "));
            let replies = pair.pipeline(&lines).into_iter();
            answered += replies
                .filter(|reply| !matches!(reply, Frame::Error(_)))
                .count() as u64;
        }
        // Two servers that refuse everything would agree too.
        assert!(
            answered > steps / 2,
            "only {answered} commands were not refused"
        );
    });
}
