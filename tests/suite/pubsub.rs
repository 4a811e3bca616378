use keyloom_tests::{Frame, bulk, each_pair, each_setup, show, wait_until};

fn message(channel: &str, text: &str) -> Frame {
    Frame::Array(vec![bulk("message"), bulk(channel), bulk(text)])
}

#[test]
fn subscribing_and_asking_about_it_agree_with_valkey() {
    each_pair(|pair| {
        pair.script(
            "PUBLISH a x
             SPUBLISH a x
             UNSUBSCRIBE
             PUNSUBSCRIBE
             SUNSUBSCRIBE a
             PUBSUB CHANNELS a b
             CONFIG SET notify-keyspace-events Q
             CONFIG SET notify-keyspace-events KEAnm
             CONFIG GET notify-keyspace-events
             CONFIG SET notify-keyspace-events Elgn
             CONFIG GET notify-keyspace-events
             SUBSCRIBE a
             SUBSCRIBE a
             PSUBSCRIBE b*
             SSUBSCRIBE a
             PING
             PING x
             GET k
             PUBSUB CHANNELS
             PUBSUB SHARDCHANNELS a*
             PUBSUB NUMSUB a b
             PUBSUB SHARDNUMSUB a
             PUBSUB NUMPAT
             UNSUBSCRIBE
             RESET
             PUBSUB NUMPAT",
        );
    });
}

#[test]
fn subscribers_on_every_core_get_messages_in_the_publishers_order() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut subscribers: Vec<_> = (0..4).map(|_| server.client()).collect();
        for subscriber in &mut subscribers {
            subscriber.call("SUBSCRIBE news");
        }
        let lines: Vec<_> = (0..300).map(|n| format!("PUBLISH news {n}")).collect();
        assert_eq!(
            server.client().pipeline(&lines),
            vec![Frame::Integer(4); 300]
        );
        for subscriber in &mut subscribers {
            subscriber.send("PING");
            (0..300).for_each(|n| assert_eq!(subscriber.read(), message("news", &n.to_string())));
            assert_eq!(
                subscriber.read(),
                Frame::Array(vec![bulk("pong"), bulk("")])
            );
        }
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_at_the_limit() {
    each_setup(|setup| {
        let server = setup.start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
        let (mut subscriber, mut publisher) = (server.client(), server.client());
        subscriber.call("SUBSCRIBE news");
        let line = format!("PUBLISH news {}", "x".repeat(100_000));
        wait_until("it is dropped", || publisher.integer(&line) == 0);
    });
}

#[test]
fn a_pipelines_keyspace_events_are_valkeys_in_valkeys_order() {
    let commands = [
        "MSET a 1 b 2 c 3 d 4",
        "SET e 1 EX 100",
        "INCR a",
        "APPEND b x",
        "RENAME c f",
        "COPY f g",
        "MOVE g 1",
        "PERSIST e",
        "EXPIRE d -1",
        "GET missing",
        "RPUSH l 1 2",
        "LMOVE l m LEFT LEFT",
        "LPOP l",
        "SORT m STORE n",
        "HSET h f v",
        "HDEL h f",
        "SADD s 1",
        "SUNIONSTORE t s",
        "ZADD z 1 a",
        "ZPOPMIN z",
        "XADD x 1-1 f v",
        "MULTI",
        "SET i 1",
        "SET j 1",
        "DEL a b e f",
        "EXEC",
        "PUBLISH __keyend__ .",
    ];
    let events = |server: &keyloom_tests::Server| {
        let (mut listener, mut client) = (server.client(), server.client());
        client.ok("CONFIG SET notify-keyspace-events KEAnm");
        listener.call("PSUBSCRIBE __key*");
        client.pipeline(&commands);
        let heard = std::iter::repeat_with(|| show(&listener.read()));
        heard
            .take_while(|event| !event.contains("__keyend__"))
            .collect::<Vec<_>>()
    };
    let expected = events(&keyloom_tests::Server::valkey(&[]));
    each_setup(|setup| assert_eq!(events(&setup.start(&[])), expected));
}

#[test]
fn an_untouched_key_announces_its_expiry() {
    each_setup(|setup| {
        let server = setup.start(&["--notify-keyspace-events", "Ex"]);
        let mut listener = server.client();
        listener.call("SUBSCRIBE __keyevent@0__:expired");
        server.client().ok("SET brief 1 PX 5");
        assert_eq!(listener.read(), message("__keyevent@0__:expired", "brief"));
    });
}
