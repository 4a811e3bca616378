//! `supervised`, against a socket that stands in for systemd's.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::time::Duration;

use keyloom_tests::{Program, Server};
use tempfile::TempDir;

const EXTENSION: &str = "EXTEND_TIMEOUT_USEC=30000000";

struct Manager {
    socket: UnixDatagram,
    name: String,
    _dir: TempDir,
}

impl Manager {
    /// `prefix` is `@` for an abstract socket.
    fn new(prefix: &str) -> Self {
        let _dir = TempDir::new().unwrap();
        let path = format!("{}/notify", _dir.path().display());
        let address = match prefix {
            "@" => SocketAddr::from_abstract_name(&path),
            _ => SocketAddr::from_pathname(&path),
        };
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        Self {
            socket,
            name: format!("{prefix}{path}"),
            _dir,
        }
    }

    fn start(&self, flags: &[&str]) -> Server {
        Server::start_with(Program::Keyloom, flags, &[("NOTIFY_SOCKET", &self.name)])
    }

    /// The lines that come before `wanted`.
    fn until(&self, wanted: &str) -> Vec<String> {
        let (mut before, mut buffer) = (Vec::new(), [0; 256]);
        loop {
            let len = self.socket.recv(&mut buffer).expect(wanted);
            for line in str::from_utf8(&buffer[..len]).unwrap().lines() {
                if line == wanted {
                    return before;
                }
                before.push(line.to_owned());
            }
        }
    }
}

#[test]
fn ready_comes_after_the_load_which_keeps_asking_for_time() {
    let manager = Manager::new("");
    let mut server = manager.start(&["--supervised", "systemd"]);
    manager.until("READY=1");
    server.client().pipeline(&["SET key value", "SAVE"]);
    let whole = fs::read(server.snapshot()).unwrap();
    fs::remove_file(server.snapshot()).unwrap();
    let made = Command::new("mkfifo").arg(server.snapshot()).status();
    assert!(made.unwrap().success());
    server.respawn();
    manager.until("STATUS=Loading the data");
    assert!(manager.until(EXTENSION).is_empty() && manager.until(EXTENSION).is_empty());
    fs::write(server.snapshot(), whole).unwrap();
    manager.until("READY=1");
    assert_eq!(server.client().text("GET key"), "value");
}

#[test]
fn stopping_is_said_only_once_the_last_save_has_succeeded() {
    let manager = Manager::new("@");
    let mut server = manager.start(&["--supervised", "auto", "--save", "3600 1"]);
    manager.until("READY=1");
    let obstacle = server.dir().join("dump.rdb.partial");
    fs::create_dir(&obstacle).unwrap();
    server.client().error("SHUTDOWN");
    let before = manager.until("STATUS=Still serving, as a stop was refused or called off");
    assert!(!before.contains(&"STOPPING=1".into()));
    fs::remove_dir(obstacle).unwrap();
    server.signal(libc::SIGTERM);
    manager.until("STATUS=Preparing to stop");
    assert!(manager.until("STOPPING=1").contains(&EXTENSION.into()));
    assert!(server.snapshot().exists() && server.wait_for_exit().success());
}

#[test]
fn it_is_supervised_only_if_asked_and_given_a_socket() {
    for (setting, has_socket, expected) in [
        ("systemd", true, "systemd"),
        ("auto", true, "systemd"),
        ("no", true, "no"),
        ("systemd", false, "no"),
        ("auto", false, "no"),
    ] {
        let mut manager = Manager::new("");
        if !has_socket {
            manager.name.clear();
        }
        let server = manager.start(&["--supervised", setting]);
        assert_eq!(server.client().info("process_supervised"), expected);
        assert_eq!(server.client().texts("CONFIG GET supervised")[1], setting);
        manager.socket.set_nonblocking(true).unwrap();
        assert_eq!(manager.socket.recv(&mut [0; 256]).is_ok(), expected != "no");
        let is_warned = server.log().contains("NOTIFY_SOCKET is not set");
        assert_eq!(is_warned, setting == "systemd" && !has_socket);
    }
}
