//! HyperLogLog sketches, held in strings in Redis's byte format.
//!
//! A sketch is a header (`HYLL`, the encoding, three spare bytes, and a cached count whose top bit
//! marks it stale) and 16,384 registers. Dense, they are six bits each, low bits first. Sparse,
//! they are a series of [`Run`]s. Clients can write any bytes to a string, so nothing is trusted.

use crate::{Error, Result};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left when the index has been taken.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const CACHE_AT: usize = 8;
const HEADER_LEN: usize = 16;
const STALE: u8 = 0x80;
const DENSE_LEN: usize = HEADER_LEN + REGISTERS * 6 / 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Dense = 0,
    Sparse = 1,
}

/// Neighbouring registers of one rank: `00llllll` or `01llllll llllllll` for zeros, otherwise
/// `1rrrrrll`. Ranks and lengths are stored less one.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    /// The bytes that it takes.
    pub width: usize,
}

impl Run {
    const MAX_RANK: u8 = 32;
    const MAX_RANKED_LEN: usize = 4;
    const MAX_SHORT_LEN: usize = 64;

    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let (rank, len, width) = match first >> 6 {
            0 => (0, usize::from(first), 1),
            1 => (
                0,
                usize::from(u16::from_be_bytes([first & 0x3f, *bytes.get(1)?])),
                2,
            ),
            _ => ((first >> 2 & 0x1f) + 1, usize::from(first & 3), 1),
        };
        Some(Self {
            rank,
            len: len + 1,
            width,
        })
    }

    fn ranked(rank: u8, len: usize) -> u8 {
        0x80 | (rank - 1) << 2 | (len - 1) as u8
    }

    fn write(out: &mut Vec<u8>, rank: u8, len: usize) {
        match (rank, len) {
            (_, 0) => {}
            (0, ..=Self::MAX_SHORT_LEN) => out.push(len as u8 - 1),
            (0, _) => out.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
            _ => out.push(Self::ranked(rank, len)),
        }
    }
}

/// A string whose header is that of a sketch.
pub struct Sketch<B>(B);

/// A sketch of nothing.
pub fn empty_sketch() -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.resize(HEADER_LEN, 0);
    bytes[ENCODING_AT] = Encoding::Sparse as u8;
    Run::write(&mut bytes, 0, REGISTERS);
    bytes
}

impl<B: AsRef<[u8]>> Sketch<B> {
    pub fn open(string: B) -> Result<Self> {
        let bytes = string.as_ref();
        let valid = bytes.starts_with(MAGIC)
            && matches!(
                (bytes.get(ENCODING_AT), bytes.len()),
                (Some(0), DENSE_LEN) | (Some(1), HEADER_LEN..)
            );
        valid.then_some(Self(string)).ok_or(Error::NotHyperLogLog)
    }

    pub fn encoding(&self) -> Encoding {
        match self.0.as_ref()[ENCODING_AT] {
            0 => Encoding::Dense,
            _ => Encoding::Sparse,
        }
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_LEN..]
    }

    pub fn cached_count(&self) -> Option<i64> {
        let cache = self.0.as_ref()[CACHE_AT..].first_chunk()?;
        Some(i64::from_le_bytes(*cache)).filter(|&count| count >= 0)
    }

    /// The runs of a sparse sketch.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let mut rest = self.body();
        std::iter::from_fn(move || Run::read(rest).inspect(|run| rest = &rest[run.width..]))
    }

    /// Gives `visit` each run and the index of its first register, checking that the runs cover the
    /// registers exactly.
    fn visit_runs(&self, mut visit: impl FnMut(usize, Run)) -> Result {
        let (mut index, mut width) = (0, 0);
        for run in self.runs() {
            if index + run.len > REGISTERS {
                return Err(Error::CorruptHyperLogLog);
            }
            visit(index, run);
            index += run.len;
            width += run.width;
        }
        let whole = index == REGISTERS && width == self.body().len();
        whole.then_some(()).ok_or(Error::CorruptHyperLogLog)
    }

    pub fn count(&self) -> Result<i64> {
        if self.encoding() == Encoding::Dense {
            return Ok(self.registers()?.count());
        }
        let mut histogram = [0; 64];
        self.visit_runs(|_, run| histogram[usize::from(run.rank)] += run.len as u32)?;
        Ok(estimate(&histogram))
    }

    pub fn registers(&self) -> Result<Registers> {
        let mut registers = Registers::default();
        registers.absorb(self)?;
        Ok(registers)
    }
}

