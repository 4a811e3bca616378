//! The list of the files that count. Each has a line such as
//! `file appendonly.aof.1.base.rdb seq 1 type b`.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keyloom_protocol::{parse_integer, split_words};

/// Leaves room to count on.
const MAX_SEQUENCE: i64 = i64::MAX / 2;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    /// Never a path.
    pub name: OsString,
    pub sequence: i64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Those that a rewrite has replaced, until they are deleted.
    pub history: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let (mut manifest, mut names) = (Self::default(), HashSet::new());
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !line.starts_with(b"#") {
                (manifest.add_line(line, &mut names))
                    .map_err(|fault| format!("line {} {fault}", index + 1))?;
            }
        }
        match manifest.is_empty() {
            true => Err("it lists no file".into()),
            false => Ok(manifest),
        }
    }

    fn add_line(&mut self, line: &[u8], names: &mut HashSet<OsString>) -> Result<(), &'static str> {
        if !line.ends_with(b"\n") || line.contains(&0) {
            return Err("is cut short");
        }
        let request = split_words(line).map_err(|_| "has unbalanced quotes")?;
        let words = Vec::from_iter(request.words().iter());
        let (pairs, []) = words.as_chunks() else {
            return Err("has a field without a value");
        };
        // Later versions may add fields.
        let field = |name: &[u8]| {
            let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name));
            pair.map(|&[_, value]| value)
        };
        let name = OsStr::from_bytes(field(b"file").ok_or("names no file")?);
        if Path::new(name).file_name() != Some(name) {
            return Err("has a path in place of a file's name");
        }
        if !names.insert(name.into()) {
            return Err("names a file for the second time");
        }
        let sequence = (field(b"seq").and_then(parse_integer))
            .filter(|sequence| (1..=MAX_SEQUENCE).contains(sequence))
            .ok_or("has no valid sequence number")?;
        let name = name.into();
        let part = Part { name, sequence };
        match field(b"type") {
            Some(b"b") if self.base.is_some() => return Err("names a second base"),
            Some(b"b") => self.base = Some(part),
            Some(b"i") if (self.increments.last()).is_some_and(|it| it.sequence >= sequence) => {
                return Err("names an increment out of order");
            }
            Some(b"i") => self.increments.push(part),
            Some(b"h") => self.history.push(part),
            _ => return Err("has no valid type"),
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.parts().next().is_none()
    }

    /// In the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn lists(&self, name: &OsStr) -> bool {
        (self.parts().chain(&self.history)).any(|part| part.name == name)
    }

    pub fn text(&self) -> String {
        let kinds = [
            ('b', self.base.as_slice()),
            ('h', &self.history),
            ('i', &self.increments),
        ];
        let lines = kinds.into_iter().flat_map(|(kind, parts)| {
            parts.iter().map(move |Part { name, sequence }| {
                format!("file {} seq {sequence} type {kind}\n", quoted(name))
            })
        });
        lines.collect()
    }
}

fn quoted(name: &OsStr) -> String {
    let escaped = name.as_bytes().escape_ascii().to_string();
    match escaped.contains([' ', '\\']) {
        true => format!("\"{escaped}\""),
        false => escaped,
    }
}

#[cfg(test)]
mod tests {
    use keyloom_fuzz::{blame, mutate, run_reaching};

    use super::*;

    const SAMPLE: &[u8] = b"# a comment\n\
        file \"my \\\"log\\xff.2.base.rdb\" seq 2 type b\n\
        file log.1.base.aof seq 1 type h\n\
        type i seq 3 file log.3.incr.aof startoffset 17\r\n\
        file 'log 4' seq 4 type i\n";

    #[test]
    fn quotes_comments_and_unknown_fields_are_read() {
        let manifest = Manifest::parse(SAMPLE).unwrap();
        let names = Vec::from_iter(manifest.parts().map(|part| part.name.as_bytes()));
        let base = &b"my \"log\xff.2.base.rdb"[..];
        assert_eq!(names, [base, b"log.3.incr.aof", b"log 4"]);
        assert_eq!(manifest.history.len(), 1);
    }

    #[test]
    fn a_faulty_line_is_named() {
        for (line, fault) in [
            ("file b seq 3 type i", "cut short"),
            ("file ../b seq 3 type i\n", "a path"),
            ("file a seq 3 type h\n", "second time"),
            ("file b seq 2 type i\n", "out of order"),
            ("file b seq 0 type b\n", "sequence number"),
            ("file b seq 3 type x\n", "type"),
            ("file b seq 3 type\n", "without a value"),
        ] {
            let text = format!("file a seq 2 type i\n{line}");
            let error = Manifest::parse(text.as_bytes()).unwrap_err();
            assert!(
                error.starts_with("line 2") && error.contains(fault),
                "{error}"
            );
        }
    }

    #[test]
    fn fuzzed_manifests_stay_in_their_directory_and_read_back_as_written() {
        let tokens: &[&[u8]] = &[b"\"", b"'", b"\\", b"\n", b" ", b"/", b"..", b"\\x2f", b"#"];
        run_reaching(&["accepted", "refused"], |rng, reached| {
            let text = mutate(rng, SAMPLE, tokens);
            blame(&[&text], || {
                let Ok(manifest) = Manifest::parse(&text) else {
                    return reached.note("refused");
                };
                reached.note("accepted");
                for part in manifest.parts().chain(&manifest.history) {
                    assert!(!part.name.as_bytes().contains(&b'/') && part.name != "..");
                }
                assert_eq!(Manifest::parse(manifest.text().as_bytes()), Ok(manifest));
            });
        });
    }
}
