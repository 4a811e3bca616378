use std::thread;

use keyloom_tests::{Frame, each_setup};

/// Repeats `writes` on two connections while a third checks each reply to `read`.
fn race(writes: &[&str], read: &str, holds: fn(&Frame) -> bool) {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut reader = server.client();
        reader.pipeline(writes);
        thread::scope(|scope| {
            let writers = [server.client(), server.client()].map(|mut client| {
                scope.spawn(move || (0..200).for_each(|_| drop(client.pipeline(writes))))
            });
            loop {
                let reply = reader.call(read);
                assert!(holds(&reply), "{read}: {reply:?}");
                if writers.iter().all(|writer| writer.is_finished()) {
                    break;
                }
            }
        });
    });
}

#[test]
fn mset_and_del_are_never_seen_half_done() {
    let writes = [
        "MSET a 1 b 1 c 1 d 1",
        "DEL a b c d",
        "MSET d 2 c 2 b 2 a 2",
    ];
    race(
        &writes,
        "MGET a b c d",
        |reply| matches!(reply, Frame::Array(all) if all.iter().all(|one| *one == all[0])),
    );
}

#[test]
fn a_renamed_key_always_has_exactly_one_name() {
    let writes = [
        "MSETNX a 1 b 1 c 1",
        "RENAME a b",
        "RENAME b c",
        "RENAME c a",
    ];
    race(&writes, "EXISTS a b c", |reply| *reply == Frame::Integer(1));
}
