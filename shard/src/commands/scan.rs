//! SCAN, and what HSCAN, SSCAN and ZSCAN share with it.
//!
//! A table's cursor is a position in hash space (see `table`), so the server keeps no state for it.
//! SCAN walks the shards one after another, and its cursor is the current shard's with that shard's
//! index in the low bits. The two stay within 53 bits: many clients hold a cursor in a double.

use keyloom_protocol::Words;

use super::prelude::*;
use crate::routing::SHARD_BITS;
use crate::table::CURSOR_BITS;
use crate::value::Kind;
use crate::{MAX_SHARDS, Router, ShardId, glob_matches};

const _: () = assert!(CURSOR_BITS + SHARD_BITS <= 53);
const DEFAULT_COUNT: usize = 10;

pub fn commands() -> Vec<Command> {
    vec![
        row(
            "scan",
            -2,
            READ | Flags::WHOLE | Flags::SCANS,
            Keys::None,
            scan,
        )
        .syntax("cursor:int [MATCH pattern:pattern] [COUNT count:int] [TYPE type]")
        .tips(&[tips::VARIES, tips::SPECIAL_REQUEST, tips::SPECIAL_REPLY])
        .about("Walks the keys, a few at a call."),
    ]
}

pub(super) fn cursor(args: &mut Args) -> Result<u64> {
    let text = std::str::from_utf8(args.bytes()?).ok();
    text.and_then(|text| text.parse().ok())
        .ok_or(Error::InvalidCursor)
}

pub(super) struct ScanOptions<'a> {
    pub count: usize,
    pattern: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// Reads MATCH and COUNT, and hands any other option to `other`.
    pub fn parse(
        mut args: Args<'a>,
        mut other: impl FnMut(&[u8], &mut Args<'a>) -> Result,
    ) -> Result<Self> {
        let mut options = Self {
            count: DEFAULT_COUNT,
            pattern: None,
        };
        while let Some(option) = args.keyword() {
            match &*option {
                b"MATCH" => options.pattern = Some(args.bytes()?),
                b"COUNT" => {
                    let count = usize::try_from(args.integer()?).ok();
                    options.count = count.filter(|&count| count > 0).ok_or(Error::Syntax)?;
                }
                option => other(option, &mut args)?,
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern
            .is_none_or(|pattern| glob_matches(pattern, name))
    }
}

pub(super) fn reply_with_page(reply: &mut Reply, cursor: u64, items: &[impl AsRef<[u8]>]) {
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor));
    reply.bulks(items.iter());
}

/// Where a SCAN request starts, and how many keys it asks for. In a view of that shard alone it
/// stops at the shard's end; in a view of all it goes on.
pub fn scan_start(words: Words, router: Router) -> (ShardId, usize) {
    let mut args = Args::new(words, "scan", 1);
    let shard = cursor(&mut args).map_or(0, |cursor| cursor as usize % MAX_SHARDS);
    let options = ScanOptions::parse(args, |_, args| args.bytes().map(drop));
    (
        ShardId(shard.min(router.shard_count() - 1) as u16),
        options.map_or(0, |options| options.count),
    )
}

fn scan(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let cursor = cursor(&mut args)?;
    let mut kind = None;
    let options = ScanOptions::parse(args, |option, args| match option {
        b"TYPE" => Kind::named(args.bytes()?).map(|named| kind = Some(named)),
        _ => Err(Error::Syntax),
    })?;
    let (mut shard, mut position) = (cursor as usize % MAX_SHARDS, cursor >> SHARD_BITS);
    let (mut visited, mut keys) = (0, Vec::new());
    while let Some(keyspace) = view
        .shards()
        .iter()
        .find(|keyspace| keyspace.id().index() == shard)
    {
        position = keyspace.db(view.db).map_or(0, |db| {
            db.scan(position, options.count.saturating_sub(visited), |entry| {
                visited += 1;
                let wanted =
                    kind.is_none_or(|kind| kind == entry.kind()) && options.matches(entry.key());
                if wanted && !entry.is_gone(view.expired_before()) {
                    keys.push(entry.key());
                }
            })
        });
        if position != 0 {
            break;
        }
        shard += 1;
    }
    let finished = shard >= view.router().shard_count();
    reply_with_page(
        reply,
        if finished {
            0
        } else {
            position << SHARD_BITS | shard as u64
        },
        &keys,
    );
    Ok(())
}
