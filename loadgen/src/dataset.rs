//! Which keys and values requests use. A key is known by its number, or its place in the trace.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    iter,
    ops::RangeInclusive,
};

use anyhow::{Result, ensure};
use keyloom_protocol::hash_tag;
use rand::{Rng, RngCore, SeedableRng, distr::Alphanumeric, rngs::SmallRng};
use rand_distr::Zipf;

use crate::{
    options::{Distribution, Options},
    trace,
};

/// A checked value is a slice of one fixed random text, starting at one of this many places.
const VALUE_STARTS: usize = 1 << 16;
/// How many consecutive keys share a hash tag, when keys are grouped. A power of ten.
pub const GROUP_KEYS: u64 = 100;

/// One connection's own stream of choices.
pub struct Chooser {
    rng: SmallRng,
    pub connection: u64,
    /// Connections take turns through sequential keys, so that together they use each once.
    position: u64,
    stride: u64,
}

impl Chooser {
    pub fn for_each_connection(options: &Options) -> Vec<Self> {
        let mut seeds = SmallRng::seed_from_u64(options.seed);
        let chooser = |connection| Self {
            rng: SmallRng::from_rng(&mut seeds),
            connection,
            position: connection,
            stride: options.connections,
        };
        (0..options.connections).map(chooser).collect()
    }

    /// Out of line, so that choosing a key in another way stays small enough to inline.
    #[inline(never)]
    fn rank(&mut self, zipf: &Zipf<f64>) -> u64 {
        self.rng.sample(zipf) as u64
    }

    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.rng.next_u64()) * u128::from(bound)) >> 64) as u64
    }
}

#[derive(Clone, Copy)]
pub enum Order {
    Uniform,
    Zipf(Zipf<f64>),
    Sequential,
}

pub struct Dataset {
    pub key_count: u64,
    pub order: Order,
    pub prefix: String,
    /// Empty when keys are numbered.
    pub trace: Vec<Box<[u8]>>,
    pub verify: bool,
    /// Whether keys have hash tags, so that a command can take several from one slot.
    pub is_grouped: bool,
    sizes: RangeInclusive<usize>,
    text: Vec<u8>,
}

impl Dataset {
    pub fn new(options: &Options) -> Result<Self> {
        ensure!(
            options.zipf_exponent.is_none() || options.distribution == Distribution::Zipf,
            "--zipf-exponent needs --distribution zipf"
        );
        let trace = options
            .trace
            .as_deref()
            .map(trace::load)
            .transpose()?
            .unwrap_or_default();
        let exponent = options.zipf_exponent.unwrap_or(0.99);
        let (key_count, order) = match options.distribution {
            _ if !trace.is_empty() => (trace.len() as u64, Order::Sequential),
            Distribution::Uniform => (options.keys, Order::Uniform),
            Distribution::Sequential => (options.keys, Order::Sequential),
            Distribution::Zipf => (
                options.keys,
                Order::Zipf(Zipf::new(options.keys as f64, exponent).map_err(anyhow::Error::msg)?),
            ),
        };
        let mut rng = SmallRng::seed_from_u64(0);
        let text = iter::repeat_with(|| rng.sample(Alphanumeric));
        Ok(Self {
            key_count,
            order,
            prefix: options.key_prefix.clone(),
            trace,
            verify: options.verify,
            is_grouped: needs_groups(options),
            sizes: options.value_size.clone(),
            text: text.take(VALUE_STARTS + options.value_size.end()).collect(),
        })
    }

    #[inline(always)]
    pub fn choose_key(&self, order: &Order, chooser: &mut Chooser) -> u64 {
        match order {
            Order::Uniform => chooser.below(self.key_count),
            Order::Zipf(zipf) => chooser.rank(zipf).clamp(1, self.key_count) - 1,
            Order::Sequential => {
                let key = chooser.position % self.key_count;
                chooser.position = key + chooser.stride;
                key
            }
        }
    }

    pub fn choose_in_group(&self, member: u64, chooser: &mut Chooser) -> u64 {
        let first = member - member % GROUP_KEYS;
        first + chooser.below(GROUP_KEYS.min(self.key_count - first))
    }

    #[inline]
    pub fn choose_value(&self, key: u64, chooser: &mut Chooser) -> &[u8] {
        let (min, max) = (*self.sizes.start(), *self.sizes.end());
        let len = min + chooser.below((max - min + 1) as u64) as usize;
        let text = if self.verify {
            self.text_of(key)
        } else {
            &self.text
        };
        &text[..len]
    }

    /// The value, if every key has the same one.
    pub fn only_value(&self) -> Option<&[u8]> {
        (!self.verify && self.sizes.start() == self.sizes.end())
            .then(|| &self.text[..*self.sizes.end()])
    }

    pub fn is_value_of(&self, key: u64, value: &[u8]) -> bool {
        self.sizes.contains(&value.len()) && self.text_of(key).starts_with(value)
    }

    fn text_of(&self, key: u64) -> &[u8] {
        let mut hasher = DefaultHasher::new();
        match self.trace.get(key as usize) {
            Some(name) => name.hash(&mut hasher),
            None => key.hash(&mut hasher),
        }
        &self.text[hasher.finish() as usize % VALUE_STARTS..]
    }
}

fn needs_groups(options: &Options) -> bool {
    let has_several_keys = |line: &String| line.matches("{key}").count() > 1;
    options.cluster
        && hash_tag(options.key_prefix.as_bytes()).is_none()
        && (["mget", "mset", "multi-key"].contains(&&*options.workload)
            || options.command.iter().any(has_several_keys))
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    fn draw(flags: &str, connection: usize, count: usize) -> Vec<u64> {
        let options = Options::parse_from(format!("loadgen {flags}").split(' '));
        let dataset = Dataset::new(&options).unwrap();
        let chooser = &mut Chooser::for_each_connection(&options)[connection];
        (0..count)
            .map(|_| dataset.choose_key(&dataset.order, chooser))
            .collect()
    }

    #[test]
    fn zipf_frequencies_fit_their_exponent() {
        for exponent in [0.7, 1.0, 1.3] {
            let keys = draw(
                &format!("-k 100 --distribution zipf --zipf-exponent {exponent}"),
                0,
                200_000,
            );
            let count = |key| keys.iter().filter(|&&drawn| drawn == key).count() as f64;
            for rank in [4, 10, 30] {
                let fitted = (count(0) / count(rank - 1)).ln() / (rank as f64).ln();
                assert!((fitted - exponent).abs() < 0.05, "{fitted} at rank {rank}");
            }
        }
    }

    #[test]
    fn a_seed_repeats_and_each_connection_differs() {
        assert_eq!(draw("--seed 1", 0, 9), draw("--seed 1", 0, 9));
        assert_ne!(draw("--seed 1", 1, 9), draw("--seed 1", 0, 9));
        assert_ne!(draw("--seed 1", 1, 9), draw("--seed 2", 0, 9));
    }
}
