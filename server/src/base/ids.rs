//! How connections, runs and streams are named.

use keyloom_shard::ShardId;

/// A connection's number on its core. It is reused, but not while a reply to it is due.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnId(pub u32);

impl ConnId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub core: ShardId,
    pub conn: ConnId,
}

impl From<Address> for u64 {
    fn from(address: Address) -> u64 {
        u64::from(address.core.0) << 32 | u64::from(address.conn.0)
    }
}

impl From<u64> for Address {
    fn from(bits: u64) -> Self {
        Self {
            core: ShardId((bits >> 32) as u16),
            conn: ConnId(bits as u32),
        }
    }
}

/// Forty hexadecimal digits, as Redis names a run or a stream.
pub fn random_id() -> String {
    let mut bytes = [0; 20];
    if getrandom::getrandom(&mut bytes).is_err() {
        fastrand::fill(&mut bytes);
    }
    hex::encode(bytes)
}
