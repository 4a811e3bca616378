use std::fs;

use keyloom_tests::{
    Client, Frame, Pair, Program, Server, Setup, assert_error, bulk, each_pair, refusal_to_start,
    show,
};
use tempfile::TempDir;

const SETUP: Setup = Setup {
    shards: 4,
    io: "epoll",
};

fn with_valkey(flags: &[&str], body: impl FnOnce(&dyn Fn() -> Pair)) {
    let (keyloom, valkey) = (SETUP.start(flags), Server::valkey(flags));
    body(&|| Pair::new(keyloom.client(), valkey.client()));
}

fn log_in(server: &Server, credentials: &str) -> Client {
    let mut client = server.client();
    client.ok(&format!("AUTH {credentials}"));
    client
}

#[test]
fn a_password_is_needed_as_in_valkey() {
    with_valkey(&["--requirepass", "sesame"], |connect| {
        connect().script(
            "GET a\nGET\nNOPE\nAUTH\nMULTI\nEXEC\nHELLO 3\nHELLO 3 AUTH default no\nHELLO 3 AUTH default
            AUTH no\nAUTH nobody sesame\nAUTH a b c\nAUTH sesame\nSET a 1\nAUTH no\nGET a
            RESET\nGET a\nAUTH default sesame\nCONFIG GET requirepass",
        );
        let mut client = connect().keyloom;
        assert!(matches!(
            client.call("HELLO 3 AUTH default sesame"),
            Frame::Map(_)
        ));
        assert_eq!(client.call("GET a"), bulk("1"));
        let large = format!("SET b {}", "x".repeat(300_000));
        connect().pipeline(&["AUTH sesame", &large, "STRLEN b"]);
    });
}

#[test]
fn a_new_password_spares_open_connections() {
    with_valkey(&[], |connect| {
        let mut early = connect();
        early.script("AUTH x\nAUTH default x\nCONFIG SET requirepass sesame\nPING");
        let mut late = connect();
        late.call("PING");
        early.call("CONFIG SET requirepass ''");
        late.call("PING");
    });
}

#[test]
fn rules_are_read_and_described_as_in_valkey() {
    each_pair(|pair| {
        for rules in [
            "",
            "on >p >q <q ~a* %R~b %W~c %RW~d %W~b &x +get -set +@hash +config|get +select|0",
            "(+set ~z) '(%R~y &c +get)' +config -get",
            "foo",
            "<x",
            "#12",
            "+nope",
            "+@nope",
            "+config|nope",
            "-select|1",
            "+config|get|x",
            "-restore-asking -config|rewrite +LOLWUT +commandlog|get +cluster -cluster|reset",
            "+config -commandlog +lolwut|5 +debug|object +cluster|reset",
            "-lolwut|5",
            "+cluster|nope",
            "+commandlog|nope",
            "+config|rewrite|x",
            "~* ~b",
            "&* &b",
            "(+get",
            "%~x",
            "%X~x",
            "(on)",
            "'~a b'",
            "clearselectors allkeys allchannels allcommands -@admin nopass",
            "resetkeys resetchannels resetpass off",
            "reset",
        ] {
            pair.script(&format!("ACL SETUSER a {rules}\nACL LIST"));
        }
        pair.script(
            "ACL SETUSER 'a b'\nACL USERS\nACL WHOAMI\nACL GETUSER b\nACL CAT\nACL CAT x\nACL CAT a b
            ACL GENPASS 0\nACL GENPASS 4097\nACL DRYRUN b get k\nACL DRYRUN a nope\nACL DRYRUN a get
            ACL DELUSER a default\nACL DELUSER a b\nACL USERS",
        );
        assert_eq!(pair.keyloom.text("ACL GENPASS 9").len(), 3);
        assert_ne!(
            pair.keyloom.text("ACL GENPASS"),
            pair.keyloom.text("ACL GENPASS")
        );
    });
}

