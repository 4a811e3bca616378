//! A key trace: a text file with one key a line.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};

pub fn load(path: &Path) -> Result<Vec<Box<[u8]>>> {
    let keys = fs::read(path)
        .map_err(Into::into)
        .and_then(|bytes| parse(&bytes));
    keys.with_context(|| format!("cannot read the trace {}", path.display()))
}

fn parse(bytes: &[u8]) -> Result<Vec<Box<[u8]>>> {
    let decoded;
    let text = match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest,
        [0xFF, 0xFE, rest @ ..] => {
            decoded = from_utf16(rest, u16::from_le_bytes)?;
            decoded.as_bytes()
        }
        [0xFE, 0xFF, rest @ ..] => {
            decoded = from_utf16(rest, u16::from_be_bytes)?;
            decoded.as_bytes()
        }
        _ => bytes,
    };
    ensure!(
        !text.contains(&0),
        "it holds NUL bytes; save it as UTF-8 text, one key a line"
    );
    let lines = text
        .split(|byte| b"\r\n".contains(byte))
        .map(<[u8]>::trim_ascii);
    let keys: Vec<_> = lines.filter(|key| !key.is_empty()).map(Box::from).collect();
    ensure!(!keys.is_empty(), "it holds no keys");
    Ok(keys)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    ensure!(rest.is_empty(), "its UTF-16 text is cut short");
    Ok(char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodings_and_line_ends_do_not_change_the_keys() {
        for file in [
            &b"\xEF\xBB\xBFa \r\n\r\nb"[..],
            b"\xFF\xFEa\0\n\0b\0",
            b"a\rb\r",
        ] {
            assert_eq!(parse(file).unwrap().join(&b','), b"a,b");
        }
        assert!(parse(b"a\0\n\0").is_err());
        assert!(parse(b"\n").is_err());
    }
}
