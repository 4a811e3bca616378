//! The rows of the append-only file.

use super::{ANY_INT, ANY_SIZE, Setting, bytes, integer, value};
use crate::config::FileName;
use crate::config::text::{Parsed, Text};

pub fn rows() -> Vec<Setting> {
    vec![
        value("appendonly", |s| &mut s.aof.is_on)
            .about("Whether to log every write to the append-only file, and load that at start."),
        value("appendfsync", |s| &mut s.aof.fsync)
            .about("When that file is synced to the disk: always, everysec or no."),
        Setting::new(
            "appendfilename",
            |s| &mut s.aof.file_name,
            bare_name,
            String::clone,
        )
        .at_start()
        .about("What the names of its parts start with."),
        Setting::new(
            "appenddirname",
            |s| &mut s.aof.dir_name,
            bare_name,
            String::clone,
        )
        .at_start()
        .about("The directory of its parts, in `dir`."),
        integer("auto-aof-rewrite-percentage", ANY_INT, |s| {
            &mut s.aof.rewrite_percentage
        })
        .about("The growth since the last rewrite of that file that starts another; 0 is never."),
        bytes("auto-aof-rewrite-min-size", ANY_SIZE, |s| {
            &mut s.aof.rewrite_min_bytes
        })
        .about("The size below which growth starts no rewrite."),
        value("aof-load-truncated", |s| &mut s.aof.loads_truncated)
            .about("Whether to load an append-only file whose last command is cut short."),
        value("aof-timestamp-enabled", |s| &mut s.aof.has_timestamps)
            .about("Whether to note the time in that file, once in each second that has writes."),
    ]
}

fn bare_name(text: &str) -> Parsed<String> {
    FileName::parse(text).map(|name| name.0)
}
