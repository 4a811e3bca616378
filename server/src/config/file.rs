//! The lines of a `redis.conf`-style file.

use keyloom_protocol::split_words;

use super::text_file;

/// A line of a file, or a flag.
pub struct Directive {
    /// For messages: the flag, or the file, the line and the name.
    pub origin: String,
    /// In lower case.
    pub name: String,
    pub words: Vec<String>,
}

/// `source` names the text in messages.
pub fn parse(source: &str, text: &[u8]) -> Result<Vec<Directive>, String> {
    let mut directives = Vec::new();
    for (number, line) in (1..).zip(text_file::lines(text)) {
        let place = format!("{source}, line {number}");
        let parsed = parse_line(line).map_err(|reason| format!("{place}: {reason}"))?;
        directives.extend(parsed.map(|(name, words)| Directive {
            origin: format!("{place}: {}", name.escape_debug()),
            name,
            words,
        }));
    }
    Ok(directives)
}

/// Splits at white space, outside quotes.
pub fn byte_words(line: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let request = split_words(line).map_err(|_| "a quote is not closed")?;
    Ok(request.words().iter().map(Vec::from).collect())
}

pub fn words(line: &[u8]) -> Result<Vec<String>, String> {
    byte_words(line)?.into_iter().map(utf8).collect()
}

pub fn utf8(word: Vec<u8>) -> Result<String, String> {
    String::from_utf8(word).map_err(|_| "this is not UTF-8 text; save the file as UTF-8".into())
}

/// A line's directive and value. Comments may be in any encoding.
pub fn parse_line(line: &[u8]) -> Result<Option<(String, Vec<String>)>, String> {
    if line.trim_ascii_start().starts_with(b"#") {
        return Ok(None);
    }
    let words = words(line)?;
    let Some((name, value)) = words.split_first() else {
        return Ok(None);
    };
    let name = name.to_lowercase();
    // In a `user` line, `#` starts a password's hash.
    let has_comment = name != "user"
        && value.iter().skip(1).any(|word| word.starts_with('#'))
        && (line.split(u8::is_ascii_whitespace)).any(|unquoted| unquoted.starts_with(b"#"));
    match (&*name, value) {
        ("save", []) => {}
        (_, []) => return Err(format!("{name:?} needs a value, after a space")),
        // Were it part of the value, a password or a file name would silently be another one.
        _ if has_comment => return Err("a comment must be on a line of its own".into()),
        ("requirepass" | "masterauth" | "primaryauth", [_, _, ..]) => {
            return Err(format!("{name} takes one value; put quotes around it"));
        }
        _ => {}
    }
    Ok(Some((name, value.into())))
}
