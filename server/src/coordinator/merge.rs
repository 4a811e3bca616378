//! Making one reply of the pieces that several shards gave.

use keyloom_protocol::{Reply, Token};
use keyloom_shard::{Merge, ShardId};

use super::output::Output;
use super::tick_replies::TickReplies;
use crate::order::Batch;

/// An op of a tick: its shard, and its index in that shard's batch.
pub type OpRef = (ShardId, u32);

/// A piece's first token, and the rest of it.
#[inline(always)]
fn split_token(piece: &[u8]) -> (Token<'_>, &[u8]) {
    let (token, len) = Token::parse(piece)
        .ok()
        .flatten()
        .expect("a shard's reply is whole");
    (token, &piece[len..])
}

/// Here and in the functions that follow, an error in any piece is the whole reply.
pub fn merge(merge: Merge, pieces: &[OpRef], tick: &mut TickReplies, output: &mut Output) {
    let mut total = 0;
    for &piece in pieces {
        match split_token(tick.reply_from(piece)).0 {
            Token::Error(_) => return tick.hand_over(piece, 0, output),
            Token::Array(len) => total += len,
            Token::Integer(count) => total += count as usize,
            _ => {}
        }
    }
    let mut reply = Reply::new(output.buffer(), Default::default());
    match merge {
        Merge::Sum => reply.count(total),
        Merge::Same => tick.hand_over(pieces[0], 0, output),
        Merge::Join => {
            reply.array(total);
            for &piece in pieces {
                let header_len = token_len(tick.reply_from(piece));
                tick.hand_over(piece, header_len, output);
            }
        }
    }
}

fn token_len(bytes: &[u8]) -> usize {
    bytes.len() - split_token(bytes).1.len()
}

/// Makes an array whose elements come from the pieces of `sources` in turn.
pub fn interleave(
    pieces: &[OpRef],
    sources: &[ShardId],
    tick: &mut TickReplies,
    output: &mut Output,
) {
    // Where each shard's next element starts.
    let mut cursors = std::mem::take(&mut tick.cursors);
    for &piece in pieces {
        let (source, range) = tick.locate(piece);
        let bytes = &tick.batch_at(source).replies[range.start..];
        if !matches!(split_token(bytes).0, Token::Array(_)) {
            return tick.hand_over(piece, 0, output);
        }
        cursors.resize(cursors.len().max(piece.0.index() + 1), (0, 0));
        cursors[piece.0.index()] = (source, range.start + token_len(bytes));
    }
    Reply::new(output.buffer(), Default::default()).array(sources.len());
    if tick.is_plain() {
        let mut reply = Reply::new(output.buffer(), Default::default());
        for shard in sources {
            let (source, start) = &mut cursors[shard.index()];
            let bytes = &tick.batch_at(*source).replies[*start..];
            let len = token_len(bytes);
            reply.raw_prefix(bytes, len);
            *start += len;
        }
    } else {
        for shard in sources {
            let (source, start) = &mut cursors[shard.index()];
            let end = *start + element_len(tick.batch_at(*source), *start);
            tick.copy_out(*source, std::mem::replace(start, end)..end, output);
        }
    }
    tick.cursors = cursors;
}

/// Of a blob, only the header and the line end are among the bytes.
fn element_len(batch: &Batch, start: usize) -> usize {
    let bytes = &batch.replies[start..];
    let line_len = bytes
        .iter()
        .position(|&byte| byte == b'\n')
        .map_or(0, |at| at + 1);
    match batch.splices.from(start).next() {
        Some(&(at, _)) if at == start + line_len => line_len + 2,
        _ => token_len(bytes),
    }
}
