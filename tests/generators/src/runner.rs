//! Runs a fuzzer's cases, and fails it if they miss the branches that it is there to check.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use fastrand::Rng;

/// A run goes on after a failure, so that a common fault does not hide the rare ones.
const MAX_FAILURES: usize = 10;
/// How many inputs must reach each branch.
const FLOOR: u64 = 20;
/// A run that is short of the floor when its time is up goes on to this many cases. So the verdict
/// depends on the seed, and not on the machine's speed.
const CASES_TO_REACH_FLOOR: u64 = 10_000;

/// How many inputs have reached each branch of a fuzzer.
#[derive(Debug)]
pub struct Reached<'a>(Vec<(&'a str, u64)>);

impl Reached<'_> {
    pub fn note(&mut self, branch: &str) {
        let found = self.0.iter_mut().find(|(name, _)| *name == branch);
        let (_, count) = found.unwrap_or_else(|| panic!("{branch:?} is not among the branches"));
        *count += 1;
    }

    fn is_enough(&self) -> bool {
        self.0.iter().all(|&(_, count)| count >= FLOOR)
    }
}

/// The number in the environment variable `name`.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Runs `case` for `KEYLOOM_FUZZ_SECONDS`, with one seed after another from `KEYLOOM_SEED`. This
/// suits a case whose assertions every input meets; any other needs [`run_reaching`].
pub fn run(mut case: impl FnMut(&mut Rng)) {
    run_reaching(&[], |rng, _| case(rng));
}

/// As [`run`], and fails unless enough inputs reach each of `branches`.
pub fn run_reaching(branches: &[&str], mut case: impl FnMut(&mut Rng, &mut Reached)) {
    let deadline = Instant::now() + Duration::from_secs(setting("KEYLOOM_FUZZ_SECONDS", 1));
    let (first, mut failed) = (setting("KEYLOOM_SEED", 0), Vec::new());
    let mut reached = Reached(branches.iter().map(|&name| (name, 0)).collect());
    for seed in first.. {
        let attempt = AssertUnwindSafe(|| case(&mut Rng::with_seed(seed), &mut reached));
        if catch_unwind(attempt).is_err() {
            failed.push(seed);
        }
        let has_verdict =
            !failed.is_empty() || reached.is_enough() || seed - first >= CASES_TO_REACH_FLOOR;
        if (has_verdict && Instant::now() >= deadline) || failed.len() == MAX_FAILURES {
            println!("ran seeds {first} to {seed}: {reached:?}");
            break;
        }
    }
    assert!(failed.is_empty(), "replay with KEYLOOM_SEED in {failed:?}");
    assert!(
        reached.is_enough(),
        "fewer than {FLOOR} inputs reached a branch: {reached:?}"
    );
}

/// Runs `body`, and shows its input if it panics.
pub fn blame<T>(input: &[impl AsRef<[u8]>], body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let quoted = |word: &[u8]| format!("\"{}\"", word.escape_ascii());
        let words: Vec<_> = input.iter().map(|word| quoted(word.as_ref())).collect();
        println!("the input was {}", words.join(" "));
        resume_unwind(panic)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "fewer than 20 inputs reached a branch")]
    fn a_branch_that_no_input_reaches_fails_the_run() {
        run_reaching(&["refused", "accepted"], |_, reached| {
            reached.note("refused");
        });
    }
}
