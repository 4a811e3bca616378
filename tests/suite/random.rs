//! Random commands from the grammar, held against Valkey and Redis 8. `KEYLOOM_SEED`, `KEYLOOM_STEPS` and
//! `KEYLOOM_FAMILY` (names joined by commas) choose the run.

use std::env;

use keyloom_fuzz::{Grammar, setting};
use keyloom_tests::{Frame, Program, each_pair_with};

#[test]
fn random_commands_agree_with_valkey() {
    agree_with(Program::Valkey, |family| match env::var("KEYLOOM_FAMILY") {
        Ok(names) => names.split(',').any(|name| name == family),
        Err(_) => !family.starts_with("redis-"),
    });
}

#[test]
fn random_commands_that_valkey_lacks_agree_with_redis() {
    agree_with(Program::Redis8, |family| family.starts_with("redis-"));
}

fn agree_with(reference: Program, is_chosen: impl Fn(&str) -> bool) {
    let (seed, steps) = (setting("KEYLOOM_SEED", 1), setting("KEYLOOM_STEPS", 1000));
    let mut grammar = Grammar::load(is_chosen, seed);
    each_pair_with(reference, |pair| {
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
