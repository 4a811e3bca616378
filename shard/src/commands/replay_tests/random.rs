//! Random sessions on a primary, followed by a replica with another clock, seed and encodings.

use keyloom_fuzz::{Requests, Rng, blame, pick, run_reaching};

use super::*;
use crate::commands::fuzz::small_settings;
use crate::{Flags, Policy, rdb};

/// Deadlines that pass within a session, and writes that the grammar seldom gets to succeed.
const EXTRA: &str = "PEXPIRE a 9; PEXPIRE h1 40; PEXPIRE l1 20; PEXPIRE s 60; SET b 1 PX 5; \
    PERSIST b; GETDEL b; GETEX a PX 8; DELIFEQ b 1; DECR a; MOVE b 1; EXPIREAT b 4000000000; \
    HSETEX h1 PX 6 FIELDS 2 x 1 y 2; HSETEX h2 PX 15 FIELDS 1 1 2.5; HPEXPIRE h1 12 FIELDS 2 xyz 1; \
    HEXPIRE h1 1 GT FIELDS 2 x y; HEXPIREAT h1 1 FIELDS 1 y; HPEXPIREAT h1 1800000000200 FIELDS 1 x; \
    HGETEX h1 PX 9 FIELDS 2 x 1; HGETDEL h1 FIELDS 1 x; HPERSIST h1 FIELDS 2 x 1; HGETALL h1; \
    HLEN h1; HGETALL h2; HDEL h1 y; SPOP s1; SPOP s1 2; SREM s1 1 2; SMOVE s1 s2 3; \
    LINSERT l1 BEFORE x y; LTRIM l1 1 -1; BRPOPLPUSH l1 l2 0; ZREM z1 x; ZREMRANGEBYLEX z1 [x +; \
    ZREMRANGEBYSCORE z1 (1 2; ZREMRANGEBYRANK z1 0 0; PFADD c 1 2; PFDEBUG TODENSE c; \
    GEORADIUSBYMEMBER g1 x 900 km STORE g2; GEORADIUS g1 1 1 900 km STOREDIST z2; \
    XGROUP CREATE s h 0; XGROUP DESTROY s h; XGROUP SETID s g 0; XGROUP DELCONSUMER s g x; \
    XGROUP CREATECONSUMER s g z; XREADGROUP GROUP g y COUNT 2 STREAMS s >; XACK s g 9-1 9-2; \
    XADD s ACKED MAXLEN 1 9-* f v; XADD s DELREF MAXLEN 3 9-* f v; XDELEX s DELREF IDS 2 1-1 9-3; \
    XACKDEL s g IDS 2 9-1 9-4; XDEL s 9-2 9-5; \
    LREM l1 0 x; ZDIFFSTORE z2 1 z1; ZINTERSTORE z2 2 z1 s1; ZUNIONSTORE z2 3 z1 s1 z2; \
    BZMPOP 0 1 z1 MIN; BLMPOP 0 1 l1 LEFT; XSETID s 9-9; XAUTOCLAIM s g y 20 -";

/// Every write must have been recorded within this many sessions.
const MAX_SESSIONS: usize = 500;
/// What marks the reads whose replies depend on chance, on layout, or on what is hidden.
const INCOMPARABLE: &str = "rand scan object memory dump dbsize xinfo sort_ro lex";
/// Commands that some follower lacks, that may wait, or whose effect depends on more than the data.
const NEVER_RECORDED: &str = "blpop brpop blmpop blmove brpoplpush bzpopmin bzpopmax bzmpop lmpop zmpop \
    setex psetex getex getdel getset msetex delifeq incrbyfloat hincrbyfloat expire pexpire expireat \
    hexpire hpexpire hexpireat hsetex hgetex hgetdel spop georadius georadiusbymember \
    geosearchstore xreadgroup xautoclaim xdelex xackdel restore-asking";

/// Restores a key's value under another name.
fn restoration(primary: &mut Node, rng: &mut Rng) -> Option<Words> {
    let key = *pick(rng, &["a", "l1", "h1", "s1", "z1", "s"]);
    let payload = rdb::dump(
        primary.view(Expiry::Ignores).peek(key.as_bytes())?.value(),
        rdb::Dialect::Valkey,
    );
    let (name, ttl) = (
        pick(rng, &["RESTORE", "RESTORE-ASKING"]),
        pick(rng, &[0, 7, 900]),
    );
    let mut words = split(&format!(
        "{name} d {ttl} REPLACE {}",
        pick(rng, &["", "ABSTTL"])
    ));
    words.insert(3, payload);
    Some(words)
}

