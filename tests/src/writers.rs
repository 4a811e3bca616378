//! redis-py and ioredis, writing to whichever primary a group's Sentinels name, and the checker of
//! what they record. `tests/clients/check_history.py` describes the format.

use std::fs;
use std::io::Write;
use std::process::{Child, Stdio};

use tempfile::NamedTempFile;

use crate::network::Host;
use crate::sentinels::{Group, PASSWORD, wait_for};
use crate::{client_program, wait_until};

/// The clients write to `list:0` and up. So many are spread over any few shards.
pub const LISTS: usize = 8;

/// Each ends when its standard input closes, so none outlives this.
pub struct Writers(Vec<Writer>);

struct Writer {
    name: String,
    child: Child,
    history: NamedTempFile,
}

impl Writers {
    /// They give up a connection that has been silent for `timeout_ms`.
    pub fn start(group: &Group, host: &Host, timeout_ms: u32) -> Self {
        let (hub, ports) = (
            group.network.hub(),
            group.sentinels.iter().map(|it| it.port),
        );
        let start = |file| {
            let (name, history) = (
                format!("{file}@{}", host.name),
                NamedTempFile::new().unwrap(),
            );
            let mut command = client_program(file, 900);
            command
                .args([&name, group.user(), PASSWORD])
                .args([&LISTS.to_string(), &timeout_ms.to_string(), &hub.address])
                .args(ports.clone().map(|port| port.to_string()))
                .stdin(Stdio::piped())
                .stdout(history.reopen().unwrap());
            let child = host.run(|| command.spawn()).unwrap();
            Writer {
                name,
                child,
                history,
            }
        };
        Self(
            ["redis_py_sentinel.py", "ioredis-sentinel.mjs"]
                .map(start)
                .into(),
        )
    }

    /// Waits until each has begun and finished `count` writes that WAIT found on just so many replicas.
    pub fn await_writes(&mut self, count: usize, replicas: usize) {
        let marks = Vec::from_iter(self.0.iter().map(|it| it.history().lines().count() + 1));
        let ending = format!(" {replicas}");
        for (writer, mark) in self.0.iter_mut().zip(marks) {
            let what = format!("{} has written to {replicas} replicas", writer.name);
            wait_for(&what, || {
                assert_eq!(writer.child.try_wait().unwrap(), None, "{}", writer.name);
                let history = writer.history();
                let lines = history.split_inclusive('\n').skip(mark);
                let whole = lines.filter_map(|line| line.strip_suffix('\n'));
                (whole.filter(|line| line.ends_with(&ending)).count() >= count).then_some(())
            });
        }
    }

    /// Returns their histories.
    pub fn stop(mut self) -> String {
        self.0.iter_mut().for_each(|it| it.child.stdin = None);
        let finish = |mut writer: Writer| {
            wait_until("a client ends", || {
                writer.child.try_wait().unwrap().is_some()
            });
            assert!(writer.child.wait().unwrap().success(), "{}", writer.name);
            writer.history()
        };
        self.0.into_iter().map(finish).collect()
    }
}

impl Writer {
    fn history(&self) -> String {
        fs::read_to_string(&self.history).unwrap()
    }
}

/// The checker's summary, or the faults that it found.
pub fn check_history(history: &str) -> Result<String, String> {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(history.as_bytes()).unwrap();
    let mut checker = client_program("check_history.py", 120);
    let output = checker.arg(file.path()).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    match output.status.success() {
        true => Ok(printed),
        false => Err(printed),
    }
}
