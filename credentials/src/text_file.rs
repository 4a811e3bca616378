//! Reading an operator's text file, as any editor may have saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub const MAX_BYTES: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// An error is one line that names the file.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>, String> {
    let path = path.as_ref();
    File::open(path)
        .map_err(|error| error.to_string())
        .and_then(read_from)
        .map_err(|reason| format!("cannot read {}: {reason}", path.display()))
}

pub fn read_from(source: impl Read) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    (source.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("it is larger than {MAX_BYTES} bytes"));
    }
    let text = decode(bytes)?;
    if text.contains(&0) {
        return Err("it is UTF-16 without a byte-order mark, or not text; save it as UTF-8".into());
    }
    Ok(text)
}

/// Turns the UTF-16 that a byte-order mark announces into UTF-8.
fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(bytes),
    };
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.map(String::into_bytes)
        .ok_or("it is not valid UTF-16; save it as UTF-8".into())
}

/// Lines end in LF, CRLF or CR. Where files were joined, any line may have a byte-order mark.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .map(|line| line.strip_suffix(b"\r").unwrap_or(line))
        .flat_map(|line| line.split(|&byte| byte == b'\r'))
        .map(|line| line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line))
}

/// The one line that is not blank, if there is just one.
pub fn only_line(text: &[u8]) -> Option<&[u8]> {
    let mut filled = lines(text).filter(|line| !line.trim_ascii().is_empty());
    filled.next().filter(|_| filled.next().is_none())
}

/// An empty file is an error, since it would leave the server open.
pub fn read_password(path: &str) -> Result<Vec<u8>, String> {
    let text = read(path)?;
    let password = only_line(&text).ok_or(format!("{path} must hold one line, the password"))?;
    let shown = String::from_utf8_lossy(password);
    if shown.trim() != shown {
        tracing::warn!(
            "The line in {path} starts or ends with spaces, which are part of the password"
        );
    }
    if shown.as_bytes() != password {
        tracing::warn!(
            "The password in {path} is not UTF-8, so clients must send these very bytes"
        );
    }
    Ok(password.into())
}
