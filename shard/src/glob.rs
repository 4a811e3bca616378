//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.

/// As in Redis, a pattern with more runs of stars than this matches nothing.
const MAX_STARS: usize = 1000;

/// Takes time proportional to the product of the two lengths at worst: on a mismatch only the last
/// `*` is retried, since whatever an earlier one could absorb, the last can absorb instead.
pub fn glob_matches(pattern: &[u8], text: &[u8]) -> bool {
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
        } else if let Some(pattern_rest) = match_one(pattern, *byte) {
            (pattern, text) = (pattern_rest, text_rest);
        } else if let Some(resume) = retry {
            (pattern, text) = resume;
            retry = Some((pattern, text.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// If the pattern's first element accepts `byte`, the rest of the pattern.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (listed, rest) = match_class(class, byte);
            (!listed, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    accepted.then_some(rest)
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
                match_one(pattern, *byte).is_some_and(|rest| matches_slowly(rest, text))
            }
        }
    }

    #[test]
    fn fuzzed_patterns_match_as_they_do_with_full_backtracking() {
        keyloom_fuzz::run(|rng| {
            let mut draw = |alphabet: &[u8], least| -> Vec<u8> {
                let len = rng.usize(least..9);
                (0..len)
                    .map(|_| *keyloom_fuzz::pick(rng, alphabet))
                    .collect()
            };
            let (pattern, text) = (draw(b"aab***?[]^-\\\xff", 0), draw(b"aaabb]*\xff", 1));
            keyloom_fuzz::blame(&[&pattern, &text], || {
                assert_eq!(
                    glob_matches(&pattern, &text),
                    matches_slowly(&pattern, &text)
                );
            });
        });
    }

    #[test]
    fn over_a_thousand_stars_match_nothing() {
        let matches = |stars| glob_matches("*?".repeat(stars).as_bytes(), &vec![b'a'; stars]);
        assert!(matches(MAX_STARS) && !matches(MAX_STARS + 1));
    }

    #[test]
    fn many_stars_do_not_explode() {
        let pattern = "a*".repeat(500) + "b";
        assert!(!glob_matches(pattern.as_bytes(), &[b'a'; 2000]));
    }
}
