//! The configuration file, the environment and the log.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use keyloom_tests::{Client, Frame, Pair, Program, Server, bulk, compare, free_port, texts};

/// Runs the server on a file. Gives the values of `names` and the log, or else the start-up error.
fn start(
    file: &[u8],
    env: &[(&str, &str)],
    flags: &[&str],
    names: &[&str],
) -> Result<(Vec<Frame>, String), String> {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    std::fs::write(dir.path().join("main.conf"), file).unwrap();
    std::fs::write(dir.path().join("other.conf"), "databases 3\n").unwrap();
    std::fs::write(dir.path().join("users.acl"), "user app\n").unwrap();
    std::fs::create_dir(dir.path().join("data")).unwrap();
    let mut child = Command::new(Program::Keyloom.path())
        .args(["main.conf", "--port", &port.to_string(), "--dir", "."])
        .args(flags)
        .envs(env.iter().copied())
        .current_dir(&dir)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = String::new();
    let mut stdout = BufReader::new(child.stdout.take().unwrap());
    while !log.contains("Ready to accept") {
        if stdout.read_line(&mut log).unwrap() == 0 {
            let exit = child.wait_with_output().unwrap();
            assert!(!exit.status.success());
            return Err(String::from_utf8(exit.stderr).unwrap());
        }
    }
    let requests: Vec<_> = names
        .iter()
        .map(|name| format!("CONFIG GET {name}"))
        .collect();
    let replies = std::panic::catch_unwind(|| Client::connect(port).pipeline(&requests));
    child.kill().unwrap();
    child.wait().unwrap();
    let value = |reply| match reply {
        Frame::Array(mut pair) => pair.remove(1),
        other => panic!("{other:?}"),
    };
    Ok((replies.unwrap().into_iter().map(value).collect(), log))
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let file = b"maxmemory 1mb\ntimeout 1000\nslowlog-max-len 1\ninclude other.conf\n";
    let env = [
        ("KEYLOOM_TIMEOUT", "2000"),
        ("KEYLOOM_SLOWLOG_MAX_LEN", "2"),
    ];
    let names = ["maxmemory", "timeout", "slowlog-max-len", "databases"];
    let (values, _) = start(file, &env, &["--slowlog-max-len", "3"], &names).unwrap();
    assert_eq!(values, ["1048576", "2000", "3", "3"].map(bulk));
}

