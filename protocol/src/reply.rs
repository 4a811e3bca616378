//! Writing RESP. Callers name what a reply means; the version decides how it is spelt.

use crate::short::append_prefix;
use crate::{Blob, Splices, format_double};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    Resp2,
    Resp3,
}

/// Appends a command, as an array of bulk strings.
pub fn write_request<A: AsRef<[u8]>>(out: &mut Vec<u8>, args: &[A]) {
    Reply::new(out, Version::Resp2).bulks(args.iter());
}

/// A buffer is paid for in steps of at least this much.
const PAYMENT_BYTES: usize = 64 << 10;

/// Memory that must be asked for before it is taken.
pub trait Meter: Sync + std::panic::RefUnwindSafe {
    /// Returns whether this many more bytes may be taken.
    fn pay(&self, bytes: usize) -> bool;
}

/// Appends replies to a buffer.
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    version: Version,
    /// The buffer's length at which bulk strings stop being written.
    limit: usize,
    /// The length that has been paid for.
    paid: usize,
    /// The lesser of the two.
    ceiling: usize,
    meter: Option<&'a dyn Meter>,
    overflowed: bool,
    was_refused: bool,
    splices: Option<&'a mut Splices>,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, version: Version) -> Self {
        Self {
            out,
            version,
            limit: usize::MAX,
            paid: usize::MAX,
            ceiling: usize::MAX,
            meter: None,
            overflowed: false,
            was_refused: false,
            splices: None,
        }
    }

    /// Lets [`Self::blob`] put its bytes in `splices` instead of copying them.
    #[inline]
    pub fn sharing(mut self, splices: &'a mut Splices) -> Self {
        self.splices = Some(splices);
        self
    }

    /// Stops writing bulk strings once `max_bytes` have been added; see [`Self::overflowed`].
    #[inline]
    pub fn limited_to(mut self, max_bytes: usize) -> Self {
        self.limit_next(max_bytes);
        self
    }

    /// Like [`Self::limited_to`], from here on.
    #[inline]
    pub fn limit_next(&mut self, max_bytes: usize) {
        self.set_limit(self.out.len().saturating_add(max_bytes));
    }

    #[inline]
    fn set_limit(&mut self, limit: usize) {
        (self.limit, self.ceiling) = (limit, limit.min(self.paid));
    }

    /// From here on, bulk strings that take the buffer past `paid_bytes` are paid for at `meter`. A
    /// refusal counts as passing the limit.
    #[inline]
    pub fn pay_at(&mut self, meter: &'a dyn Meter, paid_bytes: usize) {
        (self.meter, self.paid) = (Some(meter), paid_bytes);
        self.set_limit(self.limit);
    }

    /// Whether the buffer, which is about to pass its ceiling, may grow to `len` bytes.
    #[cold]
    fn makes_room(&mut self, len: usize) -> bool {
        let step = len.saturating_sub(self.paid).max(PAYMENT_BYTES);
        self.overflowed |= len > self.limit;
        self.was_refused |= !self.overflowed && !self.meter.is_some_and(|meter| meter.pay(step));
        self.overflowed |= self.was_refused;
        if !self.overflowed {
            self.paid += step;
            self.set_limit(self.limit);
        }
        !self.overflowed
    }

    /// It overflowed because the meter said no.
    pub fn was_refused(&self) -> bool {
        self.was_refused
    }

    /// The limit was passed, so what was written is incomplete and must not be sent.
    #[inline]
    pub fn overflowed(&self) -> bool {
        self.overflowed || self.out.len() > self.limit
    }

    /// For the next command's reply, once an incomplete one has been discarded.
    pub fn forget_overflow(&mut self) {
        (self.overflowed, self.was_refused) = (false, false);
    }

    pub fn set_version(&mut self, version: Version) {
        self.version = version;
    }

    #[inline]
    pub fn version(&self) -> Version {
        self.version
    }

    /// Where the next byte goes, for [`Self::rewind`] and [`Self::array_at`].
    #[inline]
    pub fn position(&self) -> usize {
        self.out.len()
    }

    /// The length of all that the buffer holds, with the blobs that it shares.
    #[inline]
    pub fn total_bytes(&self) -> usize {
        self.out.len() + self.splices.as_ref().map_or(0, |splices| splices.bytes())
    }

    /// All that the buffer holds.
    #[inline]
    pub fn written(&self) -> &[u8] {
        self.out
    }

    /// Discards what was written since `position`.
    #[inline]
    pub fn rewind(&mut self, position: usize) {
        self.out.truncate(position);
        if let Some(splices) = &mut self.splices {
            let before = splices.bytes();
            splices.truncate(position);
            let limit = self.limit.saturating_add(before - splices.bytes());
            self.set_limit(limit);
        }
    }

    /// Appends bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    /// Like [`Self::raw`], for the first `len` of `bytes`.
    #[inline(always)]
    pub fn raw_prefix(&mut self, bytes: &[u8], len: usize) {
        append_prefix::<48>(self.out, bytes, len);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.out.push(b':');
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    /// An integer reply that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// An integer reply of 1 or 0.
    #[inline]
    pub fn flag(&mut self, truth: bool) {
        self.count(usize::from(truth));
    }

    pub fn boolean(&mut self, truth: bool) {
        match self.version {
            Version::Resp2 => self.flag(truth),
            Version::Resp3 => self.raw(if truth { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let len = self.out.len() + bytes.len();
        if len <= self.ceiling || self.makes_room(len) {
            write_bulk(self.out, bytes);
        }
    }

    /// A bulk string that is shared if it can be. Do not mix it with [`Self::array_at`].
    pub fn blob(&mut self, blob: &Blob) {
        match &mut self.splices {
            Some(splices) if self.out.len() + blob.len() <= self.limit => {
                write_header(self.out, b'$', blob.len());
                splices.push(self.out.len(), blob.clone());
                self.out.extend_from_slice(b"\r\n");
                self.set_limit(self.limit - blob.len());
            }
            _ => self.bulk(&**blob),
        }
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn double(&mut self, number: f64) {
        self.decimal(&format_double(number));
    }

    /// A double that is spelt out already.
    pub fn decimal(&mut self, text: &str) {
        self.text_or_line(b',', text.as_bytes());
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.text_or_line(b'(', digits);
    }

    /// Text for a person to read; `format` is three letters, such as `txt`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: &[u8]) {
        if self.version == Version::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        for part in [format, &b":"[..], text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        match self.version {
            Version::Resp2 => self.raw(b"$-1\r\n"),
            Version::Resp3 => self.raw(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.version {
            Version::Resp2 => self.raw(b"*-1\r\n"),
            Version::Resp3 => self.null(),
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// Makes an array of the `len` elements written since `position`.
    pub fn array_at(&mut self, position: usize, len: usize) {
        self.header_at(position, |reply| reply.array(len));
    }

    /// Makes a map of the `pairs` pairs written since `position`.
    pub fn map_at(&mut self, position: usize, pairs: usize) {
        self.header_at(position, |reply| reply.map(pairs));
    }

    fn header_at(&mut self, position: usize, write: impl FnOnce(&mut Self)) {
        let end = self.position();
        write(self);
        let header_len = self.position() - end;
        self.out[position..].rotate_right(header_len);
    }

    pub fn set(&mut self, len: usize) {
        self.aggregate(b'~', len, len);
    }

    pub fn push(&mut self, len: usize) {
        self.aggregate(b'>', len, len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.aggregate(b'%', pairs, pairs * 2);
    }

    /// A list of pairs: nested in RESP3, flat in RESP2. Call [`Self::pair`] before each.
    pub fn pairs(&mut self, pairs: usize) {
        self.aggregate(b'*', pairs, pairs * 2);
    }

    pub fn pair(&mut self) {
        if self.version == Version::Resp3 {
            self.array(2);
        }
    }

    fn aggregate(&mut self, resp3_kind: u8, resp3_len: usize, resp2_len: usize) {
        match self.version {
            Version::Resp2 => self.array(resp2_len),
            Version::Resp3 => self.header(resp3_kind, resp3_len),
        }
    }

    fn text_or_line(&mut self, resp3_kind: u8, text: &[u8]) {
        match self.version {
            Version::Resp2 => self.bulk(text),
            Version::Resp3 => self.line(resp3_kind, text),
        }
    }

    /// Line breaks become spaces, so that a client's text cannot forge a second reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        let flatten = |&byte| match byte {
            b'\r' | b'\n' => b' ',
            byte => byte,
        };
        self.out.push(kind);
        self.out.extend(text.iter().map(flatten));
        self.raw(b"\r\n");
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        write_header(self.out, kind, len);
    }
}

/// Apart from [`Reply`], so that the compiler keeps the buffer's length in a register.
#[inline(never)]
fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |value: u8| b'0' + value;
    match u8::try_from(len) {
        Ok(len @ ..10) => out.extend([kind, digit(len), b'\r', b'\n']),
        Ok(len @ ..100) => out.extend([kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => write_long_header(out, kind, len),
    }
}

#[inline(never)]
fn write_long_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(version: Version, write: impl Fn(&mut Reply)) -> String {
        let mut out = Vec::new();
        write(&mut Reply::new(&mut out, version));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn each_version_has_its_own_spelling() {
        let write = |reply: &mut Reply| {
            reply.map(1);
            reply.double(1.5);
            reply.null();
        };
        assert_eq!(written(Version::Resp2, write), "*2\r\n$3\r\n1.5\r\n$-1\r\n");
        assert_eq!(written(Version::Resp3, write), "%1\r\n,1.5\r\n_\r\n");
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let text = written(Version::Resp2, |reply| reply.error("ERR a\r\n+OK"));
        assert_eq!(text, "-ERR a  +OK\r\n");
    }

    #[test]
    fn an_array_header_can_follow_its_elements() {
        let text = written(Version::Resp2, |reply| {
            reply.ok();
            let start = reply.position();
            reply.integer(-4);
            reply.array_at(start, 1);
        });
        assert_eq!(text, "+OK\r\n*1\r\n:-4\r\n");
    }
}
