//! Redis's glob patterns over bytes: `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Every token but `*` takes exactly one byte, so only the latest `*` ever needs another try.
/// That bounds the work by the product of the two lengths, with no recursion.
fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    let mut latest_star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            latest_star = Some((rest, text));
            continue;
        }
        let [byte, remaining_text @ ..] = text else { return pattern.is_empty() };
        if let Some(remaining_pattern) = take_token(pattern, fold(*byte), fold) {
            (pattern, text) = (remaining_pattern, remaining_text);
        } else if let Some((after_star, [_, later_text @ ..])) = latest_star {
            (pattern, text) = (after_star, later_text);
            latest_star = Some((after_star, later_text));
        } else {
            return false;
        }
    }
}

/// The pattern after its first token, if that token accepts `byte`.
fn take_token(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    };
    accepted.then_some(rest)
}

/// As in Redis, a class that is never closed runs to the end of the pattern.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (first, last, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [first, b'-', last, rest @ ..] => (first, last, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        let (first, last) = (fold(*first), fold(*last));
        found |= (first.min(last)..=first.max(last)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_kind_of_token_matches_as_in_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "heeello", true),
            ("h*llo", "hello!", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hbllo", true),
            ("[\\]]", "]", true),
            ("[]", "]", false),
            ("[ab", "b", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("a**", "a", true),
            ("", "a", false),
            ("A", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
        assert!(matches_ignoring_case(b"MAX[A-Z]*", b"maxmemory"));
    }

    #[test]
    fn a_pattern_built_to_backtrack_finishes() {
        let pattern = "a*".repeat(5_000) + "b";
        assert!(!matches(pattern.as_bytes(), "a".repeat(50_000).as_bytes()));
    }

    fn by_trying_every_split(pattern: &[u8], text: &[u8]) -> bool {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => {
                (0..=text.len()).any(|skipped| by_trying_every_split(rest, &text[skipped..]))
            }
            (_, []) => pattern.is_empty(),
            (_, [byte, text @ ..]) => take_token(pattern, *byte, |byte| byte)
                .is_some_and(|rest| by_trying_every_split(rest, text)),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn retrying_only_the_latest_star_loses_no_match(
            pattern in r"[ab*?\[\]^\\-]{0,8}",
            text in "[ab]{0,6}",
        ) {
            let (pattern, text) = (pattern.as_bytes(), text.as_bytes());
            prop_assert_eq!(matches(pattern, text), by_trying_every_split(pattern, text));
        }
    }
}
