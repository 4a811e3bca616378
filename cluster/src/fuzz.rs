//! Mutated messages and files. Whatever is accepted must leave a node that can save and load itself.

use std::net::Ipv4Addr;

use keyloom_fuzz::{Rng, blame, mutate, pick, run_reaching};

use crate::simulation::options;
use crate::wire::*;
use crate::{Action, Cluster, Id, Labels, LinkId, Node, NodeFlags, OpenSlot, Progress, Topology};

const NOW: i64 = 1_700_000_000_000;
const FILES: [&str; 4] = [
    include_str!("../fixtures/keyloom.conf"),
    include_str!("../fixtures/redis-7.0.conf"),
    include_str!("../fixtures/redis-7.2.conf"),
    include_str!("../fixtures/valkey-9.1.conf"),
];

fn load(text: &str) -> Topology {
    Topology::from_file(text, false).unwrap()
}

/// A message from one of the nodes, about others, that need not agree with the topology.
fn message(rng: &mut Rng, topology: &Topology) -> Message {
    let nodes = Vec::from_iter(topology.nodes());
    let [sender, other, third]: [&Node; 3] = std::array::from_fn(|_| *pick(rng, &nodes));
    let publication = Publication {
        is_sharded: rng.bool(),
        channel: b"news".into(),
        payload: b"hello".into(),
    };
    let heartbeat = Heartbeat {
        beat: *pick(rng, &[Beat::Ping, Beat::Pong, Beat::Meet]),
        gossip: vec![Rumour {
            id: if rng.bool() {
                third.id
            } else {
                Id::random(rng)
            },
            address: other.address.clone(),
            flags: NodeFlags::from_bits_truncate(rng.u16(..)),
            pinged_seconds: 0,
            answered_seconds: rng.u32(..),
        }],
        extensions: rng.bool().then(|| Extensions {
            labels: Labels {
                hostname: "cache-1.example".into(),
                client_ipv4: Some(Ipv4Addr::LOCALHOST),
                client_port: 7000,
                ..Labels::default()
            },
            shard: Some(other.shard),
            forgotten: Vec::from_iter((rng.u8(..8) == 0).then(|| (third.id, rng.u64(..)))),
        }),
    };
    let epoch = *pick(
        rng,
        &[
            0,
            sender.epoch,
            topology.current_epoch.saturating_add(1),
            u64::MAX,
        ],
    );
    let body = match rng.u8(..14) {
        0 => return Message::Light(publication),
        1 => Body::Publish(publication),
        2 => Body::Fail(other.id),
        3 => Body::VoteRequest {
            is_forced: rng.bool(),
        },
        4 => Body::Vote,
        5 => Body::PauseRequest,
        6 => Body::Update(Claim {
            owner: other.id,
            epoch,
            slots: third.slots.clone(),
        }),
        _ => Body::Heartbeat(heartbeat),
    };
    let header = Header {
        sender: if rng.u8(..8) == 0 {
            Id::random(rng)
        } else {
            sender.id
        },
        address: sender.address.clone(),
        flags: sender.flags,
        primary: rng.bool().then_some(other.id),
        current_epoch: epoch,
        epoch,
        slots: third.slots.clone(),
        offset: rng.u64(..),
        is_cluster_down: false,
        is_paused: rng.bool(),
    };
    Message::Full(Box::new(header), body)
}

/// Most of a message is its bitmap of slots, which is left alone.
fn damage(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let cut = bytes.len().min(80);
    let tail = bytes.len().min(2128);
    let mut parts = [&bytes[..cut], &bytes[cut..tail], &bytes[tail..]].map(Vec::from);
    let part = &mut parts[2 * rng.usize(..2)];
    *part = mutate(
        rng,
        part,
        &[b"\0", b"\n", b" ", b",", b"\x80\x04", b"\0\x63"],
    );
    let mut bytes = parts.concat();
    let len = (bytes.len() as u32).to_be_bytes();
    if let Some(field) = bytes.get_mut(4..8).filter(|_| rng.u8(..4) > 0) {
        field.copy_from_slice(&len);
    }
    bytes
}

/// Returns the links that it has opened.
fn flush(cluster: &mut Cluster) -> Vec<LinkId> {
    let output = cluster.take_output();
    if output.must_save {
        assert_eq!(load(&cluster.file()).me, cluster.topology().me);
    }
    let mut opened = Vec::new();
    for action in output.actions {
        match action {
            Action::Connect(link, ..) => opened.push(link),
            Action::Send(_, message) => assert!(decode(&encode(&message, false), false).is_ok()),
            _ => {}
        }
    }
    opened
}

