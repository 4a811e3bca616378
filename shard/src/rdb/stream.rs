//! A stream: its nodes, each a base ID and a listpack; its length and last ID; then its groups, each
//! with its pending entries and its consumers, who list which of those are theirs. The second layout
//! adds the counters behind a group's lag, and the third a consumer's time of last activity.

use super::{Decoded, Dialect, Fault, Output, Source, Version, listpack, tag};
use crate::UnixMillis;
use crate::value::stream::{ConsumerGroup, Log, Node, SavedGroup, Stream, StreamId};

const UNKNOWN_COUNT: u64 = u64::MAX;
const NEVER: UnixMillis = -1;
const ID_BYTES: u64 = 16;
const TIME_BYTES: u64 = 8;

/// The oldest layout from which a reader would rebuild exactly this stream, or as much of it as the
/// dialect holds.
pub fn layout(stream: &Stream, dialect: Dialect) -> (u8, Version) {
    let (log, mut groups) = (stream.log(), stream.groups().values());
    let mut consumers = groups.clone().flat_map(|group| group.consumers().values());
    if dialect != Dialect::Redis7
        && consumers.any(|consumer| consumer.active_at != Some(consumer.seen_at))
    {
        (tag::STREAM_3, Version::REDIS_7_2)
    } else if log.entries_added != log.len() as u64
        || log.max_deleted_id != StreamId::MIN
        || groups.any(|group| group.entries_read != log.added_through(group.last_id))
    {
        (tag::STREAM_2, Version::REDIS_7)
    } else {
        (tag::STREAM_1, Version::PLAIN)
    }
}

pub fn write(out: &mut impl Output, stream: &Stream, dialect: Dialect) {
    let ((tag, _), log) = (layout(stream, dialect), stream.log());
    out.length(log.nodes().len() as u64);
    for node in log.nodes() {
        out.string(&raw_id(node.base));
        let parts = node.listpack(dialect);
        out.length(parts.iter().map(|part| part.len() as u64).sum());
        parts.iter().for_each(|part| out.put(part));
    }
    out.length(log.len() as u64);
    write_id(out, log.last_id);
    if tag >= tag::STREAM_2 {
        write_id(out, log.first_id());
        write_id(out, log.max_deleted_id);
        out.length(log.entries_added);
    }
    out.length(stream.groups().len() as u64);
    for (name, group) in stream.groups() {
        out.string(name);
        write_group(out, group, tag);
    }
}

fn write_group(out: &mut impl Output, group: &ConsumerGroup, tag: u8) {
    write_id(out, group.last_id);
    if tag >= tag::STREAM_2 {
        out.length(group.entries_read.unwrap_or(UNKNOWN_COUNT));
    }
    out.length(group.pending().len() as u64);
    for (&id, pending) in group.pending().iter() {
        out.put(&raw_id(id));
        out.put(&pending.delivered_at.to_le_bytes());
        out.length(pending.deliveries);
    }
    out.length(group.consumers().len() as u64);
    for (name, consumer) in group.consumers() {
        out.string(name);
        out.put(&consumer.seen_at.to_le_bytes());
        if tag >= tag::STREAM_3 {
            out.put(&consumer.active_at.unwrap_or(NEVER).to_le_bytes());
        }
        out.length(consumer.pending().len() as u64);
        consumer
            .pending()
            .iter()
            .for_each(|&id| out.put(&raw_id(id)));
    }
}

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(out: &mut impl Output, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

pub fn read<'a>(input: &mut impl Source<'a>, tag: u8) -> Decoded<Stream> {
    let mut stream = Stream::default();
    read_log(input, tag, stream.log_mut())?;
    for _ in 0..input.length()? {
        let name = input.string()?;
        let group = read_group(input, tag, stream.log())?;
        require(
            stream.add_group(&name, group),
            "a stream has two groups of one name",
        )?;
    }
    Ok(stream)
}

