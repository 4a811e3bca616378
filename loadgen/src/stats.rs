//! Counts and latency histograms.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;

const LONGEST_NS: u64 = 24 * 3600 * 1_000_000_000;
const MOST_ERROR_TEXTS: usize = 8;

/// The percentiles that reports show: JSON name, heading and quantile.
pub const PERCENTILES: [(&str, &str, f64); 6] = [
    ("p50", "p50", 0.5),
    ("p90", "p90", 0.9),
    ("p99", "p99", 0.99),
    ("p999", "p99.9", 0.999),
    ("p9999", "p99.99", 0.9999),
    ("max", "max", 1.0),
];

#[derive(Clone)]
pub struct Tally {
    pub successes: u64,
    pub errors: u64,
    pub hits: u64,
    pub misses: u64,
    pub mismatches: u64,
    pub error_texts: BTreeMap<String, u64>,
    pub latency_ns: Histogram<u64>,
    /// Replies of one batch share a latency, which goes into the histogram once, with a count.
    streak_ns: u64,
    streak_len: u64,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            successes: 0,
            errors: 0,
            hits: 0,
            misses: 0,
            mismatches: 0,
            error_texts: BTreeMap::new(),
            latency_ns: Histogram::new_with_max(LONGEST_NS, 3).expect("the bounds are valid"),
            streak_ns: 0,
            streak_len: 0,
        }
    }
}

impl Tally {
    #[inline]
    pub fn succeed(&mut self, latency_ns: u64) {
        if latency_ns != self.streak_ns {
            self.settle();
            self.streak_ns = latency_ns;
        }
        self.streak_len += 1;
    }

    /// Brings `successes` and the histogram up to date.
    pub fn settle(&mut self) {
        if self.streak_len > 0 {
            self.latency_ns
                .saturating_record_n(self.streak_ns, self.streak_len);
            self.successes += std::mem::take(&mut self.streak_len);
        }
    }

    pub fn note_error(&mut self, text: &str, count: u64) {
        if let Some(seen) = self.error_texts.get_mut(text) {
            *seen += count;
        } else if self.error_texts.len() < MOST_ERROR_TEXTS {
            self.error_texts.insert(text.to_owned(), count);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.successes += other.successes;
        self.errors += other.errors;
        self.hits += other.hits;
        self.misses += other.misses;
        self.mismatches += other.mismatches;
        self.latency_ns += &other.latency_ns;
        for (text, &count) in &other.error_texts {
            self.note_error(text, count);
        }
    }

    pub fn requests(&self) -> u64 {
        self.successes + self.errors
    }

    pub fn hit_ratio(&self) -> Option<f64> {
        let lookups = self.hits + self.misses;
        (lookups > 0).then(|| self.hits as f64 / lookups as f64)
    }

    pub fn latency_us(&self, quantile: f64) -> Option<f64> {
        (!self.latency_ns.is_empty())
            .then(|| self.latency_ns.value_at_quantile(quantile) as f64 / 1e3)
    }
}

/// The middle and the extremes of a figure over several rounds.
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    pub fn of(figures: impl Iterator<Item = f64>) -> Option<Self> {
        let mut figures: Vec<_> = figures.filter(|figure| figure.is_finite()).collect();
        figures.sort_by(f64::total_cmp);
        let (min, max, len) = (*figures.first()?, *figures.last()?, figures.len());
        Some(Self {
            median: f64::midpoint(figures[(len - 1) / 2], figures[len / 2]),
            min,
            max,
        })
    }
}

/// A server's text, shortened and without the control characters that a terminal would obey.
pub fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(200)]).replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reply_of_a_streak_counts_in_the_percentiles() {
        let mut tally = Tally::default();
        [1000, 1000, 1000, 2000]
            .into_iter()
            .for_each(|ns| tally.succeed(ns));
        tally.settle();
        assert_eq!(
            (
                tally.successes,
                tally.latency_us(0.7),
                tally.latency_us(0.8)
            ),
            (4, Some(1.0), Some(2.0))
        );
    }

    #[test]
    fn a_spread_ignores_undefined_ratios() {
        let spread = Spread::of([4.0, f64::NAN, 1.0, 2.0, 9.0].into_iter()).unwrap();
        assert_eq!((spread.min, spread.median, spread.max), (1.0, 3.0, 9.0));
    }
}