impl Sketch<&mut Vec<u8>> {
    pub fn cache_count(&mut self, count: i64) {
        self.0[CACHE_AT..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0[HEADER_LEN - 1] |= STALE;
    }

    /// Returns whether a register changed. A sketch that would outgrow `max_sparse_len` turns dense.
    pub fn add(&mut self, element: &[u8], max_sparse_len: usize) -> Result<bool> {
        let hash = murmur64a(element);
        let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
        self.raise(hash as usize % REGISTERS, rank as u8, max_sparse_len)
    }

    pub fn raise_to(&mut self, registers: &Registers, max_sparse_len: usize) -> Result {
        for (index, &rank) in registers
            .0
            .iter()
            .enumerate()
            .filter(|(_, rank)| **rank > 0)
        {
            self.raise(index, rank, max_sparse_len)?;
        }
        Ok(())
    }

    pub fn make_dense(&mut self) -> Result {
        if self.encoding() == Encoding::Sparse {
            let mut dense = vec![0; DENSE_LEN];
            dense[..HEADER_LEN].copy_from_slice(&self.0[..HEADER_LEN]);
            dense[ENCODING_AT] = Encoding::Dense as u8;
            for (index, &rank) in self.registers()?.0.iter().enumerate() {
                raise_dense(&mut dense[HEADER_LEN..], index, rank);
            }
            *self.0 = dense;
        }
        Ok(())
    }

    fn raise(&mut self, index: usize, rank: u8, max_sparse_len: usize) -> Result<bool> {
        if self.encoding() == Encoding::Sparse && rank <= Run::MAX_RANK {
            let (mut previous_at, mut at, mut first) = (HEADER_LEN, HEADER_LEN, 0);
            let run = loop {
                let run = Run::read(&self.0[at..]).ok_or(Error::CorruptHyperLogLog)?;
                if index < first + run.len {
                    break run;
                }
                (previous_at, at, first) = (at, at + run.width, first + run.len);
            };
            if run.rank >= rank {
                return Ok(false);
            }
            let mut split = Vec::new();
            Run::write(&mut split, run.rank, index - first);
            Run::write(&mut split, rank, 1);
            Run::write(&mut split, run.rank, first + run.len - index - 1);
            let growth = split.len().saturating_sub(run.width);
            if growth == 0 || self.0.len() + growth <= max_sparse_len {
                self.0.splice(at..at + run.width, split);
                self.join_runs(previous_at);
                return Ok(true);
            }
        }
        self.make_dense()?;
        Ok(raise_dense(&mut self.0[HEADER_LEN..], index, rank))
    }

    /// Joins runs of one rank near a change. Looking no further than five steps, as Redis does,
    /// gives the same bytes as Redis for the same elements.
    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..5 {
            let Some(run) = Run::read(&self.0[at..]) else {
                return;
            };
            match Run::read(&self.0[at + run.width..]) {
                Some(next)
                    if run.rank > 0
                        && next.rank == run.rank
                        && run.len + next.len <= Run::MAX_RANKED_LEN =>
                {
                    self.0.remove(at);
                    self.0[at] = Run::ranked(run.rank, run.len + next.len);
                }
                _ => at += run.width,
            }
        }
    }
}

/// Three bytes of a dense sketch hold four registers.
#[inline]
fn quartet(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])
}

fn raise_dense(body: &mut [u8], index: usize, rank: u8) -> bool {
    let (bytes, shift) = (&mut body[index / 4 * 3..][..3], index % 4 * 6);
    let old = quartet(bytes);
    let raised = u32::from(rank) > old >> shift & 63;
    if raised {
        let new = old & !(63 << shift) | u32::from(rank) << shift;
        bytes.copy_from_slice(&new.to_le_bytes()[..3]);
    }
    raised
}

