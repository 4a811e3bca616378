//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// As in Redis, a pattern with more runs of stars than this matches nothing.
const MAX_STARS: usize = 1000;

/// A failed attempt that read more of the pattern than this is too dear to repeat at every byte.
const MAX_RETRIED_BYTES: usize = 32;

/// On a mismatch only the last `*` is retried, since whatever an earlier one could absorb, the last
/// can absorb instead. The time is linear, except that a run between two stars that holds `?` or a
/// class costs its length times the text's, over 64.
pub fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_retrying(pattern, text, MAX_RETRIED_BYTES)
}

fn matches_retrying(pattern: &[u8], text: &[u8], max_retried_bytes: usize) -> bool {
    if text.is_empty() {
        return pattern.is_empty() || pattern == b"*";
    }
    let (mut pattern, mut text) = (pattern, text);
    let mut retry: Option<(&[u8], &[u8])> = None;
    let mut stars = 0;
    while let [byte, text_rest @ ..] = text {
        if let [b'*', after_star @ ..] = pattern {
            if after_star.is_empty() {
                return true;
            }
            stars += usize::from(after_star[0] != b'*');
            if stars > MAX_STARS {
                return false;
            }
            pattern = after_star;
            retry = Some((after_star, text_rest));
            continue;
        }
        let (accepted, pattern_rest) = match_one(pattern, *byte);
        if accepted {
            (pattern, text) = (pattern_rest, text_rest);
            continue;
        }
        let Some(resume) = retry else { return false };
        (pattern, text) = resume;
        if pattern.len() - pattern_rest.len() > max_retried_bytes {
            let Some(start) = find_run(pattern, text) else {
                return false;
            };
            text = &text[start..];
        }
        retry = Some((pattern, text.get(1..).unwrap_or_default()));
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The elements before the next star, each of which matches one byte.
fn run_elements(mut pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        pattern.first().filter(|&&first| first != b'*')?;
        let (_, rest) = match_one(pattern, 0);
        pattern.split_off(..pattern.len() - rest.len())
    })
}

/// The first place in `text` worth trying for the run that `pattern` starts with.
fn find_run(pattern: &[u8], text: &[u8]) -> Option<usize> {
    let run = &pattern[..run_elements(pattern).map(<[u8]>::len).sum()];
    let len = run_elements(run).count();
    let last_start = text.len().checked_sub(len)?;
    if run.len() == pattern.len() {
        return Some(last_start);
    }
    let literal: Option<Vec<u8>> = run_elements(run)
        .map(|element| match element {
            [b'?' | b'[', ..] => None,
            _ => element.last().copied(),
        })
        .collect();
    if let Some(literal) = literal {
        return memchr::memmem::find(text, &literal);
    }
    // Windows as long as the run repay its masks, and stop the search soon after a match.
    (0..=last_start).step_by(run.len()).find_map(|first| {
        let starts = run.len().min(last_start + 1 - first);
        Some(first + find_among_starts(run, &text[first..], starts)?)
    })
}

/// Shift-and search of the first `starts` places, 64 elements at a time: bit `i` of the state says
/// that the block's first `i + 1` elements match up to the current byte.
fn find_among_starts(run: &[u8], mut text: &[u8], starts: usize) -> Option<usize> {
    let mut possible = vec![true; starts];
    let mut elements = run_elements(run);
    loop {
        let first = possible.iter().position(|&possible| possible)?;
        let block: Vec<_> = elements.by_ref().take(u64::BITS as usize).collect();
        let Some(last) = block.len().checked_sub(1) else {
            return Some(first);
        };
        let mut masks = [None; 256];
        let mut state = 0_u64;
        for (at, &byte) in text[..starts + last].iter().enumerate() {
            let mask = masks[usize::from(byte)].get_or_insert_with(|| {
                let accepted = block.iter().map(|element| match_one(element, byte).0);
                accepted.rfold(0, |mask, bit| (mask << 1) | u64::from(bit))
            });
            state = ((state << 1) | 1) & *mask;
            if let Some(start) = at.checked_sub(last) {
                possible[start] &= state >> last == 1;
            }
        }
        text = &text[block.len()..];
    }
}

