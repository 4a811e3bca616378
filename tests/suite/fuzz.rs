//! Mutated data commands through the real binary, where keys are split, lent and merged.

use keyloom_fuzz::{Requests, blame, run_reaching};
use keyloom_shard::{Flags, data_commands};
use keyloom_tests::{Frame, Server, show};

#[test]
fn fuzzed_commands_never_cause_an_internal_error() {
    let flags = "--shards 4 --maxmemory 64mb --proto-max-bulk-len 1mb --max-random-count 300";
    let server = Server::keyloom(&Vec::from_iter(flags.split(' ')));
    // MIGRATE is not a data command, so no made-up address is dialled.
    let specs: Vec<_> = data_commands().map(|(_, command)| command.spec).collect();
    let mut requests = Requests::new(specs.iter().map(|spec| spec.name));
    let branches = ["answered", "refused", "ran in a transaction"];
    run_reaching(&branches, |rng, reached| {
        let mut client = server.client();
        client.ok("FLUSHALL");
        for words in requests.session(rng, 200) {
            let spec = specs[requests.name_of(&words).unwrap()];
            blame(&words, || {
                // Nothing blocks inside a transaction.
                let is_queued = spec.flags.contains(Flags::BLOCKING) || rng.u8(..8) == 0;
                let reply = if is_queued {
                    client.ok("MULTI");
                    client.call_args(&words);
                    client.call("EXEC")
                } else {
                    client.call_args(&words)
                };
                assert!(!show(&reply).contains("internal error"), "{}", show(&reply));
                reached.note(match reply {
                    Frame::Error(_) => "refused",
                    _ if is_queued => "ran in a transaction",
                    _ => "answered",
                });
            });
        }
    });
}