fn read_log<'a>(input: &mut impl Source<'a>, tag: u8, log: &mut Log) -> Decoded {
    const DAMAGED: Fault = Fault::Corrupt("a stream's node is damaged");
    for _ in 0..input.length()? {
        let base = u128::from_be_bytes((*input.string()?).try_into().map_err(|_| DAMAGED)?);
        let blob = input.string()?;
        listpack::validate(&blob)?;
        let node = Node::from_listpack(base.into(), blob.into_owned()).ok_or(DAMAGED)?;
        require(log.restore_node(node), "a stream's nodes are out of order")?;
    }
    let len = input.length()?;
    (log.last_id, log.entries_added) = (read_id(input)?, len);
    if tag >= tag::STREAM_2 {
        // The first ID is known from the nodes.
        read_id(input)?;
        (log.max_deleted_id, log.entries_added) = (read_id(input)?, input.length()?);
    }
    require(
        len == log.len() as u64 && len <= log.entries_added,
        "a stream's length is wrong",
    )?;
    require(
        log.last_entry().is_none_or(|top| top.id <= log.last_id),
        "a stream has entries beyond its last ID",
    )
}

fn read_group<'a>(input: &mut impl Source<'a>, tag: u8, log: &Log) -> Decoded<ConsumerGroup> {
    const ONE_OWNER: &str = "a stream's pending entry does not have exactly one consumer";
    let last_id = read_id(input)?;
    let entries_read = match tag {
        tag::STREAM_1 => log.added_through(last_id),
        _ => Some(input.length()?).filter(|&read| read != UNKNOWN_COUNT),
    };
    let mut saved = SavedGroup::new(ConsumerGroup::new(last_id, entries_read));
    for _ in 0..input.length()? {
        let new = saved.add_pending(read_raw_id(input)?, read_time(input)?, input.length()?);
        require(new, "a stream's entry is pending twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen_at) = (input.string()?, read_time(input)?);
        let active_at = if tag >= tag::STREAM_3 {
            read_time(input)?
        } else {
            seen_at
        };
        require(
            saved.add_consumer(&name, seen_at, Some(active_at).filter(|&at| at != NEVER)),
            "a stream's group has two consumers of one name",
        )?;
        for _ in 0..input.length()? {
            require(saved.assign(read_raw_id(input)?, &name), ONE_OWNER)?;
        }
    }
    saved.finish().ok_or(Fault::Corrupt(ONE_OWNER))
}

/// Finds the stream's end without building it.
pub fn skip<'a>(input: &mut impl Source<'a>, tag: u8) -> Decoded {
    let has_counters = tag >= tag::STREAM_2;
    for _ in 0..input.length()?.saturating_mul(2) {
        input.skip_string()?;
    }
    skip_lengths(input, if has_counters { 8 } else { 3 })?;
    for _ in 0..input.length()? {
        input.skip_string()?;
        skip_lengths(input, if has_counters { 3 } else { 2 })?;
        for _ in 0..input.length()? {
            input.skip(ID_BYTES + TIME_BYTES)?;
            input.length()?;
        }
        for _ in 0..input.length()? {
            input.skip_string()?;
            input.skip(TIME_BYTES * if tag >= tag::STREAM_3 { 2 } else { 1 })?;
            let pending = input.length()?;
            input.skip(pending.saturating_mul(ID_BYTES))?;
        }
    }
    Ok(())
}

fn skip_lengths<'a>(input: &mut impl Source<'a>, count: usize) -> Decoded {
    (0..count).try_for_each(|_| input.length().map(drop))
}

fn require(truth: bool, otherwise: &'static str) -> Decoded {
    truth.then_some(()).ok_or(Fault::Corrupt(otherwise))
}

fn read_id<'a>(input: &mut impl Source<'a>) -> Decoded<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn read_raw_id<'a>(input: &mut impl Source<'a>) -> Decoded<StreamId> {
    input.array().map(|bytes| u128::from_be_bytes(bytes).into())
}

