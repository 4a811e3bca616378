//! `maxmemory-clients`: how much memory all clients together may hold.

use keyloom_protocol::parse_integer;

use super::text::{self, Parsed, Text};

/// Under a smaller limit, no client could stay long enough to raise it.
const MIN_BYTES: usize = 128 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClientsLimit {
    Bytes(usize),
    /// Of `maxmemory`.
    Percent(u8),
}

impl ClientsLimit {
    /// Zero is no limit, and so is any percentage of an unlimited `maxmemory`.
    pub fn bytes(self, maxmemory: usize) -> usize {
        match (self, maxmemory) {
            (Self::Bytes(0) | Self::Percent(0), _) | (Self::Percent(_), 0) => 0,
            (Self::Bytes(bytes), _) => bytes.max(MIN_BYTES),
            (Self::Percent(percent), _) => {
                ((maxmemory as u128 * u128::from(percent) / 100) as usize).max(MIN_BYTES)
            }
        }
    }
}

impl Text for Option<ClientsLimit> {
    fn parse(text: &str) -> Parsed<Self> {
        let percent = (text.strip_suffix('%')).and_then(|digits| parse_integer(digits.as_bytes()));
        let limit = match percent {
            Some(0) => ClientsLimit::Bytes(0),
            Some(percent @ 1..=100) => ClientsLimit::Percent(percent as u8),
            Some(101..) => return Err("percentage argument must be less or equal to 100".into()),
            // As in Valkey, no digits are zero, and a sign is an error.
            _ => ClientsLimit::Bytes(
                text::bytes(&format!("0{text}"), &(0..=i64::MAX))
                    .map_err(|_| "argument must be a memory or percent value")?,
            ),
        };
        Ok(Some(limit))
    }

    fn show(&self) -> String {
        match self {
            None => "0".into(),
            Some(ClientsLimit::Bytes(bytes)) => bytes.to_string(),
            Some(ClientsLimit::Percent(percent)) => format!("{percent}%"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ClientsLimit::{Bytes, Percent};

    #[test]
    fn a_limit_is_none_or_enough_for_one_client() {
        for (limit, maxmemory, bytes) in [
            (Bytes(0), 1 << 30, 0),
            (Percent(10), 0, 0),
            (Bytes(1), 0, 128 << 10),
            (Percent(1), 50, 128 << 10),
            (Bytes(1 << 20), 1, 1 << 20),
            (Percent(25), 1 << 30, 1 << 28),
            (Percent(100), usize::MAX, usize::MAX),
        ] {
            assert_eq!(limit.bytes(maxmemory), bytes, "{limit:?} of {maxmemory}");
        }
    }
}
