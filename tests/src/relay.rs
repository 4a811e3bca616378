//! A TCP relay on loopback, whose connections a test can cut or freeze.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

pub struct Relay {
    pub port: u16,
    shared: Arc<(Mutex<State>, Condvar)>,
}

#[derive(Default)]
struct State {
    is_frozen: bool,
    is_refusing: bool,
    is_dropped: bool,
    sockets: Vec<TcpStream>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            shared: Arc::default(),
        };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut state = shared.0.lock().unwrap();
                if state.is_dropped {
                    return;
                }
                let far = (!state.is_refusing).then(|| TcpStream::connect(("127.0.0.1", target)));
                let Some(Ok(far)) = far else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let [from, to, kept] = [from, to, from].map(|it| it.try_clone().unwrap());
                    state.sockets.push(kept);
                    let shared = shared.clone();
                    thread::spawn(move || carry(from, to, &shared));
                }
            }
        });
        relay
    }

    /// Closes its connections, and any new one until [`Self::mend`].
    pub fn cut(&self) {
        self.change(|state| {
            (state.is_refusing, state.is_frozen) = (true, false);
            (state.sockets.drain(..)).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        });
    }

    /// Passes nothing on, not even a close, until [`Self::mend`].
    pub fn freeze(&self) {
        self.change(|state| state.is_frozen = true);
    }

    pub fn mend(&self) {
        self.change(|state| (state.is_refusing, state.is_frozen) = (false, false));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.change(|state| state.is_dropped = true);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, (state, changed): &(Mutex<State>, Condvar)) {
    _ = to.set_nodelay(true);
    let mut part = vec![0; 64 << 10];
    loop {
        let len = from.read(&mut part).unwrap_or(0);
        drop(changed.wait_while(state.lock().unwrap(), |state| state.is_frozen));
        if len == 0 || to.write_all(&part[..len]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
