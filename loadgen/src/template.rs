//! A command encoded once, with gaps for what changes from one request to the next.

use anyhow::{Result, bail, ensure};
use keyloom_protocol::{Reply, Version};

use crate::dataset::Dataset;

/// Numbers have a fixed width, so that an argument's length can be encoded beforehand.
const DIGITS: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Gap {
    Key,
    Random,
    Connection,
    /// This and those below are whole arguments, of varying length.
    TraceKey,
    Value,
    Cursor,
}

pub struct Template {
    /// Each gap with the bytes before it.
    pub gaps: Vec<(Vec<u8>, Gap)>,
    pub tail: Vec<u8>,
}

impl Template {
    pub fn new(args: &[String], dataset: &Dataset) -> Result<Self> {
        let mut template = Self {
            gaps: Vec::new(),
            tail: format!("*{}\r\n", args.len()).into(),
        };
        for arg in args {
            match arg.as_str() {
                "{value}" => template.push(Gap::Value),
                "{cursor}" => template.push(Gap::Cursor),
                "{key}" if !dataset.trace.is_empty() => template.push(Gap::TraceKey),
                _ => template.push_text(arg, dataset)?,
            }
        }
        Ok(template)
    }

    fn push(&mut self, gap: Gap) {
        self.gaps.push((std::mem::take(&mut self.tail), gap));
    }

    fn push_text(&mut self, arg: &str, dataset: &Dataset) -> Result<()> {
        let mut pieces = Vec::new();
        for piece in arg.split_inclusive('}') {
            let (text, name) = piece.split_at(piece.rfind('{').unwrap_or(0));
            pieces.push(match name {
                "{key}" => {
                    ensure!(
                        dataset.trace.is_empty(),
                        "with --trace, {name} must be a whole argument"
                    );
                    (format!("{text}{}", dataset.prefix), Some(Gap::Key))
                }
                "{rand}" => (text.to_owned(), Some(Gap::Random)),
                "{connection}" => (text.to_owned(), Some(Gap::Connection)),
                "{value}" | "{cursor}" => bail!("{name} must be a whole argument"),
                _ => (piece.to_owned(), None),
            });
        }
        let len: usize = pieces
            .iter()
            .map(|(text, gap)| text.len() + gap.map_or(0, |_| DIGITS))
            .sum();
        self.tail.extend(format!("${len}\r\n").bytes());
        for (text, gap) in pieces {
            self.tail.extend(text.bytes());
            if let Some(gap) = gap {
                self.push(gap);
            }
        }
        self.tail.extend(b"\r\n");
        Ok(())
    }
}

#[inline]
pub fn write_number(out: &mut Vec<u8>, number: u64) {
    static QUADS: [[u8; 4]; 10_000] = {
        let mut quads = [[0; 4]; 10_000];
        let mut n = 0;
        while n < quads.len() {
            let digits = [
                (n / 1000) as u8,
                (n / 100 % 10) as u8,
                (n / 10 % 10) as u8,
                (n % 10) as u8,
            ];
            quads[n] = (u32::from_ne_bytes(digits) | 0x3030_3030).to_ne_bytes();
            n += 1;
        }
        quads
    };
    let quad = |unit: u64| QUADS[(number / unit % 10_000) as usize];
    out.extend_from_slice([quad(100_000_000), quad(10_000), quad(1)].as_flattened());
}

#[inline]
pub fn write_argument(out: &mut Vec<u8>, bytes: &[u8]) {
    Reply::new(out, Version::Resp2).bulk(bytes);
}