/// Every command that Keyloom has, with `arity` words or a few more.
fn sample_requests(client: &mut Client) -> Vec<String> {
    let Frame::Array(names) = client.call("COMMAND LIST") else {
        panic!("COMMAND LIST failed");
    };
    let mut requests = Vec::new();
    for name in names.iter().map(show) {
        let name = name.trim_matches('"');
        let Frame::Array(rows) = client.call(&format!("COMMAND INFO {name}")) else {
            panic!("COMMAND INFO failed");
        };
        let Frame::Array(row) = &rows[0] else {
            panic!("{name} has no description")
        };
        let Frame::Integer(arity) = row[1] else {
            panic!("{name} has no arity")
        };
        if show(&client.call(&format!("COMMAND DOCS {name}"))).contains("Not supported") {
            continue;
        }
        let missing = arity.unsigned_abs() as usize - name.split('|').count();
        // Valkey's DEBUG has no subcommands in its table, and it finds no key in `PFMERGE 1`.
        // It lacks XDELEX and XACKDEL.
        if !name.starts_with("debug") && !["pfmerge", "xdelex", "xackdel"].contains(&name) {
            requests.push(name.replace('|', " ") + &" 1".repeat(missing));
        }
    }
    requests
}

#[test]
fn every_command_needs_the_categories_and_rights_that_it_does_in_valkey() {
    let (keyloom, valkey) = (SETUP.start(&[]), Server::valkey(&[]));
    let mut clients = [keyloom.client(), valkey.client()];
    let mut requests = sample_requests(&mut clients[0]);
    requests.extend(
        [
            "SET 1 v GET",
            "BITFIELD 1 GET u1 0",
            "BITFIELD 1 SET u1 0 1",
            "SORT 1 STORE 2",
            "SORT 2 STORE 1",
            "COPY 1 2",
            "COPY 2 1 DB 1",
            "RENAME 1 2",
            "RENAME 2 1",
            "ZUNIONSTORE 1 1 2",
            "ZUNIONSTORE 2 1 1",
            "PFMERGE 1 2",
            "BITOP NOT 1 2",
            "GEORADIUS 1 0 0 1 m STORE 2",
            "GEORADIUS 2 0 0 1 m STORE 1",
            "XREAD STREAMS 1 0",
            "XREADGROUP GROUP g c STREAMS 1 0",
            "EVAL s 1 1",
            "EVAL_RO s 1 1",
            "MSET 1 v 2 v",
            "MIGRATE h 1 '' 0 0 KEYS 1 2",
        ]
        .map(String::from),
    );
    let Frame::Array(categories) = clients[0].call("ACL CAT") else {
        panic!("ACL CAT failed")
    };
    let by_category = categories
        .iter()
        .map(|name| format!("~* &* +@{}", show(name).trim_matches('"')));
    let by_pattern = [
        "",
        "%R~1",
        "%W~1",
        "~1 &1",
        "%R~1 %W~2",
        "%W~1 %R~2",
        "~1 %W~2",
    ];
    let mut differences = Vec::new();
    for rules in by_category.chain(by_pattern.map(|patterns| format!("+@all {patterns}"))) {
        let mut lines = vec![format!("ACL SETUSER u reset {rules}")];
        lines.extend(
            requests
                .iter()
                .map(|request| format!("ACL DRYRUN u {request}")),
        );
        let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(&lines));
        for ((line, ours), theirs) in lines.iter().zip(ours).zip(theirs) {
            if ours != theirs && !matches!(theirs, Frame::Error(_)) {
                differences.push(format!(
                    "{rules}: {line}: {} / {}",
                    show(&ours),
                    show(&theirs)
                ));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn a_restricted_user_is_refused_as_in_valkey() {
    each_pair(|pair| {
        pair.script(
            r#"SET secret 1
            ACL SETUSER u on >p ~a* %R~r* &news.* +@all -@dangerous +sort -select +select|0 (~z +get)
            AUTH u p
            ACL WHOAMI
            MSET a1 1 a2 2
            MGET a1 secret
            SET r 1
            GET r
            GET z
            SET z 1
            KEYS *
            SELECT 1
            SELECT 0
            PUBLISH news.x 1
            PUBLISH other 1
            PSUBSCRIBE news.a*
            SORT a BY secret*
            SORT a GET secret*
            SORT a BY nosort
            MULTI
            GET secret
            EXEC
            EVAL "return redis.pcall('get', 'sec' .. 'ret')" 0
            EVAL "return redis.pcall('keys', '*')" 0
            EVAL "return redis.call('get', 'a1')" 0
            EVAL "return {redis.acl_check_cmd('get', 'a'), redis.acl_check_cmd('get', 'b')}" 0
            EVAL "return 1" 1 secret"#,
        )
    });
}

#[test]
fn changes_reach_open_connections_and_queued_commands() {
    with_valkey(&[], |connect| {
        let (mut admin, mut user) = (connect(), connect());
        admin.call("ACL SETUSER u on >p ~* &* +@all");
        user.script("AUTH u p\nMULTI\nSET a 1\nINCR b\nSET c 1");
        admin.call("ACL SETUSER u -incr resetkeys ~a ~b");
        user.script("EXEC\nINCR a\nMULTI\nACL SETUSER u -get\nGET a\nEXEC\nGET a");
        user.call("ACL DELUSER u");
        assert_eq!(user.keyloom.read_or_closed(), None);
        admin.call("MGET a b c");
    });
}

#[test]
fn lost_rights_end_subscriptions_waits_and_connections() {
    let server = SETUP.start(&["--user", "u on >p ~* &a &b +@all"]);
    let mut admin = server.client();
    let [mut kept, mut dropped, mut blocked] = [(); 3].map(|()| log_in(&server, "u p"));
    kept.call("SUBSCRIBE a");
    dropped.call("SUBSCRIBE b");
    blocked.send("BLPOP list 0");
    keyloom_tests::wait_until("it blocks", || admin.info("blocked_clients") == "1");
    admin.ok("ACL SETUSER u resetchannels &a resetkeys");
    assert_eq!(dropped.read_or_closed(), None);
    assert_error(blocked.read(), "NOPERM");
    assert_eq!(admin.integer("PUBLISH a hello"), 1);
    assert!(show(&kept.read()).contains("hello"));
    assert!(show(&admin.call("AUTH u wrong")).contains("WRONGPASS"));
    assert!(show(&admin.call("ACL LOG 1")).contains(r#""reason", "auth""#));
    assert_eq!(admin.integer("ACL DELUSER u"), 1);
    assert_eq!(
        (kept.read_or_closed(), blocked.read_or_closed()),
        (None, None)
    );
}

#[test]
fn the_acl_file_is_saved_and_loaded_whole_or_not_at_all() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("users.acl");
    let flags = [
        "--aclfile",
        path.to_str().unwrap(),
        "--requirepass",
        "sesame",
    ];
    fs::write(
        &path,
        "\u{feff}# Ours\r\n\r\n user a on\t>p ~a* +get (~b +set)\r\n",
    )
    .unwrap();
    let mut server = SETUP.start(&flags);
    let mut admin = log_in(&server, "sesame");
    admin.ok("ACL LOAD");
    assert_error(server.client().call("PING"), "NOAUTH");
    log_in(&server, "a p").ok("SET b 1");
    admin.ok(r#"ACL SETUSER b on >q "%R~\xff" &c +@read -keys"#);
    admin.ok("ACL SAVE");
    let users = admin.call("ACL LIST");
    let valkey = Server::valkey(&flags);
    assert_eq!(log_in(&valkey, "sesame").call("ACL LIST"), users);
    server.restart();
    let mut admin = log_in(&server, "sesame");
    for (text, reason) in [
        (&b"user c on\nuser d <hunter2"[..], "users.acl:2: rule 1"),
        (b"user c >hunter2 +nope", "rule 2, '+nope': Unknown"),
        (b"user c >hunter2 db=1", "'db=1': Keyloom has no rules"),
        (b"user c bogus >hunter2", "rule 1, 'bogus': Syntax"),
        (b"user c >two hunter2", "rule 2 (not shown"),
        (b"user c \">hunter2 two\"", "rule 1 (not shown"),
        (b"user c (+get >hunter2)", "not shown"),
        (b"user c #hunter2", "not shown"),
        (b"user c (>hunter2", "Unmatched"),
        (b"user c (+get", "'(+get'"),
        (b"user c >\xe4", "not UTF-8"),
        (b"user c\nuser c", "Duplicate user 'c'"),
        (b"hunter2", "must start with `user`"),
        (b"u\0s\0e\0r\0", "UTF-16"),
    ] {
        fs::write(&path, text).unwrap();
        assert_error(admin.call("ACL LOAD"), reason);
        assert_eq!(admin.call("ACL LIST"), users);
        let refusal = refusal_to_start(&flags);
        assert!(
            refusal.contains(reason) && !refusal.contains("hunter2"),
            "{refusal}"
        );
    }
}

#[test]
fn rules_may_name_every_command_of_valkey_and_redis_and_are_saved() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("users.acl");
    let flags = ["--aclfile", path.to_str().unwrap()];
    for program in [Program::Valkey, Program::Redis] {
        fs::write(&path, "").unwrap();
        let reference = Server::start(program, &flags);
        let mut theirs = reference.client();
        let names = theirs.texts("COMMAND LIST");
        for (number, name) in names.iter().enumerate() {
            theirs.ok(&format!("ACL SETUSER {number} +{name} (+@all -{name})"));
        }
        theirs.ok("ACL SETUSER app on nopass ~* +@all -@dangerous +keys -@admin +@string");
        theirs.ok("ACL SAVE");
        let server = SETUP.start(&flags);
        let mut ours = server.client();
        let users = ours.texts("ACL LIST");
        assert_eq!(users.len(), names.len() + 2);
        if matches!(program, Program::Valkey) {
            assert_eq!(users, theirs.texts("ACL LIST"));
        }
        ours.ok("ACL SAVE");
        ours.ok("ACL LOAD");
        assert_eq!(ours.texts("ACL LIST"), users);
        ours.ok("ACL DRYRUN app KEYS *");
        assert!(
            ours.text("ACL DRYRUN app FLUSHALL")
                .contains("no permissions")
        );
    }
}

#[test]
fn a_rule_for_an_absent_command_grants_nothing_else() {
    let server = SETUP.start(&[]);
    let mut admin = server.client();
    admin.ok("ACL SETUSER a on nopass ~* +config|rewrite +debug|object +@json +ft.search +vadd");
    admin.ok("ACL SETUSER b on nopass ~* &* +@all -cluster|reset");
    let (mut a, mut b) = (log_in(&server, "a x"), log_in(&server, "b x"));
    for line in ["CONFIG GET port", "DEBUG SLEEP 0", "GET key"] {
        assert_error(a.call(line), "NOPERM");
    }
    assert_error(b.call("CLUSTER RESET"), "NOPERM");
    assert_error(b.call("CLUSTER INFO"), "cluster support disabled");
}

#[test]
fn a_password_file_holds_one_line() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("password");
    let flags = ["--requirepass-file", path.to_str().unwrap()];
    fs::write(&path, "open sesame\r\n").unwrap();
    let server = SETUP.start(&flags);
    assert_error(server.client().call("PING"), "NOAUTH");
    log_in(&server, "'open sesame'");
    fs::write(&path, "\n").unwrap();
    assert!(refusal_to_start(&flags).contains("must hold one line"));
}

#[test]
fn acl_and_password_files_read_the_same_however_they_were_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r")).into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect()
        },
    ];
    let dir = TempDir::new().unwrap();
    let path = dir.path().to_str().unwrap();
    for encode in encodings {
        fs::write(
            dir.path().join("password"),
            encode("\n \t\r\nsésame\r\n  \n\n"),
        )
        .unwrap();
        fs::write(
            dir.path().join("acl"),
            encode("\n \r\nuser é on >pâté\r\n\t\n"),
        )
        .unwrap();
        let server = SETUP.start(&[
            "--dir",
            path,
            "--requirepass-file",
            "password",
            "--aclfile",
            "acl",
        ]);
        log_in(&server, "sésame").ok("ACL LOAD");
        log_in(&server, "é pâté");
        assert!(!server.log().contains("spaces"));
    }
}

