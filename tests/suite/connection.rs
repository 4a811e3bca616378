use keyloom_tests::{Frame, Server, bulk, compare, each_setup, ok};

#[test]
fn greetings_and_mistakes_are_answered_as_valkey_does() {
    compare(
        r#"PING ; ping word ; PING a b ; ECHO "\x00\r\n" ; ECHO ; NOSUCH ; NOSUCH a "b\r\nc" ; GET
           HELLO 4 ; HELLO x ; HELLO 2 WRONG ; HELLO 2 SETNAME ; HELLO 2 SETNAME 'a b' ; TIME 1
           CLIENT ; CLIENT NOSUCH ; CLIENT GETNAME ; CLIENT SETNAME me ; CLIENT GETNAME
           CLIENT SETNAME 'a b' ; CLIENT SETNAME '' ; CLIENT GETNAME ; CLIENT ID 1
           CLIENT SETINFO LIB-NAME loom ; CLIENT SETINFO lib-ver 'a b' ; CLIENT SETINFO wrong 1"#,
    );
}

#[test]
fn reset_forgets_the_database_protocol_and_transaction() {
    compare(
        "SET k 0 ; SELECT 1 ; CLIENT SETNAME me ; WATCH k ; SET k 1 ; MULTI ; DEL k ; RESET
         GET k ; GET none ; CLIENT GETNAME ; EXEC ; MULTI ; EXEC ; RESET now",
    );
}

#[test]
fn hello_changes_the_protocol_in_mid_pipeline() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let id = client.integer("CLIENT ID");
        assert!(server.client().integer("CLIENT ID") > id);
        let replies = client.pipeline(&[
            "SMEMBERS s",
            "HELLO 3 SETNAME me",
            "SMEMBERS s",
            "CLIENT GETNAME",
        ]);
        let [Frame::Array(_), Frame::Map(hello), Frame::Set(_), name] = &replies[..] else {
            panic!("{replies:?}");
        };
        assert!(hello.contains(&(bulk("id"), Frame::Integer(id))));
        assert!(hello.contains(&(bulk("proto"), Frame::Integer(3))));
        assert_eq!(*name, bulk("me"));
    });
}

#[test]
fn quit_answers_what_came_before_and_ignores_what_follows() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.send_raw(b"MSET a 1 b 1 c 1\r\nQUIT\r\nDEL a b c\r\n");
        assert_eq!([client.read(), client.read()], [ok(), ok()]);
        assert_eq!(client.read_or_closed(), None);
        assert_eq!(server.client().integer("DBSIZE"), 3);
    });
}

#[test]
fn time_is_the_clock_that_deadlines_use() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    let now: Vec<i64> = client
        .texts("TIME")
        .iter()
        .map(|part| part.parse().unwrap())
        .collect();
    assert!((0..1_000_000).contains(&now[1]));
    client.ok("SET k v EX 1000");
    assert!((1000..1100).contains(&(client.integer("EXPIRETIME k") - now[0])));
    assert_eq!(client.info("redis_version"), "7.4.0");
}

#[test]
fn config_set_changes_all_its_settings_or_none() {
    compare(
        "CONFIG SET set-max-intset-entries 7 hash-max-ziplist-value 1kb
         CONFIG GET set-max-int* HASH-max-*pack-value ; CONFIG GET hash-max-ziplist-value nosuch
         CONFIG SET set-max-intset-entries 9 zset-max-listpack-entries x ; CONFIG SET nosuch 1
         CONFIG SET set-max-intset-entries 9 set-max-intset-entries 8 ; CONFIG SET databases 4
         CONFIG SET set-max-intset-entries -1 ; CONFIG SET set-max-intset-entries 1 loglevel
         CONFIG GET set-max-intset-entries databases ; CONFIG GET ; CONFIG SET loglevel",
    );
}

#[test]
fn command_finds_the_keys_of_a_request() {
    compare(
        "COMMAND GETKEYS GET k ; COMMAND GETKEYS MSET a 1 b 2 ; COMMAND GETKEYS BLPOP a b 0
         COMMAND GETKEYS ZUNIONSTORE d 2 a b WEIGHTS 1 2 ; COMMAND GETKEYS LMPOP 2 a b LEFT
         COMMAND GETKEYS SORT a BY w STORE x STORE d ; COMMAND GETKEYS OBJECT ENCODING k
         COMMAND GETKEYS COPY a b DB 1 ; COMMAND GETKEYS MOVE a 1 ; COMMAND GETKEYS PING x
         COMMAND GETKEYS NOSUCH k ; COMMAND GETKEYS GET a b ; COMMAND GETKEYS ZUNION 3 a b
         COMMAND INFO nosuch ; COMMAND DOCS nosuch ; COMMAND LIST FILTERBY PATTERN getra*
         COMMAND LIST FILTERBY MODULE none ; COMMAND LIST FILTERBY WRONG x ; COMMAND LIST WRONG",
    );
}

#[test]
fn debug_is_refused_unless_enabled() {
    let server = Server::keyloom(&["--enable-debug-command", "no"]);
    assert!(
        server
            .client()
            .error("DEBUG SLEEP 0")
            .contains("not allowed")
    );
}
