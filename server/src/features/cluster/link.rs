//! One connection of the bus, with its buffers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use keyloom_cluster::wire::{self, Malformed, Message};
use rustls::{ClientConnection, ServerConnection};
use socket2::{Domain, Socket, Type};

use crate::base::Channel;
use crate::config::Settings;
use crate::features::outbound;
use crate::state::State;

/// What is read in one turn, so that no link keeps the others waiting.
const TURN_BYTES: usize = 256 << 10;
/// Small messages are gathered up to this for one write.
const GATHERED_BYTES: usize = 32 << 10;

pub struct Link {
    pub channel: Channel,
    pub is_outbound: bool,
    pub is_connected: bool,
    input: Vec<u8>,
    /// A message for many links is held once.
    output: VecDeque<Arc<Vec<u8>>>,
    /// Of the first of those.
    sent_bytes: usize,
    pub unsent_bytes: usize,
}

impl Link {
    pub fn dial(address: SocketAddr, settings: &Settings) -> io::Result<Self> {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::STREAM.nonblocking(),
            None,
        )?;
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let tls = settings.cluster.uses_tls.then(|| {
            let config = outbound::tls::configure(settings).map_err(io::Error::other)?;
            ClientConnection::new(config, address.ip().into()).map_err(io::Error::other)
        });
        Self::new(socket, tls.transpose()?.map(Into::into), true)
    }

    pub fn accepted(socket: Socket, state: &State, settings: &Settings) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let tls = settings.cluster.uses_tls.then(|| {
            let served = state.certificates.current(&settings.connections);
            let config = served.and_then(|it| it.for_nodes);
            let config = config.ok_or_else(|| io::Error::other("there are no certificates"))?;
            ServerConnection::new(config).map_err(io::Error::other)
        });
        Self::new(socket, tls.transpose()?.map(Into::into), false)
    }

    fn new(socket: Socket, tls: Option<rustls::Connection>, is_outbound: bool) -> io::Result<Self> {
        socket.set_tcp_nodelay(true)?;
        let socket = socket.into();
        Ok(Self {
            channel: Channel { socket, tls },
            is_outbound,
            is_connected: !is_outbound,
            input: Vec::new(),
            output: VecDeque::new(),
            sent_bytes: 0,
            unsent_bytes: 0,
        })
    }

    /// Returns whether its connection has just been made.
    pub fn finish_connecting(&mut self) -> io::Result<bool> {
        if self.is_connected {
            return Ok(false);
        }
        self.channel.socket.take_error()?.map_or(Ok(()), Err)?;
        self.is_connected = self.channel.socket.peer_addr().is_ok();
        Ok(self.is_connected)
    }

    /// Returns how many bytes have come, and whether more may be waiting. What came before an error
    /// can still be taken.
    pub fn read(&mut self) -> io::Result<(usize, bool)> {
        let (before, limit) = (self.input.len(), TURN_BYTES as u64);
        let read = (&mut self.channel).take(limit).read_to_end(&mut self.input);
        let len = self.input.len() - before;
        match read {
            Ok(TURN_BYTES) => Ok((len, true)),
            Ok(_) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok((len, false)),
            Err(error) => Err(error),
        }
    }

    /// Gives `take` each whole message that is not skipped, and its length.
    pub fn take_messages(
        &mut self,
        max_payload: usize,
        is_tls: bool,
        mut take: impl FnMut(Message, usize),
    ) -> Result<(), Malformed> {
        let mut rest = &self.input[..];
        while let Some(prefix) = rest.first_chunk()
            && let Some(bytes) = rest.split_off(..wire::message_len(prefix, max_payload)?)
        {
            if let Some(message) = wire::decode(bytes, is_tls)? {
                take(message, bytes.len());
            }
        }
        if rest.len() < self.input.len() {
            self.input = rest.to_vec();
        }
        Ok(())
    }

    pub fn queue(&mut self, message: &Arc<Vec<u8>>) {
        self.unsent_bytes += message.len();
        match self.output.back_mut().and_then(Arc::get_mut) {
            Some(last) if last.len() + message.len() <= GATHERED_BYTES => {
                last.extend_from_slice(message)
            }
            _ if message.len() < GATHERED_BYTES => {
                self.output.push_back(Arc::new(message.to_vec()))
            }
            _ => self.output.push_back(message.clone()),
        }
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        match self.is_connected.then(|| self.write_all()) {
            Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    fn write_all(&mut self) -> io::Result<()> {
        while let Some(first) = self.output.front() {
            let written = self.channel.write(&first[self.sent_bytes..])?;
            self.sent_bytes += written;
            self.unsent_bytes -= written;
            if self.sent_bytes == first.len() {
                self.output.pop_front();
                self.sent_bytes = 0;
            }
        }
        self.channel.flush()
    }

    pub fn buffer_bytes(&self) -> usize {
        self.input.capacity() + self.unsent_bytes
    }
}
