//! Counting distinct elements.

use super::prelude::*;
use crate::keyspace::{Edit, Expiry};
use crate::value::hyperloglog::{Encoding, Registers, Sketch, empty_sketch};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("pfadd", -2, GROW | FAST, pfadd)
            .syntax("key [element...]")
            .access(KeyAccess::Insert)
            .about("Adds elements to a HyperLogLog."),
        row("pfcount", -2, READ | Flags::MAY_WRITE, Keys::ALL, pfcount)
            .syntax("key...")
            .access(KeyAccess::Refresh)
            .about("Estimates the distinct elements in some HyperLogLogs."),
        row("pfmerge", -2, GROW, Keys::ALL, pfmerge)
            .access(KeyAccess::Merge)
            .syntax("destination:key [source:key...]")
            .about("Merges HyperLogLogs into the first."),
        row(
            "pfdebug",
            3,
            GROW | Flags::ADMIN | Flags::DANGEROUS,
            Keys::SECOND,
            pfdebug,
        )
        .syntax("subcommand key")
        .access(KeyAccess::Refresh)
        .about("Shows a HyperLogLog's registers or encoding, or makes it dense."),
        row(
            "pfselftest",
            1,
            Flags::ADMIN | Flags::DANGEROUS,
            Keys::None,
            pfselftest,
        )
        .about("Checks that both HyperLogLog encodings agree and count well."),
    ]
}

/// The string at `key`; an empty sketch if there is none.
fn edit_or_create<'v>(view: &'v mut View, key: &'v [u8]) -> Result<Edit<'v, Vec<u8>>> {
    let key = view.open(key);
    // Editing would move a short string out of its entry, even one that is then refused.
    key.string()?.map(Sketch::open).transpose()?;
    key.edit_or_create()
}

/// The string of a new key becomes an empty sketch.
fn open(string: &mut Vec<u8>) -> Result<Sketch<&mut Vec<u8>>> {
    if string.is_empty() {
        *string = empty_sketch();
    }
    Sketch::open(string)
}

fn pfadd(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let max_sparse_len = view.settings.encodings.hll_sparse_max_bytes;
    let mut string = edit_or_create(view, args.bytes()?)?;
    let mut changed = string.is_new();
    // Damage may be met after some registers have changed, and those changes must still be told.
    let attempt = string.change_if("pfadd", |string| {
        let mut sketch = open(string)?;
        let outcome = args.try_for_each(|element| {
            sketch
                .add(element, max_sparse_len)
                .map(|raised| changed |= raised)
        });
        if changed {
            sketch.forget_count();
        }
        Ok((changed, outcome))
    });
    reply.flag(changed);
    attempt?.1
}

/// The registers of all the keys together, and `Dense` if any of them is.
fn union(view: &mut View, keys: Args) -> Result<(Registers, Encoding)> {
    let (mut registers, mut encoding) = (Registers::default(), Encoding::Sparse);
    for key in keys {
        if let Some(sketch) = view.string(key)?.map(Sketch::open).transpose()? {
            registers.absorb(&sketch)?;
            if sketch.encoding() == Encoding::Dense {
                encoding = Encoding::Dense;
            }
        }
    }
    Ok((registers, encoding))
}

fn pfcount(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.integer(match args.len() {
        1 => count_and_cache(view, args.bytes()?)?,
        _ => union(view, args)?.0.count(),
    });
    Ok(())
}

fn count_and_cache(view: &mut View, key: &[u8]) -> Result<i64> {
    let Some(sketch) = view.string(key)?.map(Sketch::open).transpose()? else {
        return Ok(0);
    };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    if view.expiry == Expiry::Hides {
        return Ok(count);
    }
    let mut string = edit_or_create(view, key)?;
    string.change(Change::UNANNOUNCED, |string| {
        open(string).map(|mut sketch| sketch.cache_count(count))
    })?;
    Ok(count)
}

fn pfmerge(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let max_sparse_len = view.settings.encodings.hll_sparse_max_bytes;
    let (registers, encoding) = union(view, args.clone())?;
    let mut string = edit_or_create(view, args.bytes()?)?;
    string.change_if("pfadd", |string| {
        let mut sketch = open(string)?;
        if encoding == Encoding::Dense {
            sketch.make_dense()?;
        }
        sketch.raise_to(&registers, max_sparse_len)?;
        sketch.forget_count();
        Ok(true)
    })?;
    reply.ok();
    Ok(())
}

fn pfdebug(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let action = args.bytes()?;
    let mut string = edit_or_create(view, args.bytes()?)?;
    if string.is_new() {
        return Err(Error::NoHyperLogLog);
    }
    string.change_if(Change::QUIET, |string| debug(open(string)?, action, reply))?;
    Ok(())
}

/// Returns whether it made the sketch dense.
fn debug(mut sketch: Sketch<&mut Vec<u8>>, action: &[u8], reply: &mut Reply) -> Result<bool> {
    let was_sparse = sketch.encoding() == Encoding::Sparse;
    match &*action.to_ascii_uppercase() {
        b"ENCODING" => reply.simple(if was_sparse { "sparse" } else { "dense" }),
        b"TODENSE" => {
            sketch.make_dense()?;
            reply.flag(was_sparse);
        }
        b"GETREG" => {
            sketch.make_dense()?;
            let registers = sketch.registers()?;
            reply.array(registers.ranks().len());
            registers
                .ranks()
                .iter()
                .for_each(|&rank| reply.integer(rank.into()));
        }
        b"DECODE" if !was_sparse => return Err(Error::NotSparse),
        b"DECODE" => {
            // Counting refuses a damaged sketch, which could be of any length.
            sketch.count()?;
            let runs = sketch.runs().map(|run| match (run.rank, run.width) {
                (0, 1) => format!("z:{}", run.len),
                (0, _) => format!("Z:{}", run.len),
                (rank, _) => format!("v:{rank},{}", run.len),
            });
            reply.bulk(runs.collect::<Vec<_>>().join(" "));
        }
        _ => return Err(Error::UnknownPfdebug(action.into())),
    }
    Ok(was_sparse && sketch.encoding() == Encoding::Dense)
}

fn pfselftest(_: &mut View, _: Args, reply: &mut Reply) -> Result {
    let (mut sparse, mut dense) = (empty_sketch(), empty_sketch());
    let (mut sparse, mut dense) = (Sketch::open(&mut sparse)?, Sketch::open(&mut dense)?);
    for added in 1..=1_i64 << 15 {
        sparse.add(&added.to_le_bytes(), 1000)?;
        dense.add(&added.to_le_bytes(), 0)?;
        if added.count_ones() == 1 {
            let close = (dense.count()? - added).abs() <= 1 + added / 20;
            if !close
                || sparse.registers()? != dense.registers()?
                || sparse.count()? != dense.count()?
            {
                return Err(Error::SelfTestFailed(added));
            }
        }
    }
    reply.ok();
    Ok(())
}
