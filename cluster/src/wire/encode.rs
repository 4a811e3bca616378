//! Writing messages.

use super::*;

const LEN_AT: usize = 4;
const EXTENSION_COUNT_AT: usize = 2214;

/// A publication's channel and payload must together be well under 4 GiB.
pub fn encode(message: &Message, is_tls: bool) -> Vec<u8> {
    let mut out = Writer(Vec::new());
    let code = message.kind() as u16;
    out.bytes(SIGNATURE);
    out.u32(0);
    match message {
        Message::Light(publication) => {
            out.u16s([VERSION, 0, code | LIGHT, 0]);
            out.publication(publication);
        }
        Message::Full(header, body) => {
            out.header(code, header, body, is_tls);
            out.body(body, is_tls);
        }
    }
    let len = out.0.len() as u32;
    out.patch(LEN_AT, &len.to_be_bytes());
    out.0
}

struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn padded(&mut self, bytes: &[u8], len: usize) {
        let end = self.0.len() + len;
        self.bytes(bytes);
        self.0.resize(end, 0);
    }

    fn patch(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..][..bytes.len()].copy_from_slice(bytes);
    }

    fn u16s<const COUNT: usize>(&mut self, numbers: [u16; COUNT]) {
        self.bytes(numbers.map(u16::to_be_bytes).as_flattened());
    }

    fn u32(&mut self, number: u32) {
        self.bytes(&number.to_be_bytes());
    }

    fn u64(&mut self, number: u64) {
        self.bytes(&number.to_be_bytes());
    }

    fn header(&mut self, code: u16, header: &Header, body: &Body, is_tls: bool) {
        let (rumours, mut bits) = match body {
            Body::Heartbeat(it) if it.extensions.is_some() => (it.gossip.len(), HAS_EXTENSIONS),
            Body::Heartbeat(it) => (it.gossip.len(), 0),
            Body::VoteRequest { is_forced: true } => (0, FORCED),
            _ => (0, 0),
        };
        if header.is_paused {
            bits |= PAUSED;
        }
        let address = &header.address;
        self.0.reserve(HEADER_LEN);
        self.u16s([VERSION, address.client_port(is_tls), code, rumours as u16]);
        self.u64(header.current_epoch);
        self.u64(header.epoch);
        self.u64(header.offset);
        self.bytes(header.sender.as_bytes());
        header.slots.write(&mut self.0);
        self.padded(header.primary.as_ref().map_or(&[], Id::as_bytes), Id::LEN);
        self.padded(address.ip.as_bytes(), IP_LEN);
        self.padded(&[], 2 + RESERVED_LEN);
        let other_port = address.client_port(!is_tls);
        self.u16s([other_port, address.bus_port, header.flags.bits()]);
        self.bytes(&[header.is_cluster_down.into(), bits, 0, 0]);
    }

    fn body(&mut self, body: &Body, is_tls: bool) {
        match body {
            Body::Heartbeat(heartbeat) => {
                for rumour in &heartbeat.gossip {
                    self.rumour(rumour, is_tls);
                }
                if let Some(extensions) = &heartbeat.extensions {
                    self.extensions(extensions);
                }
            }
            Body::Fail(id) => self.bytes(id.as_bytes()),
            Body::Publish(publication) => self.publication(publication),
            Body::Update(claim) => {
                self.u64(claim.epoch);
                self.bytes(claim.owner.as_bytes());
                claim.slots.write(&mut self.0);
            }
            Body::VoteRequest { .. } | Body::Vote | Body::PauseRequest => {}
        }
    }

    fn rumour(&mut self, rumour: &Rumour, is_tls: bool) {
        let address = &rumour.address;
        self.bytes(rumour.id.as_bytes());
        self.u32(rumour.pinged_seconds);
        self.u32(rumour.answered_seconds);
        self.padded(address.ip.as_bytes(), IP_LEN);
        self.u16s([address.client_port(is_tls), address.bus_port]);
        self.u16s([rumour.flags.bits(), address.client_port(!is_tls), 0]);
    }

    fn extensions(&mut self, all: &Extensions) {
        let labels = &all.labels;
        let text = |text: String| (!text.is_empty()).then(|| (text + "\0").into_bytes());
        let port = |port: u16| (port != 0).then(|| port.to_be_bytes().to_vec());
        let (ipv4, ipv6) = (labels.client_ipv4, labels.client_ipv6);
        let single = [
            (HOSTNAME, text(labels.hostname.clone())),
            (NODE_NAME, text(labels.name.clone())),
            (SHARD_ID, all.shard.map(|id| id.as_bytes().to_vec())),
            (CLIENT_IPV4, ipv4.and_then(|ip| text(ip.to_string()))),
            (CLIENT_IPV6, ipv6.and_then(|ip| text(ip.to_string()))),
            (CLIENT_PORT, port(labels.client_port)),
            (CLIENT_TLS_PORT, port(labels.client_tls_port)),
        ];
        let forgotten = all.forgotten.iter().map(|(id, seconds)| {
            let data = [id.as_bytes(), &seconds.to_be_bytes()].concat();
            (FORGOTTEN_NODE, Some(data))
        });
        let mut count = 0u16;
        for (kind, data) in single.into_iter().chain(forgotten) {
            let Some(data) = data else { continue };
            let len = data.len().next_multiple_of(8);
            self.u32(8 + len as u32);
            self.u16s([kind, 0]);
            self.padded(&data, len);
            count += 1;
        }
        self.patch(EXTENSION_COUNT_AT, &count.to_be_bytes());
    }

    fn publication(&mut self, publication: &Publication) {
        self.u32(publication.channel.len() as u32);
        self.u32(publication.payload.len() as u32);
        self.bytes(&publication.channel);
        self.bytes(&publication.payload);
    }
}
