//! Commands on whole databases.

use super::prelude::*;
use crate::keyspace::Freeing;
use crate::store::Db;
use crate::weighted;
use crate::{Merge, glob_matches};

/// RANDOMKEY draws this often before it searches, in case nearly all keys have expired.
const RANDOM_DRAWS: usize = 100;

pub fn commands() -> Vec<Command> {
    let whole =
        |name, arity, flags, handler| row(name, arity, flags | Flags::WHOLE, Keys::None, handler);
    let dangerous = Flags::DANGEROUS;
    vec![
        whole("dbsize", 1, READ | FAST, dbsize)
            .piecewise(Merge::Sum)
            .tips(&[tips::TO_ALL_SHARDS, tips::SUM])
            .about("Counts the keys."),
        whole("keys", 2, READ | dangerous, keys)
            .piecewise(Merge::Join)
            .syntax("pattern:pattern")
            .tips(&[tips::TO_ALL_SHARDS, tips::UNORDERED])
            .about("Lists the keys that match a pattern."),
        whole("randomkey", 1, READ, randomkey)
            .tips(&[tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY, tips::VARIES])
            .about("Returns a key at random."),
        whole("flushdb", -1, WRITE | dangerous, flushdb)
            .syntax("[ASYNC|SYNC]")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Deletes the keys of this database."),
        whole("flushall", -1, WRITE | dangerous, flushall)
            .syntax("[ASYNC|SYNC]")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Deletes the keys of every database."),
        whole("swapdb", 3, WRITE | FAST | dangerous, swapdb)
            .syntax("db1:int db2:int")
            .about("Exchanges two databases."),
    ]
}

/// The selected database's share on each shard in view.
fn parts<'v>(view: &'v View) -> impl Iterator<Item = &'v Db> + Clone {
    view.shards().iter().filter_map(|shard| shard.db(view.db))
}

fn dbsize(view: &mut View, _: Args, reply: &mut Reply) -> Result {
    reply.count(parts(view).map(Db::len).sum());
    Ok(())
}

fn keys(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (pattern, start) = (args.bytes()?, reply.position());
    let live = parts(view)
        .flat_map(Db::iter)
        .filter(|entry| !entry.is_gone(view.expired_before()));
    let matching = live
        .map(|entry| entry.key())
        .filter(|key| glob_matches(pattern, key));
    let count = matching.inspect(|key| reply.bulk(key)).count();
    reply.array_at(start, count);
    Ok(())
}

fn randomkey(view: &mut View, _: Args, reply: &mut Reply) -> Result {
    let mut rng = view.rng();
    let draw = |_| weighted::draw(parts(view), |db| db.len(), &mut rng)?.random(&mut rng);
    let mut candidates = (0..RANDOM_DRAWS)
        .map_while(draw)
        .chain(parts(view).flat_map(Db::iter));
    reply.bulk_or_null(
        candidates
            .find(|entry| !entry.is_gone(view.expired_before()))
            .map(|entry| entry.key()),
    );
    Ok(())
}

/// Without an option the keys are freed in the background: no client can tell, and none stalls.
fn freeing(mut args: Args) -> Result<Freeing> {
    let freeing = match args.keyword().as_deref() {
        Some(b"SYNC") => Freeing::Now,
        Some(b"ASYNC") | None => Freeing::Background,
        Some(_) => return Err(Error::Syntax),
    };
    args.finish().map(|()| freeing)
}

fn flushdb(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    view.flush(view.db, freeing(args)?);
    reply.ok();
    Ok(())
}

fn flushall(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    view.flush_all(freeing(args)?);
    reply.ok();
    Ok(())
}

fn swapdb(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    if view.router().goes_by_slot() {
        return Err(Error::SwapInCluster);
    }
    let mut number = |which| {
        args.integer_in(i32::MIN.into()..=i32::MAX.into())
            .map_err(|_| Error::InvalidDb(which))
    };
    let (first, second) = (number("first")?, number("second")?);
    view.swap(view.db_index(first)?, view.db_index(second)?);
    reply.ok();
    Ok(())
}
