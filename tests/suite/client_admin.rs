//! CLIENT LIST, KILL, PAUSE and REPLY, and MONITOR.

use keyloom_tests::{Client, Frame, Server, bulk, compare, each_setup, ok, show, wait_until};

#[track_caller]
fn wait_for_fields(observer: &mut Client, id: i64, fields: &str) {
    wait_until(fields, || {
        let line = observer.text(&format!("CLIENT LIST ID {id}"));
        fields
            .split(' ')
            .all(|field| line.split_whitespace().any(|found| found == field))
    });
}

#[test]
fn bad_arguments_get_valkeys_errors() {
    compare(
        "CLIENT KILL 127.0.0.1:1
        CLIENT KILL ID 0
        CLIENT KILL ID x
        CLIENT KILL ID 99999
        CLIENT KILL TYPE x
        CLIENT KILL USER x
        CLIENT KILL MAXAGE x
        CLIENT KILL MAXAGE 0
        CLIENT KILL SKIPME x
        CLIENT LIST x
        CLIENT LIST TYPE replica
        CLIENT PAUSE x
        CLIENT PAUSE -1
        CLIENT PAUSE 1 x
        CLIENT PAUSE 9223372036854775807
        CLIENT REPLY x
        CLIENT NO-EVICT x
        CLIENT NO-TOUCH x
        SLOWLOG GET -2
        SLOWLOG GET 1 2
        LATENCY HISTOGRAM nothing
        ROLE
        MULTI
        MONITOR
        EXEC
        MULTI
        CLIENT REPLY OFF
        EXEC",
    );
}

#[test]
fn the_list_shows_the_present_state_of_connections_on_other_cores() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut observer, mut client) = (server.client(), server.client());
        let id = client.integer("CLIENT ID");
        client.pipeline(&[
            "CLIENT SETNAME it",
            "SELECT 2",
            "CLIENT NO-EVICT ON",
            "WATCH a",
            "GET a",
        ]);
        wait_for_fields(
            &mut observer,
            id,
            "name=it db=2 flags=e watch=1 cmd=get multi=-1 user=default",
        );
        client.pipeline(&[
            "CLIENT NO-EVICT OFF",
            "CLIENT NO-TOUCH ON",
            "MULTI",
            "GET a",
        ]);
        wait_for_fields(&mut observer, id, "flags=xT multi=1");
        client.call("RESET");
        client.send("BLPOP list 0");
        client.send_raw(b"PING\r\n");
        wait_for_fields(&mut observer, id, "flags=b db=0 cmd=blpop qbuf=6");
        assert!(observer.text("CLIENT INFO").contains(" cmd=client|info "));
        assert_eq!(observer.integer(&format!("CLIENT KILL ID {id}")), 1);
        assert_eq!(client.read_or_closed(), None);
    });
}

#[test]
fn kill_spares_the_caller_unless_told_and_then_answers_first() {
    let server = Server::keyloom(&["--shards", "3"]);
    let (mut killer, mut subscriber) = (server.client(), server.client());
    subscriber.call("SUBSCRIBE news");
    assert_eq!(killer.integer("CLIENT KILL TYPE pubsub USER default"), 1);
    assert_eq!(subscriber.read_or_closed(), None);
    let id = killer.integer("CLIENT ID");
    assert_eq!(killer.integer(&format!("CLIENT KILL ID {id}")), 0);
    assert_eq!(
        killer.pipeline(&[format!("CLIENT KILL ID {id} SKIPME no")]),
        [Frame::Integer(1)]
    );
    assert_eq!(killer.read_or_closed(), None);
}

#[test]
fn a_write_pause_holds_writes_and_transactions_and_lets_reads_through() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let [mut admin, mut writer, mut batcher] = [(); 3].map(|()| server.client());
        let ids = [&mut writer, &mut batcher].map(|client| client.integer("CLIENT ID"));
        batcher.pipeline(&["MULTI", "SET b 2"]);
        admin.ok("CLIENT PAUSE 600000 WRITE");
        writer.send("SET a 1");
        batcher.send("EXEC");
        wait_for_fields(&mut admin, ids[0], "flags=b");
        wait_for_fields(&mut admin, ids[1], "flags=xb");
        assert_eq!(admin.integer("EXISTS a b"), 0);
        assert_eq!(admin.info("paused_actions"), "write");
        wait_until("both count as blocked", || {
            admin.info("blocked_clients") == "2"
        });
        assert_eq!(
            admin.integer(r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##),
            1
        );
        assert!(show(&admin.call("SET a")).contains("wrong number"));
        admin.ok("CLIENT UNPAUSE");
        assert_eq!(
            (writer.read(), batcher.read()),
            (ok(), Frame::Array(vec![ok()]))
        );
    });
}

