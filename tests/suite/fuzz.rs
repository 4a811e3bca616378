//! Mutated data commands through the real binary, where keys are split, lent and merged.

use keyloom_fuzz::{Requests, blame, run};
use keyloom_shard::{Flags, data_commands};
use keyloom_tests::{Server, show};

#[test]
fn fuzzed_commands_never_cause_an_internal_error() {
    let flags = "--shards 4 --maxmemory 64mb --proto-max-bulk-len 1mb --max-random-count 300";
    let server = Server::keyloom(&Vec::from_iter(flags.split(' ')));
    // MIGRATE is not a data command, so no made-up address is dialled.
    let specs: Vec<_> = data_commands().map(|(_, command)| command.spec).collect();
    let mut requests = Requests::new(specs.iter().map(|spec| spec.name));
    run(|rng| {
        let mut client = server.client();
        client.ok("FLUSHALL");
        for words in requests.session(rng, 200) {
            let spec = specs[requests.name_of(&words).unwrap()];
            blame(&words, || {
                // Nothing blocks inside a transaction.
                let reply = if spec.flags.contains(Flags::BLOCKING) || rng.u8(..8) == 0 {
                    client.ok("MULTI");
                    client.call_args(&words);
                    client.call("EXEC")
                } else {
                    client.call_args(&words)
                };
                assert!(!show(&reply).contains("internal error"), "{}", show(&reply));
            });
        }
    });
}