#[test]
fn a_password_that_is_hard_to_type_counts_as_written_and_gets_a_warning() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("password");
    for (password, warning) in [
        (&b"hunter2 "[..], "ends with spaces"),
        (b"hunter2\xe9", "not UTF-8"),
    ] {
        fs::write(&path, [password, b"\r\n"].concat()).unwrap();
        let server = SETUP.start(&["--requirepass-file", path.to_str().unwrap()]);
        assert_eq!(
            server.client().call_args(&[b"AUTH", password]),
            keyloom_tests::ok()
        );
        let log = server.log();
        assert!(log.contains(warning) && !log.contains("hunter2"), "{log}");
    }
}

#[test]
fn renamed_commands_answer_only_to_their_new_names() {
    let renames = [["KEYS", ""], ["flushall", "wipe"], ["SORT", "order"]];
    let flags = renames.map(|[old, new]| ["--rename-command", old, new]);
    let server = SETUP.start(flags.as_flattened());
    let mut client = server.client();
    client.call("RPUSH list 2 1");
    for line in ["KEYS *", "FLUSHALL", "SORT list"] {
        assert_error(client.call(line), "unknown command");
    }
    assert_error(
        client.call(r#"EVAL "return redis.call('keys', '*')" 0"#),
        "Unknown",
    );
    for destination in 0..8 {
        assert_eq!(
            client.integer(&format!("ORDER list STORE {destination}")),
            2
        );
        assert_eq!(client.integer(&format!("LLEN {destination}")), 2);
    }
    client.ok(r#"EVAL "return redis.call('wipe')" 0"#);
    assert_eq!(client.integer("DBSIZE"), 0);
    client.ok("ACL SETUSER default -flushall resetkeys ~list");
    assert_error(client.call("WIPE"), "NOPERM");
    assert_error(client.call("ORDER list STORE other"), "NOPERM");
    assert!(refusal_to_start(&["--rename-command", "nope", "x"]).contains("no such command"));
    assert!(refusal_to_start(&["--rename-command", "get", "set"]).contains("taken"));
}

#[test]
fn an_http_request_runs_no_command() {
    let server = SETUP.start(&[]);
    for head in [
        "POST / HTTP/1.1",
        "PUT / HTTP/1.1\r\nHost: a",
        "GET / HTTP/1.1\r\nhost:a",
    ] {
        let mut client = server.client();
        client.send_raw(format!("{head}\r\n\r\nSET a 1\r\n").as_bytes());
        while let Some(reply) = client.read_or_closed() {
            assert_error(reply, "ERR");
        }
    }
    assert_eq!(server.client().integer("DBSIZE"), 0);
}

#[test]
fn no_password_reaches_the_log_the_slow_log_or_a_monitor() {
    let flags = "--requirepass hunter2 --loglevel debug --slowlog-log-slower-than 0";
    let server = SETUP.start(&flags.split(' ').collect::<Vec<_>>());
    let [mut monitor, mut client] = [(); 2].map(|()| log_in(&server, "hunter2"));
    monitor.ok("MONITOR");
    client.pipeline(&[
        "AUTH hunter2",
        "AUTH nobody hunter2",
        "HELLO 2 AUTH default hunter2",
        "MULTI",
        "AUTH hunter2",
        "ACL SETUSER u on >hunter2",
        "EXEC",
        "ACL SETUSER u <hunter2x",
        "ACL DRYRUN u AUTH hunter2",
        "CONFIG SET timeout 0 requirepass hunter2",
        "ECHO done",
    ]);
    let mut seen = String::new();
    while !seen.contains("done") {
        seen += &show(&monitor.read());
    }
    let slow_log = show(&client.call("SLOWLOG GET -1"));
    assert!(slow_log.contains("SETUSER"), "{slow_log}");
    for text in [seen, slow_log, show(&client.call("ACL LOG")), server.log()] {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn the_log_describes_the_refused_connection_as_client_list_would() {
    let server = SETUP.start(&[]);
    let (mut admin, mut client) = (server.client(), server.client());
    admin.ok("ACL SETUSER app on nopass ~* +select +client +eval +multi +ping");
    client.pipeline(&["AUTH app x", "SELECT 3", "CLIENT SETNAME worker"]);
    for (requests, fields) in [
        (&["AUTH nobody x"][..], "cmd=auth"),
        (&["EVAL \"redis.call('get', 'k')\" 0"], "cmd=eval"),
        (&["MULTI", "PING", "SET k v"], "flags=x multi=1 cmd=set"),
    ] {
        client.pipeline(requests);
        let entry = show(&admin.call("ACL LOG 1"));
        for field in fields
            .split(' ')
            .chain(["name=worker", "db=3", "user=app", "resp=2"])
        {
            assert!(entry.contains(&format!(" {field} ")), "{field}: {entry}");
        }
    }
}