#[test]
fn a_full_pause_holds_even_reads_until_it_ends() {
    let server = Server::keyloom(&[]);
    let replies = server
        .client()
        .pipeline(&["SET key 1 PX 50", "CLIENT PAUSE 100", "EXISTS key"]);
    assert_eq!(replies, [ok(), ok(), Frame::Integer(0)]);
}

#[test]
fn replies_can_be_skipped_or_turned_off() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let script = "INCR n,CLIENT REPLY SKIP,INCR n,INCR n,CLIENT REPLY SKIP,NONSENSE,INCR n,\
            CLIENT REPLY OFF,INCR n,MSET a 1 b 2,BLPOP none 0.001,CLIENT REPLY SKIP,PING,PING,\
            MULTI,INCR n,EXEC,CLIENT REPLY ON,INCR n,";
        client.send_raw(script.replace(',', "\r\n").as_bytes());
        let count = Frame::Integer;
        assert_eq!(
            [(); 5].map(|()| client.read()),
            [count(1), count(3), count(4), ok(), count(7)]
        );
    });
}

#[test]
fn a_monitor_sees_what_valkeys_sees() {
    let seen = |server: Server| {
        let (mut monitor, mut client) = (server.client(), server.client());
        monitor.ok("MONITOR");
        for line in [
            r#"MSET a "it's \"\r\n+OK\x00\xff" b 2"#,
            "GET",
            "AUTH someone secret",
            "CONFIG SET maxmemory 0",
            "MULTI",
            "SELECT 1",
            "INCR n",
            "EXEC",
            r#"EVAL "return redis.call('get', 'n')" 0"#,
            "ECHO end",
        ] {
            client.call(line);
        }
        let peer = client.stream.local_addr().unwrap().to_string();
        let mut lines = Vec::new();
        while !lines
            .last()
            .is_some_and(|line: &String| line.contains("ECHO"))
        {
            lines.push(
                show(&monitor.read())
                    .split_once(' ')
                    .unwrap()
                    .1
                    .replace(&peer, "client"),
            );
        }
        lines.push(show(&monitor.call("GET a")));
        monitor.call("RESET");
        assert_eq!(monitor.call("GET b"), bulk("2"));
        lines
    };
    assert_eq!(
        seen(Server::keyloom(&["--shards", "4"])),
        seen(Server::valkey(&[]))
    );
}

#[test]
fn filters_choose_the_connections_that_they_do_in_valkey() {
    let servers = [Server::keyloom(&["--shards", "4"]), Server::valkey(&[])];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut clients = [(); 3].map(|()| server.client());
        clients[0].pipeline(&["CLIENT SETNAME a", "SELECT 2", "CLIENT CAPA x redirect"]);
        clients[1].pipeline(&["CLIENT SETNAME b", "CLIENT SETINFO LIB-NAME loom", "MULTI"]);
        let asker = &mut clients[2];
        asker.pipeline(&["CLIENT SETNAME c", "CLIENT SETINFO LIB-VER 1"]);
        let filters = "DB 2,NOT-DB 2,CAPA r,NOT-CAPA r,FLAGS x,FLAGS N,NOT-FLAGS x,LIB-NAME loom,\
            NOT-LIB-NAME loom,LIB-VER 1,NOT-NAME a,IP 127.0.0.1,NOT-IP 127.0.0.1,IDLE 1000,\
            NOT-TYPE pubsub,NOT-USER default,DB x,DB 99,IDLE 0,IDLE x,CAPA x,FLAGS Z,NOT-IDLE 1,\
            NOT-ID 0,NOT-USER nobody";
        let mut chosen = Vec::new();
        for filter in filters.split(',') {
            let reply = asker.call(&format!("CLIENT LIST {filter}"));
            let list = show(&reply);
            chosen.push(match reply {
                Frame::Error(_) => format!("{filter}: {list}"),
                _ => format!(
                    "{filter}: {:?}",
                    ["a", "b", "c"].map(|name| list.contains(&format!(" name={name} ")))
                ),
            });
        }
        assert_eq!(asker.integer("CLIENT KILL DB 2 CAPA r"), 1);
        chosen
    });
    assert_eq!(ours, theirs);
}
