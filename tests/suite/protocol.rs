use std::net::Shutdown;

use keyloom_tests::{Frame, Server, bulk, each_setup, ok, wait_until};

#[test]
fn malformed_requests_get_valkeys_error_and_are_disconnected() {
    let valkey = Server::valkey(&[]);
    each_setup(|setup| {
        let keyloom = setup.start(&[]);
        for request in [
            "*x\r\n",
            "*99999999999\r\n",
            "*1\r\n$-2\r\n",
            "*1\r\n$999999999999\r\n",
            "*1\r\n:1\r\n",
            "GET \"a\r\n",
        ] {
            let [ours, theirs] = [&keyloom, &valkey].map(|server| {
                let mut client = server.client();
                client.send_raw(request.as_bytes());
                (client.read(), client.read_or_closed())
            });
            assert_eq!(ours, theirs, "{request:?}");
        }
    });
}

#[test]
fn a_long_pipeline_written_before_reading_is_answered_in_order() {
    let lines: Vec<_> = (0..20_000).map(|i| format!("INCR k{}", i % 10)).collect();
    each_setup(|setup| {
        let server = setup.start(&[]);
        for (i, reply) in (0..).zip(server.client().pipeline(&lines)) {
            assert_eq!(reply, Frame::Integer(i / 10 + 1));
        }
    });
}

#[test]
fn a_pipeline_larger_than_the_socket_buffers_does_not_deadlock() {
    let value = "v".repeat(16 << 10);
    let request = format!(
        "*4\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n{value}\r\n$3\r\nGET\r\n",
        value.len()
    );
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.send_raw(request.repeat(2000).as_bytes());
        assert_eq!(client.read(), Frame::Null);
        assert!((1..2000).all(|_| client.read() == bulk(&value)));
    });
}

#[test]
fn inline_commands_are_split_as_valkey_splits_them() {
    let requests = b"PING\n\r\n  \r\n*0\r\n*-1\r\n\tECHO   plain  \r\nECHO \"a\\x41\\n\\\"\"\r\nECHO 'it\\'s \\n'\r\nECHO \"\"\r\n";
    let replies = |server: &Server| {
        let mut client = server.client();
        client.send_raw(requests);
        [(); 5].map(|()| client.read())
    };
    let expected = replies(&Server::valkey(&[]));
    each_setup(|setup| assert_eq!(replies(&setup.start(&[])), expected));
}

#[test]
fn a_request_may_be_split_at_any_byte() {
    let requests = b"*3\r\n$3\r\nSET\r\n$2\r\n\r\n\r\n$10\r\n0123\r\n6789\r\nGETDEL \"\\r\\n\"\r\n";
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for at in 0..requests.len() {
            // The PONG shows that the first part was read before the second was sent.
            client.send_raw(&[b"PING\r\n", &requests[..at]].concat());
            assert_eq!(client.read(), Frame::Simple("PONG".into()));
            client.send_raw(&requests[at..]);
            assert_eq!([client.read(), client.read()], [ok(), bulk("0123\r\n6789")]);
        }
    });
}

#[test]
fn an_announced_length_reserves_no_memory() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let address_space_mib = || {
            let pages = std::fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
            pages.split(' ').next().unwrap().parse::<u64>().unwrap() / 256
        };
        server.client().call("PING");
        let before = address_space_mib();
        let _held = [(); 20].map(|()| {
            let mut client = server.client();
            client.send_raw(b"PING\r\n*2000000000\r\n$3\r\nSET\r\n$500000000\r\nstart");
            assert_eq!(client.read(), Frame::Simple("PONG".into()));
            client
        });
        server.client().call("DBSIZE");
        // The announcements come to 10 GB; the allocator maps a gibibyte at a time.
        assert!(address_space_mib() < before + 2048);
    });
}

#[test]
fn a_protocol_error_follows_earlier_replies_and_spares_other_clients() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut client, mut other) = (server.client(), server.client());
        client.send_raw(b"MSET a 1 b 1 c 1\r\n*1\r\n$x\r\nDEL a\r\n");
        assert_eq!(client.read(), ok());
        assert!(matches!(client.read(), Frame::Error(text) if text.contains("Protocol error")));
        assert_eq!(client.read_or_closed(), None);
        assert_eq!(other.integer("DBSIZE"), 3);
    });
}

#[test]
fn a_client_that_closes_its_sending_side_still_gets_its_replies() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.send_raw("INCR a\r\nRENAME a b\r\n".repeat(500).as_bytes());
        client.stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(std::iter::from_fn(|| client.read_or_closed()).count(), 1000);
        let mut observer = server.client();
        wait_until("it is forgotten", || {
            observer.info("connected_clients") == "1"
        });
    });
}
