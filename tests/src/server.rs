//! Server processes, each with its own port and directory.

use std::fs::{self, File};
use std::io::Read;
use std::net::{Shutdown, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, process};

use tempfile::TempDir;

use crate::{Client, Frame, PATIENCE, wait_until};

#[derive(Debug, Clone, Copy)]
pub enum Program {
    Keyloom,
    Valkey,
    /// The distribution's, which is 7.0 in Debian 12.
    Redis,
    Redis8,
    Memcached,
}

impl Program {
    pub fn path(self) -> PathBuf {
        let exe = env::current_exe().unwrap();
        let profile = exe.ancestors().nth(2).unwrap();
        let on_path = |name| {
            env::split_paths(&env::var_os("PATH")?)
                .map(|dir| dir.join(name))
                .find(|path| path.exists())
        };
        let (variable, found) = match self {
            Self::Keyloom => ("KEYLOOM_BIN", Some(profile.join("keyloom"))),
            Self::Valkey => (
                "VALKEY_SERVER",
                on_path("valkey-server")
                    .or_else(|| Some(profile.join("../venv/bin/valkey-server"))),
            ),
            Self::Redis => ("REDIS_SERVER", on_path("redis-server")),
            Self::Redis8 => (
                "REDIS8_SERVER",
                Some(profile.join("../venv/bin/redis8-server")),
            ),
            Self::Memcached => ("MEMCACHED", on_path("memcached")),
        };
        let path = env::var_os(variable)
            .map(PathBuf::from)
            .or(found)
            .filter(|path| path.exists());
        path.unwrap_or_else(|| panic!("{self:?} is missing: run scripts/test, or set {variable}"))
    }

