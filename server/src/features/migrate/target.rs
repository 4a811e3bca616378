//! What MIGRATE's target can read, as its reply to HELLO tells.

use keyloom_protocol::Frame;
use keyloom_shard::rdb::{Dialect, Dispute};

#[derive(Debug, Clone, Copy)]
pub struct Formats {
    field_deadlines: Option<Dialect>,
    back_lengths: Dialect,
}

impl Formats {
    /// Those of Redis 7.4 and later, and of Keyloom.
    pub const REDIS: Self = Self {
        field_deadlines: Some(Dialect::Redis),
        back_lengths: Dialect::Redis,
    };
    const OLD: Self = Self {
        field_deadlines: None,
        ..Self::REDIS
    };

    /// Valkey has had field deadlines since 9.0, and read listpacks as Redis does until 9.1.
    pub fn of(hello: &Frame) -> Self {
        let Frame::Array(fields) = hello else {
            return Self::OLD;
        };
        let [_, Frame::Bulk(server), _, Frame::Bulk(version), ..] = &fields[..] else {
            return Self::OLD;
        };
        let version = String::from_utf8_lossy(version);
        let is_at_least = |least: [u32; 2]| {
            let numbers = version
                .split('.')
                .map_while(|part| part.parse::<u32>().ok());
            numbers.ge(least)
        };
        match &server[..] {
            b"valkey" => {
                let since = |version| is_at_least(version).then_some(Dialect::Valkey);
                Self {
                    field_deadlines: since([9, 0]),
                    back_lengths: since([9, 1]).unwrap_or(Dialect::Redis),
                }
            }
            _ if is_at_least([7, 4]) => Self::REDIS,
            _ => Self::OLD,
        }
    }

    /// `None` if it can read such a value in neither.
    pub fn dialect_for(self, dispute: Option<Dispute>) -> Option<Dialect> {
        match dispute {
            Some(Dispute::FieldDeadlines) => self.field_deadlines,
            Some(Dispute::BackLengths) | None => Some(self.back_lengths),
        }
    }
}
