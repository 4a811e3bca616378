//! `keyloom --health-check`.

use std::fs;
use std::process::Command;

use keyloom_tests::certificates::Certificates;
use keyloom_tests::{Program, Server, free_port, ok, wait_until};

/// The line with which the check fails, if it does.
fn trouble(flags: &[&str], env: &[(&str, &str)]) -> Option<String> {
    let output = Command::new(Program::Keyloom.path())
        .arg("--health-check")
        .args(flags)
        .envs(env.iter().copied())
        .output()
        .unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let lines = message.lines().count() as i32;
    assert!(
        lines <= 1 && output.status.code() == Some(lines),
        "{message}"
    );
    (lines == 1).then_some(message)
}

fn trouble_at(port: u16) -> Option<String> {
    trouble(&["--port", &port.to_string()], &[])
}

#[test]
fn a_server_is_found_by_any_of_its_sockets_and_needs_no_login() {
    let files = Certificates::make();
    let flags = ["--requirepass=secret", "--unixsocket=socket"];
    let (mut server, tls_port) = files.server(&flags);
    let mut only_client = server.client();
    only_client.ok("AUTH secret");
    only_client.ok("CONFIG SET maxclients 1");
    let (file, dir) = (server.dir().join("check.conf"), server.dir().display());
    fs::write(&file, format!("port 0\ndir {dir}\nunixsocket socket\n")).unwrap();
    let (port, tls_port) = (server.port, tls_port.to_string());
    let troubles = || {
        [
            trouble_at(port),
            trouble(&["--port", "0"], &[("KEYLOOM_TLS_PORT", &tls_port)]),
            trouble(&[file.to_str().unwrap()], &[]),
        ]
    };
    assert_eq!(troubles(), [None, None, None]);
    assert!(trouble_at(free_port()).is_some());
    server.kill();
    for trouble in troubles() {
        assert!(trouble.unwrap().contains("no Keyloom server listens on"));
    }
}

#[test]
fn without_arguments_it_finds_the_one_server_that_has_its_variables() {
    // The flags override this port, and no other test's server has it.
    let overridden = free_port().to_string();
    let env = [("KEYLOOM_PORT", &*overridden)];
    let mut first = Server::start_with(Program::Keyloom, &[], &env);
    assert_eq!(first.client().text("PING"), "PONG");
    assert_eq!(trouble(&[], &env), None);
    let mut second = Server::start_with(Program::Keyloom, &[], &env);
    assert_eq!(second.client().text("PING"), "PONG");
    assert!(trouble(&[], &env).unwrap().contains(&overridden));
    first.kill();
    second.kill();
    assert!(trouble(&[], &env).is_some());
}

#[test]
fn a_loading_server_is_alive() {
    let mut server = Server::keyloom(&[]);
    let made = Command::new("mkfifo").arg(server.snapshot()).status();
    assert!(made.unwrap().success());
    server.respawn();
    assert!(server.client().error("DBSIZE").starts_with("LOADING"));
    assert_eq!(trouble_at(server.port), None);
}

#[test]
fn a_stalled_or_frozen_server_is_not() {
    let mut server = Server::keyloom(&["--stall-timeout=300", "--busy-reply-threshold=10"]);
    let (port, mut looper) = (server.port, server.client());
    looper.send(r#"EVAL "while true do redis.call('get', 'key' .. 1) end" 0"#);
    wait_until("the check fails", || {
        trouble_at(port).is_some_and(|it| it.contains("makes no progress"))
    });
    wait_until("the script is killed", || {
        server.client().call("SCRIPT KILL") == ok()
    });
    wait_until("the check passes", || trouble_at(port).is_none());
    server.signal(libc::SIGSTOP);
    wait_until("the check times out", || {
        trouble_at(port).is_some_and(|it| it.contains("no answer within"))
    });
}
