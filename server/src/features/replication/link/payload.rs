//! A snapshot's bytes, among those that a primary sends. Its length comes first, or else a mark that
//! will follow it. Nothing comes after the mark until the replica acknowledges.

use std::io::{self, Read};

const MARK_BYTES: usize = 40;

pub struct Payload<R> {
    source: R,
    end: End,
}

enum End {
    /// With the bytes that have yet to be read.
    Counted(u64),
    /// With the last bytes that were read, which are held back as they may be the mark.
    Marked([u8; MARK_BYTES], Vec<u8>),
}

impl<R: Read> Payload<R> {
    /// `None` if `header` is not the line that starts one.
    pub fn new(header: &str, source: R) -> Option<Self> {
        let header = header.strip_prefix('$')?;
        let end = match header.strip_prefix("EOF:") {
            Some(mark) => End::Marked(mark.as_bytes().try_into().ok()?, Vec::new()),
            None => End::Counted(header.parse().ok()?),
        };
        Some(Self { source, end })
    }
}

impl<R: Read> Read for Payload<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut read = |buffer: &mut [u8]| match self.source.read(buffer)? {
            0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            len => Ok(len),
        };
        match &mut self.end {
            _ if buffer.is_empty() => Ok(0),
            End::Counted(0) => Ok(0),
            End::Counted(left) => {
                let wanted = (*left).min(buffer.len() as u64) as usize;
                let len = read(&mut buffer[..wanted])?;
                *left -= len as u64;
                Ok(len)
            }
            End::Marked(mark, held) => {
                while held.len() < MARK_BYTES {
                    let part = &mut [0; MARK_BYTES][held.len()..];
                    let len = read(part)?;
                    held.extend_from_slice(&part[..len]);
                }
                if held == mark {
                    return Ok(0);
                }
                // What is given out lags behind what is read by the length of the mark.
                let len = read(buffer)?;
                let swapped = len.min(MARK_BYTES);
                buffer[..len].rotate_right(swapped);
                buffer[..swapped].swap_with_slice(&mut held[..swapped]);
                held.rotate_left(swapped);
                Ok(len)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a few bytes at a time.
    struct Trickle<'a>(&'a [u8], fastrand::Rng);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let len = self.1.usize(1..100).min(buffer.len());
            self.0.read(&mut buffer[..len])
        }
    }

    #[test]
    fn a_payload_ends_where_it_should_however_it_arrives_and_fails_if_it_is_cut() {
        let mark = "0123456789".repeat(4);
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let body = mark[..39].repeat(8)[..rng.usize(..300)].replace('0', "x");
            let (header, bytes) = match rng.bool() {
                true => (format!("$EOF:{mark}"), body.clone() + &mark),
                false => (format!("${}", body.len()), body.clone()),
            };
            let len = if rng.bool() {
                bytes.len()
            } else {
                rng.usize(..=bytes.len())
            };
            let (mut payload, mut read) = (
                Payload::new(&header, Trickle(&bytes.as_bytes()[..len], rng)).unwrap(),
                String::new(),
            );
            let outcome = payload.read_to_string(&mut read);
            assert_eq!(outcome.is_ok(), len == bytes.len(), "seed {seed}");
            assert!(outcome.is_err() || read == body, "seed {seed}");
        }
    }
}
