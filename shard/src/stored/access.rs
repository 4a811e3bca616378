//! What an entry remembers of its use, in 32 bits.

use crate::UnixMillis;

/// Seconds wrap after 194 days.
const CLOCK_MASK: u32 = (1 << 24) - 1;
/// The count of an entry that has not been used since it was stored, as in Redis.
const UNUSED: u8 = 5;
/// Uses up to here are all counted; later ones ever more rarely.
const EXACT: u8 = UNUSED + 3;

/// The second of the last access in the low 24 bits, and a count of accesses in the high 8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Access(u32);

impl Access {
    #[inline]
    pub fn at(now: UnixMillis) -> Self {
        Self(second(now)).with_frequency(UNUSED)
    }

    /// As a payload or a snapshot remembers it.
    pub fn restored(now: UnixMillis, idle_seconds: u64, frequency: Option<u8>) -> Self {
        let idle_seconds = idle_seconds.min((CLOCK_MASK / 2).into());
        Self::at(now - idle_seconds as i64 * 1000).with_frequency(frequency.unwrap_or(UNUSED))
    }

    #[inline]
    pub fn touched(self, now: UnixMillis) -> Self {
        Self(self.0 & !CLOCK_MASK | second(now))
    }

    /// One more use. The count grows with the square root of the uses, so a hot key seldom writes it.
    #[inline]
    pub fn counted(self, rng: &mut fastrand::Rng) -> Self {
        let count = self.frequency().max(UNUSED);
        let counts = count < EXACT || rng.u32(..u32::from(count - UNUSED) * 10) == 0;
        self.with_frequency(count.saturating_add(counts.into()))
    }

    /// After the eviction hand has passed: about half the uses are forgotten. An unused entry
    /// outlasts one pass, so that one just stored is safe; at the next this returns `None`.
    pub fn aged(self) -> Option<Self> {
        let uses = self.frequency().checked_sub(UNUSED)?;
        Some(self.with_frequency(UNUSED - 1 + uses.min(uses / 2 + 2)))
    }

    pub fn is_unused(self) -> bool {
        self.frequency() <= UNUSED
    }

    pub fn frequency(self) -> u8 {
        (self.0 >> 24) as u8
    }

    pub fn idle_seconds(self, now: UnixMillis) -> u32 {
        second(now).wrapping_sub(self.0) & CLOCK_MASK
    }

    #[inline]
    fn with_frequency(self, count: u8) -> Self {
        Self(self.0 & CLOCK_MASK | u32::from(count) << 24)
    }
}

#[inline]
fn second(now: UnixMillis) -> u32 {
    (now as u64 / 1000) as u32 & CLOCK_MASK
}