fn assert_reads_alike(reply: crate::Result<Words>, replica: &mut Node, words: &Words) {
    let sorted = |mut leaves: Words| {
        leaves.sort();
        line(&leaves).replace("-0", "0")
    };
    let hidden = replica.call(Expiry::Hides, words);
    assert_eq!(replica.take_lines(), "");
    let request = line(words).to_lowercase();
    if !INCOMPARABLE.split(' ').any(|part| request.contains(part)) {
        assert_eq!(hidden.map(sorted), reply.map(sorted));
    }
}

#[test]
fn a_replica_holds_and_shows_what_its_primary_does() {
    let rows = Vec::from_iter(data_commands().map(|(_, row)| row.spec));
    let mut requests = Requests::new(rows.iter().map(|spec| spec.name));
    let writes = rows.iter().filter(|spec| spec.flags.contains(Flags::WRITE));
    let mut unrecorded = BTreeSet::from_iter(writes.map(|spec| spec.name));
    let branches = [
        "hidden key",
        "hidden field",
        "active expiry",
        "eviction",
        "every write",
    ];
    let mut sessions = 0;
    let extra = Vec::from_iter(EXTRA.split("; ").map(split));
    run_reaching(&branches, |rng, reached| {
        let [mut primary, mut replica] = [(); 2].map(|()| {
            let mut node = Node::new(rng.u64(..), 1_800_000_000_000);
            node.settings = small_settings(rng);
            (node.settings.policy, node.settings.encodings.hash_seed) =
                (Policy::AllKeysLru, rng.u64(..));
            node
        });
        // This setting shows in a string's bytes, in Redis too.
        replica.settings.encodings.hll_sparse_max_bytes =
            primary.settings.encodings.hll_sparse_max_bytes;
        let mut session = requests.session(rng, 300);
        for _ in 0..100 {
            session.insert(rng.usize(12..session.len()), pick(rng, &extra).clone());
        }
        for mut words in session {
            primary.now += rng.i64(0..3);
            primary.db = DbIndex((rng.u8(..20) == 0).into());
            if rng.u8(..40) == 0 {
                words = restoration(&mut primary, rng).unwrap_or(words);
            }
            blame(&words, || {
                let (spec, reply) = (command(&words).spec, primary.call(Expiry::Deletes, &words));
                let mut records = primary.take_records();
                if !spec.flags.contains(Flags::WRITE) {
                    (replica.now, replica.db) = (primary.now, primary.db);
                    assert_reads_alike(reply, &mut replica, &words);
                    match records.first().map(|(_, words)| &words[0][..]) {
                        Some(b"DEL") => reached.note("hidden key"),
                        Some(b"HDEL") => reached.note("hidden field"),
                        _ => {}
                    }
                } else if reply.is_ok() && !records.is_empty() {
                    unrecorded.remove(spec.name);
                }
                let mut view = primary.view(Expiry::Deletes);
                let chore = match rng.u8(..100) {
                    0 => Some((view.evict_slice(1, usize::MAX, |_| false) > 0, "eviction")),
                    1..4 => Some((view.expire_slice(|_| false), "active expiry")),
                    _ => None,
                };
                if let Some((true, branch)) = chore {
                    reached.note(branch);
                }
                records.extend(primary.take_records());
                for (_, words) in &records {
                    let name = command(words).spec.name;
                    assert!(!NEVER_RECORDED.split_whitespace().any(|other| other == name));
                }
                replica.now = primary.now + rng.i64(-100_000..100_000_000);
                replica.replay(&records);
                if !records.is_empty() && rng.u8(..4) == 0 {
                    assert_eq!(replica.contents(), primary.contents());
                }
            });
        }
        assert_eq!(replica.contents(), primary.contents());
        sessions += 1;
        if unrecorded.is_empty() || sessions > MAX_SESSIONS {
            reached.note("every write");
        }
    });
    assert!(unrecorded.is_empty(), "never recorded: {unrecorded:?}");
}
