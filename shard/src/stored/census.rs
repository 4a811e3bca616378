//! How many keys there are.

/// The size of a database, or of a part of one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub volatile_keys: usize,
    /// Hashes in which a field has a deadline.
    pub timed_hashes: usize,
    pub deadline_sum: i128,
    pub used_bytes: usize,
}

impl std::ops::AddAssign for Census {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.volatile_keys += other.volatile_keys;
        self.timed_hashes += other.timed_hashes;
        self.deadline_sum += other.deadline_sum;
        self.used_bytes += other.used_bytes;
    }
}

impl std::ops::SubAssign for Census {
    fn sub_assign(&mut self, other: Self) {
        self.keys -= other.keys;
        self.volatile_keys -= other.volatile_keys;
        self.timed_hashes -= other.timed_hashes;
        self.deadline_sum -= other.deadline_sum;
        self.used_bytes -= other.used_bytes;
    }
}