fn read_time<'a>(input: &mut impl Source<'a>) -> Decoded<UnixMillis> {
    input.array().map(i64::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Encodings;
    use crate::rdb::Input;
    use crate::value::stream::{Precision, Threshold};

    fn append(stream: &mut Stream, ms: u64) {
        let limits = Encodings {
            stream_node_max_entries: 3,
            ..Encodings::default()
        };
        let words = [
            if ms.is_multiple_of(3) {
                &b"other"[..]
            } else {
                b"name"
            },
            b"-5000",
        ];
        stream
            .log_mut()
            .append(StreamId::new(ms, 0), words.into_iter(), &limits)
            .unwrap();
    }

    /// Needs the layout `tag`, and no later one.
    fn sample(tag: u8) -> Stream {
        let (mut stream, first) = (Stream::default(), StreamId::new(1, 0));
        (1..6).for_each(|ms| append(&mut stream, ms));
        let mut group = ConsumerGroup::new(first, Some(1));
        for (name, ms) in [(b"a", 1), (b"b", 2)] {
            group.add_consumer(name, 50);
            group.mark_active(name, if tag == tag::STREAM_3 { 40 } else { 50 });
            group.assign(StreamId::new(ms, 0), name, 30, 2);
        }
        stream.add_group(b"g", group);
        if tag >= tag::STREAM_2 {
            stream.log_mut().delete(StreamId::new(2, 0));
        }
        stream
    }

    fn encoded(stream: &Stream) -> Vec<u8> {
        let mut bytes = Vec::new();
        write(&mut bytes, stream, Dialect::Redis);
        bytes
    }

    fn assert_reads_back(stream: &Stream) {
        let (bytes, (tag, _)) = (encoded(stream), layout(stream, Dialect::Redis));
        assert_eq!(encoded(&read(&mut Input::new(&bytes), tag).unwrap()), bytes);
        let mut input = Input::new(&bytes);
        assert_eq!((skip(&mut input, tag), input.rest().len()), (Ok(()), 0));
    }

    #[test]
    fn each_stream_takes_the_oldest_layout_that_holds_it() {
        for tag in [tag::STREAM_1, tag::STREAM_2, tag::STREAM_3] {
            assert_eq!(layout(&sample(tag), Dialect::Redis).0, tag);
            assert_reads_back(&sample(tag));
        }
    }

    #[test]
    fn a_stream_for_redis_7_loses_only_its_consumers_times_of_activity() {
        let (stream, mut bytes) = (sample(tag::STREAM_3), Vec::new());
        assert_eq!(
            layout(&stream, Dialect::Redis7),
            (tag::STREAM_2, Version::REDIS_7)
        );
        write(&mut bytes, &stream, Dialect::Redis7);
        assert_eq!(bytes, encoded(&sample(tag::STREAM_2)));
    }

    #[test]
    fn entries_that_follow_a_higher_deleted_one_read_back() {
        let mut stream = Stream::default();
        for ms in 1..8 {
            append(&mut stream, ms);
            append(&mut stream, 100);
            assert!(stream.log_mut().delete(StreamId::new(100, 0)));
            stream.log_mut().last_id = StreamId::new(ms, 0);
            assert_reads_back(&stream);
        }
        assert!((1..8).all(|ms| stream.log_mut().delete(StreamId::new(ms, 0))));
    }

    #[test]
    fn a_changed_byte_is_refused_or_leaves_a_consistent_stream() {
        let (bytes, mut refused) = (encoded(&sample(tag::STREAM_3)), 0);
        for at in 0..bytes.len() {
            assert!(read(&mut Input::new(&bytes[..at]), tag::STREAM_3).is_err());
            for flip in [1, 2, 3, 4, 0x40, 0x80, 0xff] {
                let mut bytes = bytes.clone();
                bytes[at] ^= flip;
                let Ok(mut stream) = read(&mut Input::new(&bytes), tag::STREAM_3) else {
                    refused += 1;
                    continue;
                };
                assert_reads_back(&stream);
                let log = stream.log_mut();
                let ids: Vec<_> = log
                    .range(StreamId::MIN, StreamId::MAX)
                    .map(|entry| entry.id)
                    .collect();
                assert!(ids.is_sorted() && ids.iter().all(|&id| log.get(id).is_some()));
                assert_eq!(log.trim(Threshold::MaxLen(0), Precision::Exact), ids.len());
            }
        }
        assert!(refused > 4 * bytes.len());
    }
}
