//! The programs of `tests/clients`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn client_program(file: &str, limit_seconds: u32) -> Command {
    let interpreter: PathBuf = match file.rsplit('.').next() {
        Some("py") => {
            let exe = env::current_exe().unwrap();
            exe.ancestors().nth(3).unwrap().join("venv/bin/python")
        }
        Some("rb") => "ruby".into(),
        _ => "node".into(),
    };
    // `timeout` signals its whole process group, so a stuck scenario leaves no worker behind.
    let mut command = Command::new("timeout");
    command
        .args(["--signal=KILL", &limit_seconds.to_string()])
        .arg(interpreter)
        .arg(file)
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("clients"));
    command
}
