//! Client-side caching.

use keyloom_tests::{Client, Frame, Server, bulk, compare, each_scale, show, wait_until};

/// The pushes that have come, which a PING brings out ahead of its own reply.
fn pushes(client: &mut Client) -> Vec<String> {
    client.send("PING");
    let is_push = |frame: &Frame| match frame {
        Frame::Push(_) => true,
        Frame::Array(items) => items[0] != bulk("pong"),
        _ => false,
    };
    std::iter::from_fn(|| Some(client.read()).filter(is_push))
        .map(|push| show(&push))
        .collect()
}

/// Each step is for the `r`eader or the `w`riter, and `#` stands for a subscriber's id.
/// Returns the replies, and after each what the reader and the subscriber have been told.
fn transcript(server: &Server, steps: &str) -> Vec<String> {
    let (mut reader, mut writer, mut subscriber) =
        (server.client().resp3(), server.client(), server.client());
    let id = subscriber.integer("CLIENT ID").to_string();
    subscriber.call("SUBSCRIBE __redis__:invalidate");
    let mut seen = Vec::new();
    for step in steps
        .split([';', '\n'])
        .map(str::trim)
        .filter(|it| !it.is_empty())
    {
        let (who, lines) = step.split_once(' ').unwrap();
        let client = if who == "r" { &mut reader } else { &mut writer };
        let replies = lines
            .split(" & ")
            .map(|line| show(&client.call(&line.replace('#', &id))));
        seen.push(format!("{step}: {:?}", Vec::from_iter(replies)));
        let mut told = [pushes(&mut reader), pushes(&mut subscriber)];
        told.iter_mut().for_each(|pushes| pushes.sort());
        seen.push(format!("{told:?}"));
    }
    seen
}

fn as_on_valkey(steps: &str) {
    let expected = transcript(&Server::valkey(&[]), steps);
    assert!(
        expected
            .iter()
            .any(|line| line.contains("[[\"") || line.contains("], [\"")),
        "nothing is invalidated"
    );
    each_scale(|setup| {
        for (seen, expected) in transcript(&setup.start(&[]), steps).iter().zip(&expected) {
            assert_eq!(seen, expected);
        }
    });
}

#[test]
fn options_are_checked_and_shown() {
    compare(
        "CLIENT TRACKINGINFO ; CLIENT GETREDIR ; CLIENT CACHING yes ; CLIENT TRACKING maybe
         CLIENT TRACKING on PREFIX a ; CLIENT TRACKING on REDIRECT 99999 ; CLIENT TRACKING on REDIRECT x
         CLIENT TRACKING on REDIRECT ; CLIENT TRACKING on OPTIN OPTOUT ; CLIENT TRACKING on BCAST OPTIN
         CLIENT TRACKING on BCAST PREFIX ab PREFIX a ; CLIENT TRACKING on BCAST PREFIX a PREFIX b PREFIX b
         CLIENT TRACKING on BCAST PREFIX bar PREFIX foo NOLOOP ; CLIENT TRACKINGINFO ; CLIENT GETREDIR
         CLIENT TRACKING on BCAST PREFIX fo ; CLIENT TRACKING on BCAST PREFIX barn ; CLIENT TRACKING on
         CLIENT TRACKING off ; CLIENT TRACKING on OPTIN ; CLIENT CACHING no ; CLIENT CACHING what
         CLIENT CACHING yes ; CLIENT TRACKINGINFO ; PING ; CLIENT TRACKINGINFO ; CLIENT TRACKING on OPTOUT
         CLIENT TRACKING on ; CLIENT CACHING yes ; CLIENT TRACKING off ; CLIENT TRACKING on BCAST
         CLIENT TRACKINGINFO ; CLIENT TRACKING off ; CLIENT TRACKINGINFO",
    );
}

