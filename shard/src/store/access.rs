//! What an entry remembers of its use, in 32 bits.

use crate::UnixMillis;

/// Seconds wrap after 194 days.
const CLOCK_MASK: u32 = (1 << 24) - 1;

/// The second of the last access in the low 24 bits, and a count of accesses in the high 8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Access(u32);

impl Access {
    #[inline]
    pub fn at(now: UnixMillis) -> Self {
        Self((now / 1000) as u32 & CLOCK_MASK)
    }

    /// As a payload or a snapshot remembers it.
    pub fn restored(now: UnixMillis, idle_seconds: u64, frequency: Option<u8>) -> Self {
        let idle_seconds = idle_seconds.min((CLOCK_MASK / 2).into());
        let access = Self::at(now - idle_seconds as i64 * 1000);
        frequency.map_or(access, |count| {
            Self(access.0 & CLOCK_MASK | u32::from(count) << 24)
        })
    }

    #[inline]
    pub fn touched(self, now: UnixMillis) -> Self {
        Self(self.0 & !CLOCK_MASK | Self::at(now).0)
    }

    pub fn idle_seconds(self, now: UnixMillis) -> u32 {
        Self::at(now).0.wrapping_sub(self.0) & CLOCK_MASK
    }
}