/// Whether the pattern's first element accepts `byte`, and the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (listed, rest) = match_class(class, byte);
            (!listed, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

/// A class that is never closed runs to the end of the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut listed = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (listed, class),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] => return (listed, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        listed |= (*from..=*to).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_matches_what_it_should() {
        for (pattern, yes, no) in [
            ("a*c", "abbc", "abcd"),
            ("*b*", "b", "ac"),
            ("a?", "ab", "a"),
            ("[c-a]x", "bx", "dx"),
            ("[^ab]", "c", "a"),
            ("\\*", "*", "a"),
            ("[\\]]", "]", "\\"),
            ("a[bc", "ac", "a["),
            ("a\\", "a\\", "a"),
        ] {
            assert!(
                glob_matches(pattern.as_bytes(), yes.as_bytes()),
                "{pattern} {yes}"
            );
            assert!(
                !glob_matches(pattern.as_bytes(), no.as_bytes()),
                "{pattern} {no}"
            );
        }
    }

    /// Tries every length for every star.
    fn matches_slowly(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (0..=text.len()).any(|at| matches_slowly(rest, &text[at..])),
            (_, []) => pattern.is_empty(),
            (_, [byte, text @ ..]) => {
                let (accepted, rest) = match_one(pattern, *byte);
                accepted && matches_slowly(rest, text)
            }
        }
    }

    #[test]
    fn fuzzed_patterns_match_as_they_do_with_full_backtracking() {
        keyloom_fuzz::run_reaching(&["match", "mismatch"], |rng, reached| {
            let mut draw = |alphabet: &[u8], least| -> Vec<u8> {
                let len = rng.usize(least..9);
                (0..len)
                    .map(|_| *keyloom_fuzz::pick(rng, alphabet))
                    .collect()
            };
            let (pattern, text) = (draw(b"aab***?[]^-\\\xff", 0), draw(b"aaabb]*\xff", 1));
            keyloom_fuzz::blame(&[&pattern, &text], || {
                let expected = matches_slowly(&pattern, &text);
                reached.note(if expected { "match" } else { "mismatch" });
                assert_eq!(glob_matches(&pattern, &text), expected);
                assert_eq!(matches_retrying(&pattern, &text, 0), expected);
            });
        });
    }

    #[test]
    fn over_a_thousand_stars_match_nothing() {
        let matches = |stars| glob_matches("*?".repeat(stars).as_bytes(), &vec![b'a'; stars]);
        assert!(matches(MAX_STARS) && !matches(MAX_STARS + 1));
    }

    #[test]
    fn runs_of_several_blocks_are_found_at_any_place() {
        for (element, len) in [("a", 70), ("?", 63), ("?", 64), ("[ac]", 130)] {
            for before in [0, 1, 64, 65, 66, 600] {
                for (end, after) in [("", ""), ("", "a"), ("*", ""), ("*c", "ac"), ("*c", "")] {
                    let pattern = format!("*{}b{end}", element.repeat(len));
                    let text = format!("{}b{after}", "a".repeat(before + len));
                    let (pattern, text) = (pattern.as_bytes(), text.as_bytes());
                    assert_eq!(glob_matches(pattern, text), matches_slowly(pattern, text));
                }
            }
        }
    }

    #[test]
    fn long_runs_are_not_retried_at_every_byte() {
        let (run, text) = ("a".repeat(100_000), vec![b'a'; 300_000]);
        for pattern in [
            format!("*{run}b"),
            format!("*{run}b*"),
            format!("*[b{}]*", run.replace('a', "c")),
        ] {
            assert!(!glob_matches(pattern.as_bytes(), &text));
        }
    }

    #[test]
    fn many_stars_do_not_explode() {
        let pattern = "a*".repeat(500) + "b";
        assert!(!glob_matches(pattern.as_bytes(), &[b'a'; 2000]));
    }
}
