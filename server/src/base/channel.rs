//! A TCP connection to another server, with or without TLS. It blocks if its socket does.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

pub struct Channel {
    pub socket: TcpStream,
    pub tls: Option<rustls::Connection>,
}

/// For a step whose rest can wait.
fn unless_blocked(step: io::Result<()>) -> io::Result<()> {
    match step {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
        step => step,
    }
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            unless_blocked(self.flush())?;
            let Some(tls) = &mut self.tls else {
                return self.socket.read(buffer);
            };
            match tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                read => return read,
            }
            if tls.read_tls(&mut self.socket)? == 0 {
                return Ok(0);
            }
            if let Err(error) = tls.process_new_packets() {
                // The alert tells the other end why.
                _ = self.flush();
                return Err(io::Error::new(ErrorKind::InvalidData, error));
            }
        }
    }
}

impl Write for Channel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        let Some(tls) = &mut self.tls else {
            return self.socket.write(bytes);
        };
        match tls.writer().write(bytes)? {
            // It holds only so much until the handshake is over.
            0 if !bytes.is_empty() => Err(ErrorKind::WouldBlock.into()),
            taken => unless_blocked(self.flush()).map(|()| taken),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}
