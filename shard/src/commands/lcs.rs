//! The longest common subsequence of two strings.

use super::prelude::*;

pub fn commands() -> Vec<Command> {
    vec![
        row("lcs", -3, READ, Keys::FIRST_TWO, lcs)
            .syntax("key1:key key2:key [LEN] [IDX] [MINMATCHLEN length:int] [WITHMATCHLEN]")
            .about("Finds the longest common subsequence of two strings."),
    ]
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    a_start: usize,
    b_start: usize,
    len: usize,
}

fn lcs(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (max_table_bytes, room) = (view.settings.max_string_len, view.room);
    let entries = view.get_all(args.split_off(2)?);
    let string = |index: usize| match entries[index] {
        Some(entry) => entry.string().map_err(|_| Error::LcsNeedsStrings),
        None => Ok(&[][..]),
    };
    let (a, b) = (string(0)?, string(1)?);
    let (mut len_only, mut indexes, mut with_lens, mut min_len) = (false, false, false, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"LEN" => len_only = true,
            b"IDX" => indexes = true,
            b"WITHMATCHLEN" => with_lens = true,
            b"MINMATCHLEN" => min_len = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if len_only && indexes {
        return Err(Error::LcsLenAndIdx);
    }
    if (a.len() + 1).saturating_mul(b.len() + 1) > max_table_bytes / size_of::<u32>() {
        return Err(Error::LcsTooLarge);
    }
    room.reserve((a.len() + 1) * (b.len() + 1) * size_of::<u32>())?;
    let mut runs = common_runs(a, b);
    let len = runs.iter().map(|run| run.len).sum();
    if len_only {
        reply.count(len);
    } else if indexes {
        runs.retain(|run| run.len >= min_len);
        reply.map(2);
        reply.bulk("matches");
        reply.array(runs.len());
        for run in runs {
            reply.array(2 + usize::from(with_lens));
            for start in [run.a_start, run.b_start] {
                reply.array(2);
                reply.count(start);
                reply.count(start + run.len - 1);
            }
            if with_lens {
                reply.count(run.len);
            }
        }
        reply.bulk("len");
        reply.count(len);
    } else {
        let pieces: Vec<_> = runs
            .iter()
            .rev()
            .map(|run| &a[run.a_start..][..run.len])
            .collect();
        reply.bulk(pieces.concat());
    }
    Ok(())
}

/// Last run first. Ties between subsequences break as Redis breaks them.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut lens = vec![0u32; cell(a.len() + 1, 0)];
    for (i, x) in a.iter().enumerate() {
        for (j, y) in b.iter().enumerate() {
            let skipping = lens[cell(i, j + 1)].max(lens[cell(i + 1, j)]);
            lens[cell(i + 1, j + 1)] = if x == y {
                lens[cell(i, j)] + 1
            } else {
                skipping
            };
        }
    }
    let (mut i, mut j, mut runs) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        let backwards = a[..i].iter().rev().zip(b[..j].iter().rev());
        let len = backwards.take_while(|(x, y)| x == y).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run {
                a_start: i,
                b_start: j,
                len,
            });
        } else if lens[cell(i - 1, j)] > lens[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