/// Registers unpacked, a byte each, for unions.
#[derive(PartialEq, Eq)]
pub struct Registers(Vec<u8>);

impl Default for Registers {
    fn default() -> Self {
        Self(vec![0; REGISTERS])
    }
}

impl Registers {
    pub fn ranks(&self) -> &[u8] {
        &self.0
    }

    pub fn absorb(&mut self, sketch: &Sketch<impl AsRef<[u8]>>) -> Result {
        if sketch.encoding() == Encoding::Sparse {
            return sketch.visit_runs(|index, run| {
                if run.rank > 0 {
                    for rank in &mut self.0[index..index + run.len] {
                        *rank = run.rank.max(*rank);
                    }
                }
            });
        }
        for (ranks, bytes) in self
            .0
            .chunks_exact_mut(4)
            .zip(sketch.body().chunks_exact(3))
        {
            let packed = quartet(bytes);
            for (place, rank) in ranks.iter_mut().enumerate() {
                *rank = (*rank).max((packed >> (place * 6) & 63) as u8);
            }
        }
        Ok(())
    }

    pub fn count(&self) -> i64 {
        let mut histogram = [0; 64];
        for &rank in &self.0 {
            histogram[usize::from(rank & 63)] += 1;
        }
        estimate(&histogram)
    }
}

/// The improved raw estimator of Otmar Ertl's "New cardinality estimation algorithms for
/// HyperLogLog sketches", from the number of registers at each rank.
fn estimate(histogram: &[u32; 64]) -> i64 {
    let registers = REGISTERS as f64;
    let share = |rank: usize| f64::from(histogram[rank]) / registers;
    let saturated = registers * tau(1.0 - share(RANK_BITS + 1));
    let ranked = histogram[1..=RANK_BITS]
        .iter()
        .rfold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * registers * registers / (ranked + registers * sigma(share(0)))).round() as i64
}

/// x + Σ x^(2^k) · 2^(k-1), which corrects for empty registers.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    sum_series(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, which corrects for saturated registers.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = sum_series(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms until one makes no difference.
fn sum_series(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// MurmurHash64A, with the seed that the format fixes.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scale = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = words
        .iter()
        .fold(SEED ^ scale(bytes.len() as u64), |hash, word| {
            scale(hash ^ scale(fold(scale(u64::from_le_bytes(*word)))))
        });
    if !tail.is_empty() {
        hash = scale(
            hash ^ tail
                .iter()
                .rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        );
    }
    fold(scale(fold(hash)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_land_in_the_registers_that_redis_gives_them() {
        let mut bytes = empty_sketch();
        let mut sketch = Sketch::open(&mut bytes).unwrap();
        for element in [b"a", b"b", b"c"] {
            assert_eq!(sketch.add(element, 3000), Ok(true));
        }
        let runs: Vec<_> = sketch.runs().map(|run| (run.rank, run.len)).collect();
        assert_eq!(
            runs,
            [
                (0, 8436),
                (1, 1),
                (0, 4274),
                (2, 1),
                (0, 3068),
                (1, 1),
                (0, 603)
            ]
        );
        assert_eq!(sketch.count(), Ok(3));
    }

    #[test]
    fn damaged_sparse_sketches_are_refused_or_counted_without_panic() {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..500 {
            let mut bytes = empty_sketch();
            for _ in 0..20 {
                Sketch(&mut bytes)
                    .add(&rng.u64(..).to_le_bytes(), 3000)
                    .unwrap();
            }
            let at = rng.usize(HEADER_LEN..bytes.len());
            bytes[at] = rng.u8(..);
            bytes.truncate(rng.usize(at..bytes.len() * 2));
            let mut sketch = Sketch::open(&mut bytes).unwrap();
            let sound = sketch.count().is_ok();
            let added = sketch.add(&rng.u64(..).to_le_bytes(), rng.usize(..200));
            assert!(added.is_ok() || !sound);
            assert_eq!(sketch.make_dense().is_ok(), sound);
            refused += usize::from(!sound);
        }
        assert!(refused > 400);
    }
}
