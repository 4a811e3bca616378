//! The settings of the append-only file.

use super::text::choice;

choice!(Fsync { EverySecond = "everysec", Always = "always", Never = "no" });

#[derive(Debug, Clone)]
pub struct AofSettings {
    pub is_on: bool,
    pub fsync: Fsync,
    /// What the files' names start with. Never a path.
    pub file_name: String,
    /// The files' directory, in `dir`. Never a path.
    pub dir_name: String,
    /// Zero is no automatic rewrite.
    pub rewrite_percentage: u32,
    pub rewrite_min_bytes: usize,
    pub loads_truncated: bool,
    pub has_timestamps: bool,
}

impl Default for AofSettings {
    fn default() -> Self {
        Self {
            is_on: false,
            fsync: Fsync::EverySecond,
            file_name: "appendonly.aof".into(),
            dir_name: "appendonlydir".into(),
            rewrite_percentage: 100,
            rewrite_min_bytes: 64 << 20,
            loads_truncated: true,
            has_timestamps: false,
        }
    }
}
