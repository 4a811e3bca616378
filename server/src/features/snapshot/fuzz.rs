//! Small files made of a real snapshot's items, mutated, and given a right checksum.

use std::io::{Seek, Write};

use keyloom_fuzz::{RDB_TOKENS, blame, mutate, pick, run_reaching};
use keyloom_shard::rdb::{Checksum, HEADER_BYTES, Input, Item, Version};
use keyloom_shard::{Encodings, Router};

use super::load::{Damage, Destination, Loaded, Origin, load};

const FIXTURE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../tests/fixtures/snapshots/0.1.0.rdb"
);
const END: u8 = 0xff;

/// The items of up to 4 KiB, by their first byte, so that a rare type is drawn as often as any.
fn items_by_kind(body: &[u8], version: Version) -> Vec<Vec<&[u8]>> {
    let (mut input, mut items) = (Input::new(body), Vec::new());
    loop {
        let start = body.len() - input.rest().len();
        match Item::read(&mut input, version).unwrap() {
            Item::End => break,
            Item::Key(record) => _ = record.skip_value(&mut input).unwrap(),
            _ => {}
        }
        items.push(&body[start..body.len() - input.rest().len()]);
    }
    items.retain(|item| item.len() <= 4096);
    items.sort();
    items.chunk_by(|a, b| a[0] == b[0]).map(Vec::from).collect()
}

fn seal_and_load(header: &[u8], items: &[u8]) -> Result<Loaded, Damage> {
    let (body, mut checksum) = ([items, &[END]].concat(), Checksum::default());
    checksum.add(&body);
    let mut file = tempfile::tempfile().unwrap();
    let sum = checksum.after(header).to_le_bytes();
    file.write_all(&[header, &body, &sum].concat()).unwrap();
    file.rewind().unwrap();
    let target = Destination {
        router: Router::new(0, 1),
        db_count: 16,
        encodings: Encodings::default(),
        now: 0,
        skips_module_keys: true,
        keeps_expired_keys: false,
        only_checks: false,
    };
    load(Origin::File(&file), &target, |_| Ok(()))
}

#[test]
fn fuzzed_files_load_or_name_a_place_inside_them() {
    let fixture = std::fs::read(FIXTURE).unwrap();
    let (header, body) = fixture.split_first_chunk::<HEADER_BYTES>().unwrap();
    let kinds = items_by_kind(body, Version::of_header(*header).unwrap());
    for items in &kinds {
        seal_and_load(header, items[0]).expect("an item loads before it is mutated");
    }
    run_reaching(&["loaded", "damaged"], |rng, reached| {
        let mut items = Vec::new();
        for _ in 0..rng.u8(1..3) {
            let kind = pick(rng, &kinds);
            items.extend_from_slice(pick::<&[u8]>(rng, kind));
        }
        let items = mutate(rng, &items, RDB_TOKENS);
        blame(&[&items], || {
            let loaded = seal_and_load(header, &items);
            reached.note(if loaded.is_ok() { "loaded" } else { "damaged" });
            if let Err(damage) = loaded {
                let file_len = HEADER_BYTES + items.len() + 9;
                assert!(damage.offset <= file_len as u64, "{damage}");
            }
        });
    });
}