#[test]
fn repeated_flags_add_up_as_in_valkey() {
    let flags = "--save 1 1 --save '' --save 900 1 --save 60 5 --timeout 100 --timeout 200 \
        --client-output-buffer-limit normal 1gb 2gb 3 --client-output-buffer-limit pubsub 4 5 6";
    let flags: Vec<_> = flags
        .split(' ')
        .map(|word| word.trim_matches('\''))
        .collect();
    let (keyloom, valkey) = (Server::keyloom(&flags), Server::valkey(&flags));
    Pair::new(keyloom.client(), valkey.client())
        .script("CONFIG GET save\nCONFIG GET timeout\nCONFIG GET client-output-buffer-limit");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text =
        "save 1 1\nsave \"\"\n# café\n\nsave 900 1\n\tsave\t60  5 \nmaxmemory-policy allkeys-lfu";
    let utf16 = "\u{feff}".encode_utf16().chain(text.encode_utf16());
    for file in [
        text.into(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
        text.to_uppercase().into_bytes(),
        text.chars().map(|letter| letter as u8).collect(),
        utf16.flat_map(u16::to_le_bytes).collect(),
    ] {
        let (values, _) = start(&file, &[], &[], &["save", "maxmemory-policy"]).unwrap();
        assert_eq!(values, ["900 1 60 5", "allkeys-lfu"].map(bulk));
    }
}

#[test]
fn debians_redis_conf_starts_with_a_warning() {
    let file = std::fs::read("/etc/redis/redis.conf").or_else(|_| {
        let as_root = Command::new("sudo")
            .args(["cat", "/etc/redis/redis.conf"])
            .output();
        as_root.map(|output| output.stdout)
    });
    let (_, log) = start(&file.unwrap(), &[], &[], &[]).unwrap();
    let warning = log.lines().find(|line| line.contains("no effect")).unwrap();
    assert!(
        warning.contains(" daemonize,") && !warning.contains(" databases"),
        "{warning}"
    );
}

#[test]
fn a_bad_line_stops_the_start_and_is_named() {
    for (line, reason) in [
        ("appendfilename a/b", "just a filename"),
        ("replicaof 127.0.0.1 65536", "Invalid primary port"),
        ("maxmemroy 1gb", "did you mean maxmemory?"),
        ("maxmemory lots", "memory value"),
        ("requirepass", "needs a value"),
        ("requirepass \"open", "not closed"),
        ("requirepass secret # mine", "a line of its own"),
        ("requirepass two words", "one value"),
        ("user app on +nope", "rule 2, '+nope'"),
        ("tls-ciphers HIGH", "no choice of ciphers"),
        ("include main.conf", "nested too deeply"),
        ("include absent.conf", "cannot read absent.conf"),
    ] {
        let error = start(format!("# first\n{line}\n").as_bytes(), &[], &[], &[]).unwrap_err();
        assert!(
            error.contains("main.conf, line 2") && error.contains(reason),
            "{error}"
        );
        assert_eq!(error.lines().count(), 1);
    }
}

#[test]
fn service_variables_are_skipped_and_a_misspelt_one_is_reported() {
    let env = [
        ("KEYLOOM_PORT", "tcp://127.0.0.1:6379"),
        ("KEYLOOM_PORT_6379_TCP_ADDR", "127.0.0.1"),
        ("KEYLOOM_SERVICE_PORT", "6379"),
        ("KEYLOOM_MAXMEMROY", "1gb"),
    ];
    let (_, log) = start(b"", &env, &[], &[]).unwrap();
    assert!(
        log.contains("KEYLOOM_MAXMEMROY") && !log.contains("PORT"),
        "{log}"
    );
    let error = start(b"", &[("KEYLOOM_SHARDS", "many")], &[], &[]).unwrap_err();
    assert!(error.contains("KEYLOOM_SHARDS"), "{error}");
}

#[test]
fn the_log_can_be_json_and_its_level_can_change() {
    let mut server = Server::keyloom(&["--log-format", "json", "--loglevel", "nothing"]);
    let mut client = server.client();
    client.ok("SET key value");
    assert_eq!(server.log(), "");
    client.ok("CONFIG SET loglevel notice");
    server.signal(libc::SIGTERM);
    server.wait_for_exit();
    let log = server.log();
    assert!(
        log.lines()
            .all(|line| line.starts_with('{') && line.ends_with('}')),
        "{log}"
    );
    assert!(
        log.contains(r#""level":"INFO","message":"Stopping""#),
        "{log}"
    );
}

#[test]
fn maxmemory_clients_is_read_and_shown_as_in_valkey() {
    let (keyloom, valkey) = (Server::keyloom(&[]), Server::valkey(&[]));
    let mut pair = Pair::new(keyloom.client(), valkey.client());
    pair.call("CONFIG GET maxmemory-clients");
    let values = "10% 100% 101% 0% 1% -1% +1% 01% 1.5% % 10%% 1mb% 99999999999999999999% 5MB 0 \
        3g '' 007 kb 1 -1 +1 1.5gb 1tb lots '1 mb' 9223372036854775807 99999999999999999999";
    for value in keyloom_tests::words(values) {
        let value = String::from_utf8(value).unwrap();
        pair.call(&format!("CONFIG SET maxmemory-clients '{value}'"));
        pair.call("CONFIG GET maxmemory-clients");
    }
}

#[test]
fn every_setting_that_valkey_or_redis_shows_is_accepted_at_its_default() {
    for program in [Program::Valkey, Program::Redis] {
        let reference = Server::start(program, &["--databases", "5"]);
        let shown = texts(&reference.client().call("CONFIG GET *"));
        let lines = shown
            .chunks(2)
            .map(|pair| format!("{} {:?}\n", pair[0], pair[1]));
        let file = String::from_iter(lines);
        let (values, _) = start(file.as_bytes(), &[], &[], &["databases"]).unwrap();
        assert_eq!(values, [bulk("5")]);
    }
}

#[test]
fn a_file_that_names_the_snapshot_saves_as_redis_does_unless_told_otherwise() {
    let (named, redis) = ("dbfilename dump.rdb\n", "3600 1 300 100 60 10000");
    for (file, env, flags, expected) in [
        (named, &[][..], &[][..], redis),
        ("", &[], &["--dbfilename", "dump.rdb"], ""),
        ("", &[("KEYLOOM_DBFILENAME", "dump.rdb")], &[], ""),
        ("save \"\"\ndbfilename dump.rdb", &[], &[], ""),
        ("save\ndbfilename dump.rdb", &[], &[], ""),
        ("dbfilename dump.rdb\nsave 900 1", &[], &[], "900 1"),
        (named, &[("KEYLOOM_SAVE", "")], &[], ""),
        (named, &[], &["--save"], ""),
    ] {
        let (values, log) = start(file.as_bytes(), env, flags, &["save"]).unwrap();
        assert_eq!(values, [bulk(expected)], "{file} {env:?} {flags:?}");
        assert_eq!(log.contains(redis), expected == redis, "{log}");
    }
}

#[test]
fn an_images_default_yields_to_every_other_source() {
    let image = ("KEYLOOM_DEFAULT_BIND", "127.0.0.1 -127.0.0.2");
    for (file, env, flags, expected) in [
        ("", &[image][..], &[][..], image.1),
        ("bind 127.0.0.1", &[image], &[], "127.0.0.1"),
        (
            "",
            &[image, ("KEYLOOM_BIND", "127.0.0.1")],
            &[],
            "127.0.0.1",
        ),
        ("", &[image], &["--bind", "127.0.0.1"], "127.0.0.1"),
    ] {
        let (values, log) = start(file.as_bytes(), env, flags, &["bind"]).unwrap();
        assert_eq!(values, [bulk(expected)]);
        assert!(!log.contains("names no setting"), "{log}");
    }
    let dockerfile = include_str!("../../deploy/Dockerfile");
    assert!(dockerfile.contains(image.0) && !dockerfile.contains("KEYLOOM_BIND"));
}

#[test]
fn a_file_that_is_not_under_dir_is_found_where_the_server_started() {
    let file = b"dir data\ninclude other.conf\naclfile users.acl";
    let (values, log) = start(file, &[], &["--dir", "data"], &["databases"]).unwrap();
    assert_eq!(values, [bulk("3")]);
    assert!(log.contains("users.acl is not in `dir`"), "{log}");
}

#[test]
fn every_setting_of_valkey_and_redis_has_a_value() {
    let names = |server: Server| {
        Vec::from_iter(server.client().texts("CONFIG GET *").into_iter().step_by(2))
    };
    let ours = names(Server::keyloom(&[]));
    let mut theirs = [Program::Valkey, Program::Redis8]
        .map(|program| names(Server::start(program, &[])))
        .concat();
    theirs.retain(|name| !ours.contains(name));
    assert!(theirs.is_empty(), "{theirs:?}");
}

#[test]
fn a_setting_without_effect_checks_its_type() {
    compare(
        "CONFIG GET appendfsync cluster-enabled ; CONFIG SET hz banana ; CONFIG SET hz -1
         CONFIG SET hz 20 ; CONFIG GET hz ; CONFIG SET appendfsync sometimes
         CONFIG SET appendfsync ALWAYS ; CONFIG GET appendfsync ; CONFIG SET activerehashing 1
         CONFIG SET repl-backlog-size 2mb ; CONFIG GET repl-backlog-size
         CONFIG SET repl-backlog-size lots ; CONFIG SET hz 30 maxmemory-samples 0 ; CONFIG GET hz",
    );
}

#[test]
fn both_spellings_of_a_setting_without_effect_have_one_value() {
    compare(
        "CONFIG SET slave-priority 7
        CONFIG GET replica-priority
        CONFIG SET min-replicas-max-lag 3
        CONFIG GET min-slaves-max-lag
        CONFIG SET masteruser app
        CONFIG GET primaryuser",
    );
}