    fn command(self, port: u16, flags: &[&str]) -> Command {
        let (bind, own_flags): (_, &[&str]) = match self {
            Self::Keyloom => ("--bind", &["--enable-debug-command", "yes"]),
            Self::Valkey | Self::Redis | Self::Redis8 => {
                ("--bind", &["--enable-debug-command", "yes", "--save", ""])
            }
            // Only root is switched to this user, and root must name one.
            Self::Memcached => ("--listen", &["--user", "nobody"]),
        };
        let mut command = Command::new(self.path());
        // A configuration file must come first.
        let has_file = flags.first().is_some_and(|first| first.ends_with(".conf"));
        let (file, flags) = flags.split_at(has_file.into());
        command.args(file);
        command.args(["--port", &port.to_string()]).args(own_flags);
        if !flags.contains(&bind) {
            command.args([bind, "127.0.0.1"]);
        }
        command.args(flags);
        command
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Setup {
    pub shards: usize,
    pub io: &'static str,
}

impl Setup {
    pub fn start(self, flags: &[&str]) -> Server {
        let shards = self.shards.to_string();
        Server::keyloom(&[&["--shards", &shards, "--io", self.io], flags].concat())
    }
}

/// Runs `body` for 1, 3 and 4 shards on both drivers.
pub fn each_setup(mut body: impl FnMut(Setup)) {
    for shards in [1, 3, 4] {
        for io in ["glommio", "epoll"] {
            println!("{shards} shards on {io}");
            body(Setup { shards, io });
        }
    }
}

/// For heavy tests: runs `body` for one shard, a few and many, and once on each driver at least.
pub fn each_scale(mut body: impl FnMut(Setup)) {
    for (shards, io) in [(1, "glommio"), (4, "epoll"), (16, "epoll")] {
        println!("{shards} shards on {io}");
        body(Setup { shards, io });
    }
}

/// Killed on drop; its log is printed if the test is failing.
pub struct Server {
    pub port: u16,
    child: Child,
    command: Command,
    dir: TempDir,
}

impl Server {
    pub fn keyloom(flags: &[&str]) -> Self {
        Self::start(Program::Keyloom, flags)
    }

    pub fn valkey(flags: &[&str]) -> Self {
        Self::start(Program::Valkey, flags)
    }

    pub fn start(program: Program, flags: &[&str]) -> Self {
        Self::start_with(program, flags, &[])
    }

    pub fn keyloom_on(port: u16, flags: &[&str]) -> Self {
        Self::spawn(Program::Keyloom.command(port, flags), port).expect("the port is free")
    }

    /// Valkey's, which keeps its state in `file`.
    pub fn sentinel(file: &str, flags: &[&str]) -> Self {
        let (mut command, port) = (Command::new(Program::Valkey.path()), free_port());
        command.args([
            file,
            "--sentinel",
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
        ]);
        command.args(flags);
        Self::spawn(command, port).expect("the port is free")
    }

    pub fn start_with(program: Program, flags: &[&str], env: &[(&str, &str)]) -> Self {
        let mut tries = (0..5).filter_map(|_| {
            let port = free_port();
            let mut command = program.command(port, flags);
            command.envs(env.iter().copied());
            Self::spawn(command, port)
        });
        tries.next().expect("a port that is not in use")
    }

    /// `None` if the port is in use.
    fn spawn(mut command: Command, port: u16) -> Option<Self> {
        let dir = TempDir::new().unwrap();
        let log = File::create(dir.path().join("log")).unwrap();
        command
            .current_dir(&dir)
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let child = command.spawn().expect("start the server");
        let mut server = Self {
            port,
            child,
            command,
            dir,
        };
        let is_up = server.comes_up();
        assert!(
            is_up || server.log().contains("in use"),
            "it failed to start"
        );
        is_up.then_some(server)
    }

    /// That the port is open is not enough: the others may not be yet. A server that has seen a
    /// client off has opened them all, and no longer counts that client.
    fn comes_up(&mut self) -> bool {
        let port = self.port;
        let see_off = || {
            let mut stream = TcpStream::connect(("127.0.0.1", port))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.shutdown(Shutdown::Write)?;
            stream.read_to_end(&mut Vec::new())
        };
        let mut exited = false;
        wait_until("the server serves", || {
            let serves = see_off().is_ok();
            exited = self.child.try_wait().unwrap().is_some();
            serves || exited
        });
        !exited
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The most memory that the process has had resident.
    pub fn peak_resident_bytes(&self) -> usize {
        self.status_bytes("VmHWM:")
    }

    /// What is resident of files, which the kernel could drop.
    pub fn resident_code_bytes(&self) -> usize {
        self.status_bytes("RssFile:")
    }

    fn status_bytes(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap();
        kib.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join("log")).unwrap_or_default()).into()
    }

    pub fn signal(&mut self, signal: libc::c_int) {
        assert_eq!(
            self.child.try_wait().unwrap(),
            None,
            "the server has exited"
        );
        // SAFETY: `kill` takes no pointer, and the child is unreaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.pid() as libc::pid_t, signal) }, 0);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    /// Kills the server if it still runs, and starts it with the same port, flags and directory.
    pub fn respawn(&mut self) {
        self.spawn_again();
        assert!(self.comes_up(), "the server failed to restart");
    }

    /// Like [`Self::respawn`], and waits until any snapshot has loaded.
    pub fn restart(&mut self) {
        self.respawn();
        let mut client = self.client();
        let loading = |reply| matches!(reply, Frame::Error(text) if text.starts_with("LOADING"));
        wait_until("the server has loaded", || !loading(client.call("DBSIZE")));
    }

    pub fn restart_from(&mut self, snapshot: &Path) {
        fs::copy(snapshot, self.snapshot()).unwrap();
        self.restart();
    }

    /// Expects the next start to end in failure, and returns what it logged.
    pub fn fail_to_restart(&mut self) -> String {
        let logged = self.log().len();
        self.spawn_again();
        assert_eq!(self.wait_for_exit().code(), Some(1));
        self.log().split_off(logged)
    }

    pub fn snapshot(&self) -> PathBuf {
        self.dir().join("dump.rdb")
    }

    fn spawn_again(&mut self) {
        self.kill();
        self.child = self.command.spawn().expect("restart the server");
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            println!("{:?}\n{}", self.command, self.log());
        }
    }
}

/// The one line with which Keyloom refuses to start. Unless `flags` say otherwise, it would listen
/// only on a Unix socket.
#[track_caller]
pub fn refusal_to_start(flags: &[&str]) -> String {
    let dir = TempDir::new().unwrap();
    let output = Command::new(Program::Keyloom.path())
        .args(["--port", "0", "--unixsocket", "socket", "--io", "epoll"])
        .args(flags)
        .current_dir(&dir)
        .output()
        .unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let outcome = (output.status.code(), message.lines().count());
    assert_eq!(outcome, (Some(1), 1), "{message}");
    message
}

/// Counts through ports below the ephemeral range, so that neither another test nor an outgoing
/// connection takes one between this check and the server's bind. It binds nothing itself, as a child
/// that another test is spawning would hold that listener for a moment, and take a client.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let start = process::id() % 20_000 * 977;
    (0..1000)
        .map(|_| (10_000 + (start + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16)
        .find(|&port| TcpStream::connect(("127.0.0.1", port)).is_err())
        .expect("a free port")
}
