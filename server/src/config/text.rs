//! How each kind of setting is read from text, and written back.

use std::fmt::Display;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use keyloom_shard::Policy;
use keyloom_shard::rdb::Dialect;

use super::BindAddress;

/// An error is the reason, in the words that CONFIG SET uses.
pub type Parsed<T> = Result<T, String>;

/// A value that has one way to be written.
pub trait Text: Sized {
    fn parse(text: &str) -> Parsed<Self>;

    fn show(&self) -> String;
}

/// Declares an enum whose variants are chosen by name.
macro_rules! choice {
    ($name:ident { $($variant:ident = $word:literal),* $(,)? }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($variant,)*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str([$($word),*][*self as usize])
            }
        }

        impl $crate::config::text::Text for $name {
            fn parse(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err($crate::config::text::none_of(&[$($word),*])),
                }
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    };
}
pub(super) use choice;

pub fn integer<T: TryFrom<i64>>(text: &str, range: &RangeInclusive<i64>) -> Parsed<T> {
    within(
        text.parse()
            .map_err(|_| "argument couldn't be parsed into an integer")?,
        range,
    )
}

/// A number of bytes, in Redis's units: `k` is 1000, and `kb` 1024.
pub fn bytes<T: TryFrom<i64>>(text: &str, range: &RangeInclusive<i64>) -> Parsed<T> {
    let digits = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit: Option<i64> = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" => Some(1000),
        "kb" => Some(1 << 10),
        "m" => Some(1_000_000),
        "mb" => Some(1 << 20),
        "g" => Some(1_000_000_000),
        "gb" => Some(1 << 30),
        _ => None,
    };
    let count = digits.parse::<i64>().ok().filter(|&count| count >= 0);
    let total = count
        .zip(unit)
        .and_then(|(count, unit)| count.checked_mul(unit));
    within(total.ok_or("argument must be a memory value")?, range)
}

fn within<T: TryFrom<i64>>(number: i64, range: &RangeInclusive<i64>) -> Parsed<T> {
    let fitting = T::try_from(number).ok().filter(|_| range.contains(&number));
    fitting.ok_or_else(|| {
        format!(
            "argument must be between {} and {} inclusive",
            range.start(),
            range.end()
        )
    })
}

impl Text for bool {
    fn parse(text: &str) -> Parsed<Self> {
        match text.to_ascii_lowercase().as_str() {
            "yes" => Ok(true),
            "no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self) -> String {
        if *self { "yes" } else { "no" }.into()
    }
}

impl Text for String {
    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.into())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

const DIALECTS: [(Dialect, &str); 2] = [(Dialect::Redis, "redis"), (Dialect::Valkey, "valkey")];

impl Text for Dialect {
    fn parse(text: &str) -> Parsed<Self> {
        named(&DIALECTS, text)
    }

    fn show(&self) -> String {
        DIALECTS[*self as usize].1.into()
    }
}

fn named<T: Copy, const N: usize>(choices: &[(T, &str); N], text: &str) -> Parsed<T> {
    let found = choices
        .iter()
        .find(|(_, name)| text.eq_ignore_ascii_case(name));
    found
        .map(|&(choice, _)| choice)
        .ok_or_else(|| none_of(&choices.map(|(_, name)| name)))
}

const POLICIES: [(Policy, &str); 8] = [
    (Policy::VolatileLru, "volatile-lru"),
    (Policy::VolatileLfu, "volatile-lfu"),
    (Policy::VolatileRandom, "volatile-random"),
    (Policy::VolatileTtl, "volatile-ttl"),
    (Policy::AllKeysLru, "allkeys-lru"),
    (Policy::AllKeysLfu, "allkeys-lfu"),
    (Policy::AllKeysRandom, "allkeys-random"),
    (Policy::NoEviction, "noeviction"),
];

impl Text for Policy {
    fn parse(text: &str) -> Parsed<Self> {
        named(&POLICIES, text)
    }

    fn show(&self) -> String {
        POLICIES[*self as usize].1.into()
    }
}

pub fn none_of(choices: &[&str]) -> String {
    format!(
        "argument(s) must be one of the following: {}",
        choices.join(", ")
    )
}

impl Text for std::path::PathBuf {
    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.into())
    }

    fn show(&self) -> String {
        self.display().to_string()
    }
}

impl Text for super::FileName {
    fn parse(text: &str) -> Parsed<Self> {
        let bare = std::path::Path::new(text).file_name() == Some(text.as_ref());
        bare.then(|| Self(text.into()))
            .ok_or("it can't be a path, just a filename".into())
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

impl Text for Vec<super::SavePoint> {
    fn parse(text: &str) -> Parsed<Self> {
        let point = |pair: &[&str]| {
            let seconds = pair[0].parse().ok().filter(|&seconds| seconds > 0)?;
            Some(super::SavePoint {
                seconds,
                changes: pair.get(1)?.parse().ok()?,
            })
        };
        let words: Vec<_> = text.split_whitespace().collect();
        words
            .chunks(2)
            .map(point)
            .collect::<Option<_>>()
            .ok_or("Invalid save parameters".into())
    }

    fn show(&self) -> String {
        joined(
            self.iter()
                .map(|point| format!("{} {}", point.seconds, point.changes)),
        )
    }
}

impl Text for Vec<BindAddress> {
    fn parse(text: &str) -> Parsed<Self> {
        let parse = |word: &str| {
            let ip = match word.trim_start_matches('-') {
                "*" => Ipv4Addr::UNSPECIFIED.into(),
                "::*" => Ipv6Addr::UNSPECIFIED.into(),
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                ip => ip
                    .parse()
                    .map_err(|_| format!("{ip:?} is not an IP address"))?,
            };
            Ok(BindAddress {
                ip,
                optional: word.starts_with('-'),
            })
        };
        text.split_whitespace().map(parse).collect()
    }

    fn show(&self) -> String {
        joined(
            self.iter()
                .map(|bind| format!("{}{}", if bind.optional { "-" } else { "" }, bind.ip)),
        )
    }
}

pub fn joined(words: impl Iterator<Item = impl Display>) -> String {
    words
        .map(|word| word.to_string())
        .collect::<Vec<_>>()
        .join(" ")
}
