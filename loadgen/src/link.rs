//! One logged-in, non-blocking connection, with or without TLS.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    os::fd::AsRawFd,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use keyloom_protocol::{Frame, write_request};
use mio::{Interest, Registry, Token, unix::SourceFd};
use rustls::ClientConnection;

use crate::{
    options::{Options, Protocol},
    stats::printable,
    target::Target,
};

const MOST_REPLY_BYTES: usize = 1 << 16;
/// Enough for a map in which no two neighbouring slots have the same owner.
const MOST_CLUSTER_REPLY_BYTES: usize = 1 << 25;

pub struct Link {
    socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
    most_reply_bytes: usize,
}

impl Link {
    pub fn open(target: &Target, options: &Options) -> Result<Self> {
        let socket = connect(target, options.timeout)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(options.timeout))?;
        socket.set_write_timeout(Some(options.timeout))?;
        let mut link = Self {
            socket,
            tls: None,
            most_reply_bytes: if options.cluster {
                MOST_CLUSTER_REPLY_BYTES
            } else {
                MOST_REPLY_BYTES
            },
        };
        if let Some(config) = &target.tls {
            let mut tls = ClientConnection::new(config.clone(), target.host.clone().try_into()?)?;
            while tls.is_handshaking() {
                tls.complete_io(&mut link.socket)
                    .map_err(explain)
                    .context("the TLS handshake failed (a private authority needs --cacert)")?;
            }
            link.tls = Some(Box::new(tls));
        }
        match options.protocol {
            Protocol::Resp => link.log_in(target, options)?,
            Protocol::Memcache => link.greet_memcached(target)?,
        }
        link.socket.set_nonblocking(true)?;
        Ok(link)
    }

    fn greet_memcached(&mut self, target: &Target) -> Result<()> {
        ensure!(
            target.user.is_none() && target.passwords.is_empty() && target.database == 0,
            "--protocol memcache does not support a user, a password or a database"
        );
        self.exchange(b"version\r\n", |reply| {
            let Some(line) = reply.strip_suffix(b"\r\n") else {
                return Ok(None);
            };
            ensure!(
                line.starts_with(b"VERSION "),
                "memcached's `version` was refused: {}",
                printable(line)
            );
            Ok(Some(()))
        })
    }

    fn log_in(&mut self, target: &Target, options: &Options) -> Result<()> {
        ensure!(
            target.user.is_none() || !target.passwords.is_empty(),
            "--user needs --password or --password-file"
        );
        let mut outcome = Ok(());
        for password in &target.passwords {
            outcome = match &target.user {
                Some(user) => self.require(&[b"AUTH", user, password]),
                None => self.require(&[b"AUTH", password]),
            };
            if outcome.is_ok() {
                break;
            }
        }
        outcome?;
        if options.resp == 3 {
            self.require(&[b"HELLO", b"3"])?;
        }
        if target.database != 0 {
            self.require(&[b"SELECT", target.database.to_string().as_bytes()])?;
        }
        // A user may be denied PING and still be allowed the workload.
        let fatal = ["NOAUTH", "DENIED", "LOADING", "ERR max number"];
        match self.call(&[b"PING"])? {
            Some(error) if fatal.iter().any(|start| error.starts_with(start)) => bail!(error),
            _ => Ok(()),
        }
    }

    fn require(&mut self, args: &[&[u8]]) -> Result<()> {
        match self.call(args)? {
            Some(error) => bail!("{} was refused: {error}", printable(args[0])),
            None => Ok(()),
        }
    }

    /// Runs a command, and returns its error reply, if any.
    fn call(&mut self, args: &[&[u8]]) -> Result<Option<String>> {
        Ok(match self.reply_to(args)? {
            Frame::Error(text) => Some(printable(text.as_bytes())),
            _ => None,
        })
    }

    /// Runs a command between runs, and waits for its reply.
    pub fn ask(&mut self, args: &[&[u8]]) -> Result<Frame> {
        self.socket.set_nonblocking(false)?;
        let reply = self.reply_to(args);
        self.socket.set_nonblocking(true)?;
        reply
    }

    fn reply_to(&mut self, args: &[&[u8]]) -> Result<Frame> {
        let mut request = Vec::new();
        write_request(&mut request, args);
        self.exchange(&request, |mut input| {
            while let Some((frame, len)) = Frame::parse(input)? {
                if !matches!(frame, Frame::Push(_)) {
                    return Ok(Some(frame));
                }
                input = &input[len..];
            }
            Ok(None)
        })
    }

    /// Sends a request while the socket still blocks, and reads until `parse` finds a whole reply.
    fn exchange<T>(
        &mut self,
        request: &[u8],
        parse: impl Fn(&[u8]) -> Result<Option<T>>,
    ) -> Result<T> {
        self.write_all(request)
            .and_then(|()| self.flush())
            .map_err(explain)?;
        let mut bytes = Vec::new();
        loop {
            let mut chunk = vec![0; bytes.len().max(1024)];
            let len = self.read(&mut chunk).map_err(explain)?;
            ensure!(len > 0, "the server closed the connection");
            bytes.extend_from_slice(&chunk[..len]);
            if let Some(reply) = parse(&bytes)? {
                return Ok(reply);
            }
            ensure!(
                bytes.len() < self.most_reply_bytes,
                "the server's reply is too long"
            );
        }
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)
    }

    /// Whether a read that did not fill its buffer shows that nothing more is waiting.
    pub fn short_read_drains(&self) -> bool {
        self.tls.is_none()
    }
}

// rustls's own `Stream` will not read while a write is blocked, which deadlocks a deep pipeline.
impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            return self.socket.read(buffer);
        };
        loop {
            match tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                result => return result,
            }
            tls.read_tls(&mut self.socket)?;
            tls.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

impl Write for Link {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        match &mut self.tls {
            Some(tls) => tls.writer().write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}

fn connect(target: &Target, timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("the host has no address"));
    for address in (target.host.as_str(), target.port).to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    result
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock => anyhow!("no reply from the server within --timeout"),
        _ => error.into(),
    }
}