#[test]
fn fuzzed_messages_are_refused_skipped_or_survived() {
    run_reaching(&["malformed", "skipped", "taken"], |rng, reached| {
        let topology = load(FILES[rng.usize(..FILES.len())]);
        let mut cluster = Cluster::new(options(), Some(topology), NOW, rng.u64(..));
        let (ip, mut links) = (Ipv4Addr::LOCALHOST.into(), Vec::new());
        for step in 0..40 {
            cluster.observe(NOW + step * 300, Progress::default());
            cluster.tick();
            links.extend(flush(&mut cluster));
            links.push(cluster.accept(ip, ip));
            links.retain(|&link| cluster.link(link).is_some());
            let (link, is_tls) = (*pick(rng, &links), rng.bool());
            cluster.connected(link);
            let sample = message(rng, cluster.topology());
            let mut bytes = encode(&sample, is_tls);
            assert_eq!(decode(&bytes, is_tls), Ok(Some(sample)));
            if rng.bool() {
                bytes = damage(rng, &bytes);
            }
            blame(&[&bytes], || {
                let len = bytes.first_chunk().and_then(|it| message_len(it, 0).ok());
                match len
                    .and_then(|len| bytes.get(..len))
                    .map(|it| decode(it, is_tls))
                {
                    None | Some(Err(_)) => reached.note("malformed"),
                    Some(Ok(None)) => reached.note("skipped"),
                    Some(Ok(Some(message))) => {
                        reached.note("taken");
                        cluster.receive(link, message);
                    }
                }
                links.extend(flush(&mut cluster));
            });
        }
    });
}

#[test]
fn fuzzed_nodes_files_are_refused_or_can_be_run_and_saved() {
    let tokens = [
        "myself,",
        "slave",
        ",handshake",
        "noflags",
        " ",
        "\n",
        ",",
        "-",
        "=",
        "@",
        " 0-9",
    ];
    run_reaching(&["refused", "read"], |rng, reached| {
        let sample = pick(rng, &FILES).as_bytes();
        let bytes = mutate(rng, sample, &tokens.map(str::as_bytes));
        let (text, is_tls) = (String::from_utf8_lossy(&bytes), rng.bool());
        blame(&[&bytes], || {
            let Ok(topology) = Topology::from_file(&text, is_tls) else {
                return reached.note("refused");
            };
            reached.note("read");
            let saved = Topology::from_file(&topology.to_file(is_tls), is_tls).unwrap();
            assert_eq!(saved.to_file(is_tls), topology.to_file(is_tls));
            let mut cluster = Cluster::new(options(), Some(topology), NOW, 0);
            cluster.tick();
            flush(&mut cluster);
        });
    });
}

#[test]
fn the_files_of_every_kind_of_node_give_the_same_cluster() {
    for text in FILES {
        let topology = load(text);
        let (me, other) = (topology.me(), topology.owner(16383).unwrap());
        assert_eq!(
            (me.address.port, me.address.bus_port, me.epoch),
            (7001, 17001, 1)
        );
        assert_eq!(Vec::from_iter(me.slots.ranges()), [0..=5460, 5462..=5462]);
        assert_eq!(other.labels.hostname, "cache-3.example");
        assert_eq!(topology.open_slots[&7], OpenSlot::MigratingTo(other.id));
        assert_eq!(
            topology.open_slots[&16000],
            OpenSlot::ImportingFrom(other.id)
        );
        assert_eq!(topology.replicas(me.id).next().unwrap().shard, me.shard);
        assert_eq!((topology.current_epoch, topology.last_vote_epoch), (6, 5));
    }
    assert_eq!(load(FILES[0]).to_file(false), FILES[0]);
}

#[test]
fn a_file_keeps_both_ports_whichever_the_bus_uses() {
    let (plain, secure) = (load(FILES[0]), load(FILES[0]).to_file(true));
    assert!(secure.contains(" 10.0.0.1:8001@17001,,tcp-port=7001,"));
    assert_eq!(load(&secure).me().address, plain.me().address);
    let old = Topology::from_file(FILES[1], true).unwrap();
    assert_eq!(
        (old.me().address.port, old.me().address.tls_port),
        (0, 7001)
    );
}
