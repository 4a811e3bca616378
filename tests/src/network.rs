//! Hosts on a private network that can be partitioned. It is made of unnamed namespaces, so it needs
//! root, touches none of the machine's interfaces, and is gone with its last process.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::{io, panic, thread};

use tempfile::NamedTempFile;

pub struct Network {
    /// The first has the bridge that the others are plugged into.
    hosts: Vec<Host>,
    _names: NamedTempFile,
}

pub struct Host {
    pub address: String,
    /// It resolves on every host of the network.
    pub name: String,
    network: File,
    mounts: File,
}

impl Network {
    /// A hub, and `count` hosts around it.
    pub fn new(count: usize) -> Self {
        let identities =
            (0..=count).map(|i| (format!("10.0.0.{}", i + 1), format!("host{i}.test")));
        let lines = identities.clone().map(|it| format!("{} {}\n", it.0, it.1));
        let names = NamedTempFile::new().unwrap();
        fs::write(&names, String::from_iter(lines)).unwrap();
        let hosts =
            Vec::from_iter(identities.map(|(address, name)| Host::new(address, name, &names)));

        let hub = &hosts[0];
        hub.ip("link add name eth0 address 02:00:00:00:00:01 type bridge");
        for (index, host) in hosts[1..].iter().enumerate() {
            let namespace = format!("/proc/{}/fd/{}", process::id(), host.network.as_raw_fd());
            hub.ip(&format!(
                "link add name port{index} up master eth0 type veth peer name eth0 netns {namespace}"
            ));
        }
        for host in &hosts {
            host.ip(&format!(
                "address add {}/24 dev eth0\nlink set eth0 up\nlink set lo up",
                host.address
            ));
        }
        Self {
            hosts,
            _names: names,
        }
    }

    pub fn hub(&self) -> &Host {
        &self.hosts[0]
    }

    pub fn host(&self, index: usize) -> &Host {
        &self.hosts[index + 1]
    }

    /// Packets between this host and the others vanish, and no connection is told.
    pub fn isolate(&self, index: usize) {
        self.hub().ip(&format!("link set port{index} nomaster"));
    }

    pub fn reconnect(&self, index: usize) {
        self.hub().ip(&format!("link set port{index} master eth0"));
    }
}

impl Host {
    fn new(address: String, name: String, names: &NamedTempFile) -> Self {
        on_own_thread(|| {
            // SAFETY: it takes no pointer, and changes only this thread.
            check(unsafe { libc::unshare(libc::CLONE_NEWNET | libc::CLONE_NEWNS) });
            succeed(Command::new("mount").args(["--make-rprivate", "/"]));
            let names = names.path().to_str().unwrap();
            succeed(Command::new("mount").args(["--bind", names, "/etc/hosts"]));
            Self {
                address,
                name,
                network: File::open("/proc/thread-self/ns/net").unwrap(),
                mounts: File::open("/proc/thread-self/ns/mnt").unwrap(),
            }
        })
    }

    /// The sockets and processes that `body` makes are on this host, and stay there.
    pub fn run<T: Send>(&self, body: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            // SAFETY: they take no pointer, and change only this thread.
            unsafe {
                check(libc::unshare(libc::CLONE_FS));
                check(libc::setns(self.mounts.as_raw_fd(), libc::CLONE_NEWNS));
                check(libc::setns(self.network.as_raw_fd(), libc::CLONE_NEWNET));
            }
            body()
        })
    }

    fn ip(&self, lines: &str) {
        for line in lines.lines() {
            self.run(|| succeed(Command::new("ip").args(line.split(' '))));
        }
    }
}

fn on_own_thread<T: Send>(body: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(body).join()).unwrap_or_else(|it| panic::resume_unwind(it))
}

fn check(status: libc::c_int) {
    let error = io::Error::last_os_error();
    assert_eq!(status, 0, "network namespaces need root: {error}");
}

fn succeed(command: &mut Command) {
    let output = command.output();
    let has_succeeded = output.as_ref().is_ok_and(|it| it.status.success());
    assert!(has_succeeded, "{command:?}: {output:?}");
}
