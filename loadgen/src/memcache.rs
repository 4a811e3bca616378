//! memcached's text protocol, as far as GET, MGET and SET need it.

use anyhow::{Context, Result, bail, ensure};

use crate::{
    dataset::Dataset,
    options::Options,
    template::{DIGITS, Gap, Template},
};

const MOST_KEY_BYTES: usize = 250;
const MOST_LINE_BYTES: usize = 1024;
/// memcached takes a larger number for a date.
const MOST_TTL_SECONDS: u64 = 30 * 86_400;

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    Stored,
    /// How many of the keys were found.
    Values(u64),
    Error(&'a [u8]),
}

pub fn check(options: &Options) -> Result<()> {
    for (flag, is_given) in [
        ("--command", !options.command.is_empty()),
        ("--trace", options.trace.is_some()),
        ("--cluster", options.cluster),
        ("--verify", options.verify),
        ("--resp 3", options.resp == 3),
    ] {
        ensure!(!is_given, "--protocol memcache does not support {flag}");
    }
    let (prefix, room) = (&options.key_prefix, MOST_KEY_BYTES - DIGITS);
    ensure!(
        prefix.len() <= room && !prefix.contains(|c: char| c == ' ' || c.is_ascii_control()),
        "--protocol memcache needs a --key-prefix of at most {room} bytes, \
         without spaces or control characters"
    );
    Ok(())
}

/// The counterpart of a workload's Redis command.
pub fn template(args: &[String], dataset: &Dataset) -> Result<Template> {
    let key_after = |text: &str| (format!("{text}{}", dataset.prefix).into_bytes(), Gap::Key);
    let set = |ttl_seconds: u64| {
        let flags_and_ttl = format!(" 0 {ttl_seconds} ").into_bytes();
        let gaps = vec![key_after("set "), (flags_and_ttl, Gap::Block)];
        Template::from_parts(gaps, Vec::new(), dataset)
    };
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    Ok(match args[..] {
        ["GET" | "MGET", _, ref more_keys @ ..] => {
            let mut gaps = vec![key_after("get ")];
            gaps.extend(more_keys.iter().map(|_| key_after(" ")));
            Template::from_parts(gaps, b"\r\n".into(), dataset)
        }
        ["SET", "{key}", "{value}"] => set(0),
        ["SET", "{key}", "{value}", "PX", ttl_ms] => {
            let ttl_ms: u64 = ttl_ms.parse()?;
            ensure!(
                ttl_ms.is_multiple_of(1000) && ttl_ms / 1000 <= MOST_TTL_SECONDS,
                "--protocol memcache needs a --ttl of whole seconds, up to 30 days"
            );
            set(ttl_ms / 1000)
        }
        _ => bail!("--protocol memcache supports only workloads of GET, MGET and SET"),
    })
}

/// The first reply and its length, once all of it has arrived.
pub fn parse(input: &[u8]) -> Result<Option<(Reply<'_>, usize)>> {
    const MALFORMED: &str = "the server's reply is not in memcached's text protocol";
    let (mut rest, mut values) = (input, 0);
    loop {
        let Some(end) = memchr::memchr(b'\n', rest) else {
            ensure!(rest.len() < MOST_LINE_BYTES, MALFORMED);
            return Ok(None);
        };
        let line = rest[..end].strip_suffix(b"\r").context(MALFORMED)?;
        rest = &rest[end + 1..];
        if let Some(header) = line.strip_prefix(b"VALUE ") {
            let len = block_len(header).context(MALFORMED)?;
            let Some((ending, after)) = rest.get(len..).and_then(<[u8]>::split_first_chunk) else {
                return Ok(None);
            };
            ensure!(ending == b"\r\n", MALFORMED);
            (rest, values) = (after, values + 1);
            continue;
        }
        let errors: [&[u8]; 3] = [b"ERROR", b"CLIENT_ERROR", b"SERVER_ERROR"];
        let reply = match line {
            b"END" => Reply::Values(values),
            b"STORED" => Reply::Stored,
            _ if errors.iter().any(|start| line.starts_with(start)) => Reply::Error(line),
            _ => bail!(MALFORMED),
        };
        return Ok(Some((reply, input.len() - rest.len())));
    }
}

fn block_len(header: &[u8]) -> Option<usize> {
    let last_word = header.rsplit(|&byte| byte == b' ').next()?;
    str::from_utf8(last_word).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_counts_only_when_it_is_whole() {
        let reply = b"VALUE a 0 5\r\nEND\r\n\r\nVALUE b 0 0\r\n\r\nEND\r\n";
        assert_eq!(parse(reply).unwrap(), Some((Reply::Values(2), reply.len())));
        assert!((0..reply.len()).all(|cut| parse(&reply[..cut]).unwrap().is_none()));
    }

    #[test]
    fn malformed_replies_are_refused() {
        for reply in [
            "+OK\r\n",
            "END\n",
            "VALUE a 0 x\r\n",
            "VALUE a 0 1\r\nab\r\n",
        ] {
            assert!(parse(reply.as_bytes()).is_err(), "{reply:?}");
        }
    }
}
