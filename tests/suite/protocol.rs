use keyloom_tests::{Frame, Server, each_setup};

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
