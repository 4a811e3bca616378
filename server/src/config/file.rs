//! Reading a `redis.conf`-style file, as any editor may have saved it.

use std::path::Path;

use keyloom_protocol::split_words;

const MAX_INCLUDE_DEPTH: usize = 8;

pub struct Directive {
    /// The file and the line, for messages.
    pub origin: String,
    /// In lower case.
    pub name: String,
    pub value: String,
}

pub fn read(path: &Path) -> Result<Vec<Directive>, String> {
    let mut directives = Vec::new();
    read_into(path, 0, &mut directives)?;
    Ok(directives)
}

fn read_into(path: &Path, depth: usize, directives: &mut Vec<Directive>) -> Result<(), String> {
    let text = std::fs::read(path)
        .map_err(|error| error.to_string())
        .and_then(decode)
        .map_err(|reason| format!("cannot read {}: {reason}", path.display()))?;
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    for (line, number) in text.split(|&byte| byte == line_end).zip(1..) {
        let origin = format!("{}, line {number}", path.display());
        let at_line = |reason: String| format!("{origin}: {reason}");
        match parse(line).map_err(at_line)? {
            None => {}
            Some((name, _)) if name == "include" && depth == MAX_INCLUDE_DEPTH => {
                return Err(at_line("includes are nested too deeply".into()));
            }
            Some((name, file)) if name == "include" => {
                read_into(file.as_ref(), depth + 1, directives).map_err(at_line)?;
            }
            Some((name, value)) => directives.push(Directive {
                origin,
                name,
                value,
            }),
        }
    }
    Ok(())
}

/// Drops a byte-order mark, and turns the UTF-16 that one announces into UTF-8.
fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    let unit = match bytes[..] {
        [0xef, 0xbb, 0xbf, ..] => return Ok(bytes[3..].to_vec()),
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(bytes),
    };
    let (pairs, rest) = bytes[2..].as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.map(String::into_bytes)
        .ok_or("it is not valid UTF-16; save it as UTF-8".into())
}

/// A line's directive and value. Comments may be in any encoding.
fn parse(line: &[u8]) -> Result<Option<(String, String)>, String> {
    const NOT_UTF8: &str = "this is not UTF-8 text; save the file as UTF-8";
    if matches!(line.trim_ascii_start(), [] | [b'#', ..]) {
        return Ok(None);
    }
    if line.contains(&0) {
        return Err(NOT_UTF8.into());
    }
    let request = split_words(line).map_err(|_| "a quote is not closed")?;
    let words: Result<Vec<_>, _> = request.words().iter().map(str::from_utf8).collect();
    match &words.map_err(|_| NOT_UTF8)?[..] {
        [] => Ok(None),
        [name] => Err(format!("{name:?} needs a value, after a space")),
        // Were it part of the value, a password or a file name would silently be another one.
        [_, _, rest @ ..] if rest.iter().any(|word| word.starts_with('#')) && !is_acl(line) => {
            Err("a comment must be on a line of its own".into())
        }
        [name, _, _, ..] if name.eq_ignore_ascii_case("requirepass") => {
            Err("requirepass takes one value; put quotes around it".into())
        }
        [name, value @ ..] => Ok(Some((name.to_lowercase(), value.join(" ")))),
    }
}

/// In a `user` line, `#` starts a password's hash.
fn is_acl(line: &[u8]) -> bool {
    line.trim_ascii_start()
        .to_ascii_lowercase()
        .starts_with(b"user")
}
