//! Runs the built binary and reads its results.

use std::process::{Child, Command, Stdio};

use keyloom_tests::Server;
use serde_json::Value;

pub struct Outcome {
    pub status: Option<i32>,
    pub json: Value,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn number(&self, pointer: &str) -> f64 {
        let number = self.json.pointer(pointer).and_then(Value::as_f64);
        number.unwrap_or_else(|| panic!("no {pointer}: {}", self.stderr))
    }

    #[track_caller]
    pub fn expect(self, status: i32, message: &str) -> Self {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        assert!(self.stderr.contains(message), "{}", self.stderr);
        self
    }
}

pub fn start(flags: &str) -> Child {
    let patience: &[&str] = if flags.contains("--timeout") {
        &[]
    } else {
        &["--timeout", "60s"]
    };
    Command::new(env!("CARGO_BIN_EXE_keyloom-loadgen"))
        .args(shlex::split(flags).unwrap())
        .args(["--json", "-"])
        .args(patience)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

pub fn finish(child: Child) -> Outcome {
    let output = child.wait_with_output().unwrap();
    let json = match &output.stdout[..] {
        [] => Value::Null,
        text => serde_json::from_slice(text).unwrap(),
    };
    Outcome {
        status: output.status.code(),
        json,
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

pub fn run(port: u16, flags: &str) -> Outcome {
    finish(start(&format!("-p {port} {flags}")))
}

pub fn calls(server: &Server, command: &str) -> f64 {
    let stats = server.client().text("INFO commandstats");
    let line = stats.split_once(&format!("cmdstat_{}:calls=", command.to_lowercase()));
    line.map_or(0.0, |(_, rest)| {
        rest.split(',').next().unwrap().parse().unwrap()
    })
}
