//! A blocking client.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::{Frame, PATIENCE};

pub struct Client {
    pub stream: TcpStream,
    input: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::over(TcpStream::connect(("127.0.0.1", port)).expect("connect"))
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self {
            stream,
            input: Vec::new(),
        }
    }

    pub fn resp3(mut self) -> Self {
        assert!(matches!(self.call("HELLO 3"), Frame::Map(_)));
        self
    }

    /// Runs a line, quoted as in `redis-cli`.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> Frame {
        self.call_args(&words(line))
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Frame {
        self.send_raw(&encode(args));
        self.read()
    }

    /// Writes every line before it reads any reply.
    #[track_caller]
    pub fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Frame> {
        let requests = lines.iter().flat_map(|line| encode(&words(line.as_ref())));
        self.send_raw(&requests.collect::<Vec<_>>());
        lines.iter().map(|_| self.read()).collect()
    }

    pub fn send(&mut self, line: &str) {
        self.send_raw(&encode(&words(line)));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).expect("write a request");
    }

    #[track_caller]
    pub fn read(&mut self) -> Frame {
        self.read_or_closed()
            .expect("the server closed the connection")
    }

    #[track_caller]
    pub fn read_or_closed(&mut self) -> Option<Frame> {
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).expect("a well-formed reply") {
                self.input.drain(..len);
                return Some(frame);
            }
            let mut chunk = [0; 65536];
            match self.stream.read(&mut chunk) {
                Ok(0) => return None,
                Ok(len) => self.input.extend_from_slice(&chunk[..len]),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => panic!("no reply: {error}"),
            }
        }
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.text(line), "OK", "{line}");
    }

    #[track_caller]
    pub fn integer(&mut self, line: &str) -> i64 {
        match self.call(line) {
            Frame::Integer(number) => number,
            other => panic!("{line}: expected an integer, got {}", show(&other)),
        }
    }

    #[track_caller]
    pub fn text(&mut self, line: &str) -> String {
        text(&self.call(line))
    }

    /// The strings of an array or set.
    #[track_caller]
    pub fn texts(&mut self, line: &str) -> Vec<String> {
        texts(&self.call(line))
    }

    /// The text of an error.
    #[track_caller]
    pub fn error(&mut self, line: &str) -> String {
        match self.call(line) {
            Frame::Error(text) => text,
            other => panic!("{line}: expected an error, got {}", show(&other)),
        }
    }

    /// Names that start with `prefix` and go round the shards, so neighbours are on different ones.
    pub fn spread_keys<const N: usize>(&mut self, prefix: &str) -> [String; N] {
        let shards: usize = self.texts("CONFIG GET shards")[1].parse().unwrap();
        let mut names = (0..).map(|i| format!("{prefix}{i}"));
        std::array::from_fn(|i| {
            let shard = (i % shards) as i64;
            names
                .find(|name| self.integer(&format!("DEBUG SHARD {name}")) == shard)
                .unwrap()
        })
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.text("INFO everything");
        let value = info
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO lacks {field}")).into()
    }

    /// A field of INFO that is a count or a size.
    #[track_caller]
    pub fn figure(&mut self, field: &str) -> usize {
        self.info(field).parse().unwrap()
    }
}

pub fn words(line: &str) -> Vec<Vec<u8>> {
    let request = keyloom_protocol::split_words(line.as_bytes()).expect("balanced quotes");
    request.words().iter().map(<[u8]>::to_vec).collect()
}

#[track_caller]
pub fn assert_error(reply: Frame, part: &str) {
    assert!(
        matches!(&reply, Frame::Error(text) if text.contains(part)),
        "expected {part}, got {}",
        show(&reply)
    );
}

pub fn ok() -> Frame {
    Frame::Simple("OK".into())
}

pub fn bulk(bytes: impl AsRef<[u8]>) -> Frame {
    Frame::Bulk(bytes.as_ref().to_vec())
}

#[track_caller]
pub fn items(frame: &Frame) -> &[Frame] {
    match frame {
        Frame::Array(items) | Frame::Set(items) => items,
        other => panic!("expected an array, got {}", show(other)),
    }
}

/// Unlike [`items`], it refuses a set.
#[track_caller]
pub fn into_items(frame: Frame) -> Vec<Frame> {
    match frame {
        Frame::Array(items) => items,
        other => panic!("not an array: {}", show(&other)),
    }
}

#[track_caller]
pub fn text(frame: &Frame) -> String {
    match frame {
        Frame::Simple(text) => text.clone(),
        Frame::Bulk(bytes) | Frame::Verbatim(bytes) => String::from_utf8_lossy(bytes).into(),
        other => panic!("expected text, got {}", show(other)),
    }
}

#[track_caller]
pub fn texts(frame: &Frame) -> Vec<String> {
    items(frame).iter().map(text).collect()
}

/// A reply with its strings as text.
pub fn show(frame: &Frame) -> String {
    let list = |items: &[Frame]| items.iter().map(show).collect::<Vec<_>>().join(", ");
    match frame {
        Frame::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Frame::Array(items) => format!("[{}]", list(items)),
        Frame::Set(items) => format!("Set[{}]", list(items)),
        Frame::Push(items) => format!("Push[{}]", list(items)),
        Frame::Map(pairs) => {
            let pairs: Vec<_> = pairs
                .iter()
                .map(|(k, v)| format!("{}: {}", show(k), show(v)))
                .collect();
            format!("{{{}}}", pairs.join(", "))
        }
        other => format!("{other:?}"),
    }
}

fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        out.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
    }
    out
}
