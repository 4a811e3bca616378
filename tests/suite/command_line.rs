//! Flags, and the files that they lead to, held against Valkey's reading of the same arguments.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use keyloom_tests::{Pair, Program, Server, assert_error, refusal_to_start, wait_until, words};
use tempfile::TempDir;

/// Splits a line as a shell would.
fn with_flags<T>(line: &str, body: impl FnOnce(&[&str]) -> T) -> T {
    let words = words(line);
    body(&Vec::from_iter(
        words.iter().map(|word| str::from_utf8(word).unwrap()),
    ))
}

fn compare(line: &str, script: &str) {
    println!("{line}");
    let (keyloom, valkey) = with_flags(line, |flags| {
        (Server::keyloom(flags), Server::valkey(flags))
    });
    Pair::new(keyloom.client(), valkey.client()).script(script);
}

fn directory(files: &[(&str, &str)]) -> TempDir {
    let dir = TempDir::new().unwrap();
    for (name, text) in files {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    dir
}

#[test]
fn arguments_are_read_as_in_valkey() {
    let memory = "CONFIG GET maxmemory\nCONFIG GET save\nCONFIG GET timeout";
    for (line, script) in [
        ("'--maxmemory 256mb' '--timeout ' 500", memory),
        ("--MaxMemory 1mb --save 5 5 --save --timeout 500", memory),
        ("'--save 900 1' 60 5 --save '30 7'", memory),
        ("--save 5 5 --save", memory),
        ("--bind 127.0.0.1 -::1 --timeout 500", "CONFIG GET bind"),
        ("--bind LocalHost", "PING"),
        ("--requirepass -Xy7 --timeout 500", "PING\nAUTH -Xy7\nPING"),
        (
            "--requirepass --Xy7 --timeout 500",
            "PING\nAUTH --Xy7\nPING",
        ),
        ("--requirepass -h", "PING\nAUTH -h\nPING"),
        ("--requirepass ' a  \"b'", "PING\nAUTH ' a  \"b'\nPING"),
        ("'--requirepass \"a=b c\"'", "PING\nAUTH 'a=b c'\nPING"),
        ("--requirepass ''", "PING"),
        (
            "--slowlog-log-slower-than -1",
            "CONFIG GET commandlog-execution-slower-than",
        ),
        (
            "--commandlog-slow-execution-max-len 7",
            "CONFIG GET slowlog-max-len",
        ),
        (
            "--user app on '>two words' ~* +@all -@dangerous -get --user b '(+get ~a)'",
            "ACL LIST\nAUTH app 'two words'\nKEYS *",
        ),
        (
            "--rename-command LOLWUT '' --rename-command TIME ''",
            "TIME\nLOLWUT",
        ),
    ] {
        compare(line, script);
    }
}

#[test]
fn a_missing_or_stray_value_stops_the_start() {
    for (line, reason) in [
        (
            "--requirepass --maxmemory 64mb",
            "--requirepass: it needs a value",
        ),
        ("--requirepass --maxmemory=64mb", "needs a value"),
        ("--requirepass '--maxmemory 64mb'", "needs a value"),
        ("--requirepass --maxmemroy 64mb", "needs a value"),
        ("--requirepass --save", "needs a value"),
        ("--requirepass", "needs a value"),
        ("--enable-debug-command", "needs a value"),
        ("--protected-mode --shards 1", "needs a value"),
        ("--dbfilename", "needs a value"),
        ("--logfile --shards 1", "needs a value"),
        ("--bind", "needs a value"),
        ("--user", "needs a value"),
        ("--include", "needs a value"),
        ("--rename-command keys --shards 1", "needs a new name"),
        ("--requirepass hunter2 hunter2", "takes one value"),
        ("--requirepass=a -hunter2", "belongs to no flag"),
        ("'--requirepass \"hunter2'", "not closed"),
        ("--save --maxmemroy 1", "did you mean maxmemory?"),
        ("--sentinel", "no Sentinel"),
        ("--include absent.conf", "cannot read absent.conf"),
    ] {
        let refusal = with_flags(line, refusal_to_start);
        assert!(
            refusal.contains(reason) && !refusal.contains("hunter2"),
            "{line}: {refusal}"
        );
    }
}

#[test]
fn a_value_may_follow_an_equals_sign_and_the_file_may_follow_that() {
    let dir = directory(&[("a.conf", "timeout 500\nsave 1 1")]);
    let line = format!(
        "--requirepass=--port=1 --save= '--user=app on \">a b\" +ping' {}/a.conf",
        dir.path().display()
    );
    let server = with_flags(&line, Server::keyloom);
    let mut client = server.client();
    client.ok("AUTH --port=1");
    assert_eq!(
        client.texts("CONFIG GET timeout save"),
        ["timeout", "500", "save", ""]
    );
    client.ok("AUTH app 'a b'");
}

#[test]
fn help_and_version_are_printed() {
    for (line, start, part) in [
        ("--help", "A Redis-protocol", "--maxmemory <VALUE>"),
        ("--port 1 -h", "A Redis-protocol", "--include <FILE>"),
        ("--version", "keyloom ", env!("CARGO_PKG_VERSION")),
        ("-V", "keyloom ", env!("CARGO_PKG_VERSION")),
        ("-v", "keyloom ", env!("CARGO_PKG_VERSION")),
    ] {
        let mut command = Command::new(Program::Keyloom.path());
        let output = command.args(line.split(' ')).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(
            output.status.success() && text.starts_with(start) && text.contains(part),
            "{text}"
        );
    }
}

#[test]
fn a_dash_reads_standard_input_and_an_empty_bind_leaves_the_unix_socket() {
    let dir = directory(&[]);
    let mut child = Command::new(Program::Keyloom.path())
        .args(["-", "--bind", "", "--io", "epoll"])
        .current_dir(&dir)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(b"unixsocket socket\n")
        .unwrap();
    let path = dir.path().join("socket");
    wait_until("it listens or exits", || {
        path.exists() || child.try_wait().unwrap().is_some()
    });
    let listened = path.exists();
    _ = child.kill();
    child.wait().unwrap();
    assert!(listened);
}

#[test]
fn includes_and_relative_paths_are_found_as_in_valkey() {
    let dir = directory(&[
        (
            "main.conf",
            "maxmemory 1mb\ntimeout 100\ninclude conf.d/*.conf\ninclude none/*",
        ),
        ("conf.d/1.conf", "databases 3\nslowlog-max-len 1\n"),
        ("conf.d/2.conf", "databases 4"),
        ("conf.d/.hidden.conf", "nonsense"),
        (
            "users.conf",
            "user app on \">two words\" '>it is' \"~a*\" \"(+get ~b)\"",
        ),
        ("data/users.acl", "user app on nopass +ping"),
    ]);
    let path = dir.path().display();
    compare(
        &format!("--dir {path} --timeout 200 --include main.conf --maxmemory 2mb"),
        "CONFIG GET timeout\nCONFIG GET maxmemory\nCONFIG GET databases\nCONFIG GET slowlog-max-len",
    );
    compare(
        &format!("--include {path}/users.conf"),
        "ACL LIST\nAUTH app two\nAUTH app 'two words'\nAUTH app 'it is'",
    );
    compare(
        &format!("--aclfile users.acl --dir {path} --dir data"),
        "ACL LOAD\nACL LIST\nCONFIG GET aclfile\nCONFIG GET dir",
    );
}

#[test]
fn files_are_read_and_made_under_dir() {
    let dir = directory(&[("password", "sesame"), ("users.acl", "")]);
    let line = "--requirepass-file password --aclfile users.acl --unixsocket socket --dir";
    let server = with_flags(&format!("{line} {}", dir.path().display()), Server::keyloom);
    let mut client = server.client();
    assert_error(client.call("PING"), "NOAUTH");
    client.ok("AUTH sesame");
    client.ok("ACL SAVE");
    let saved = fs::read_to_string(dir.path().join("users.acl")).unwrap();
    assert!(saved.starts_with("user default") && dir.path().join("socket").exists());
}