#[test]
fn a_key_that_was_read_is_invalidated_once_however_it_changes() {
    as_on_valkey(
        "r CLIENT TRACKING on ; r GET a ; w SET a 1 ; w SET a 2 ; r MGET a b c d e ; w MSET a 1 b 2 z 3
         w RENAME a c ; w COPY b d ; r GET c ; w EXPIRE c 1000 ; r TTL c ; w PERSIST c ; r SET e 1
         r LRANGE l 0 -1 ; r LLEN m ; w RPUSH l 1 2 ; w LMOVE l m LEFT LEFT ; r EXISTS b ; w DEL b
         r EVAL \"return redis.call('get', 'built')\" 1 named ; w MSET built 1 named 1
         r MULTI & GET t1 & GET t2 & EXEC ; w EVAL \"return redis.call('mset', KEYS[1], 1, KEYS[2], 1)\" 2 t1 t2
         r GET a ; w FLUSHDB ; w SET a 1 ; w FLUSHALL ; r GET a ; r CLIENT TRACKING off ; w SET a 1",
    );
}

#[test]
fn opting_noloop_and_redirection_choose_what_is_told_and_to_whom() {
    as_on_valkey(
        "r CLIENT TRACKING on OPTIN ; r GET a ; r CLIENT CACHING yes & GET b & GET c
         r CLIENT CACHING yes & MULTI & GET d & GET e & EXEC & GET f ; w MSET a 1 b 1 c 1 d 1 e 1 f 1
         r CLIENT TRACKING off & CLIENT TRACKING on OPTOUT NOLOOP ; r GET a & CLIENT CACHING no & GET b & GET c
         r SET c 2 ; w MSET a 2 b 2 c 2
         r CLIENT TRACKING off & CLIENT TRACKING on REDIRECT # ; r GET a ; w INCR a ; w FLUSHALL",
    );
}

#[test]
fn broadcasts_follow_prefixes() {
    as_on_valkey(
        "r CLIENT TRACKING on BCAST PREFIX user: PREFIX {job} NOLOOP ; w SET user:1 a ; w SET other a
         w MSET {job}1 a {job}2 b ; r SET user:2 a ; w RENAME user:1 other ; w GET user:2
         r CLIENT TRACKING on BCAST PREFIX o REDIRECT # ; r SET other b ; w DEL user:2",
    );
}

#[test]
fn expiry_eviction_and_swapping_invalidate() {
    each_scale(|setup| {
        let server = setup.start(&["--maxmemory-policy", "allkeys-lru"]);
        let (mut reader, mut writer) = (server.client().resp3(), server.client());
        reader.ok("CLIENT TRACKING on NOLOOP");
        for cause in ["PING", "SWAPDB 0 1", "CONFIG SET maxmemory 1"] {
            let set = if cause == "PING" {
                "SET k v PX 50"
            } else {
                "SET k v"
            };
            reader.pipeline(&["MULTI", set, "GET k", "EXEC"]);
            writer.call(cause);
            assert!(matches!(reader.read(), Frame::Push(_)), "after {cause}");
        }
    });
}

#[test]
fn the_table_is_bounded_and_every_key_that_it_forgets_is_invalidated() {
    each_scale(|setup| {
        let server = setup.start(&["--tracking-table-max-keys", "100"]);
        let (mut reader, mut observer) = (server.client().resp3(), server.client());
        reader.ok("CLIENT TRACKING on");
        (0..1000).for_each(|key| reader.send(&format!("GET {key}")));
        let frames = std::iter::repeat_with(|| reader.read());
        let replies = frames.scan((0, 0), |seen, frame| {
            match frame {
                Frame::Push(_) => seen.1 += 1,
                _ => seen.0 += 1,
            }
            Some(*seen)
        });
        let (_, told) = replies
            .into_iter()
            .find(|&(replies, _)| replies == 1000)
            .unwrap();
        let kept = observer.figure("tracking_total_keys");
        assert_eq!(kept + told + pushes(&mut reader).len(), 1000);
        assert!((90..=100).contains(&kept), "{kept}");
        assert_eq!(observer.figure("tracking_clients"), 1);
        drop(reader);
        wait_until("the table is dropped", || {
            observer.figure("tracking_total_keys") == 0
        });
    });
}

#[test]
fn a_broken_redirection_is_reported() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let (mut reader, mut target) = (server.client().resp3(), server.client());
        let id = target.integer("CLIENT ID");
        reader.ok(&format!("CLIENT TRACKING on REDIRECT {id}"));
        reader.call("GET k");
        target.ok("QUIT");
        server.client().ok("SET k v");
        let expected = Frame::Push(vec![bulk("tracking-redir-broken"), Frame::Integer(id)]);
        assert_eq!(reader.read(), expected);
        assert!(reader.text("CLIENT INFO").contains("flags=tR"));
    });
}
