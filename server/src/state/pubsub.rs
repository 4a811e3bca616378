//! Who subscribes to what, and delivery to them.
//!
//! One lock covers a whole PUBLISH, which appends the message to each subscriber's inbox. So a
//! confirmed subscription misses nothing, and all subscribers see messages in the same order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use keyloom_protocol::{Blob, Reply, Version};
use keyloom_shard::{Notification, glob_matches};
use parking_lot::Mutex;

use crate::catalog::Topic;
use crate::config::Settings;
use crate::state::Client;

/// Subscribers share one copy of a message this long.
const SHARED_MESSAGE_BYTES: usize = 4 << 10;

/// One client's subscriptions.
#[derive(Default)]
pub struct Subscriptions {
    names: [BTreeSet<Box<[u8]>>; 3],
    bytes: usize,
}

impl Subscriptions {
    pub fn of(&self, topic: Topic) -> &BTreeSet<Box<[u8]>> {
        &self.names[topic as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// Roughly the memory that they take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// By client id.
type Subscribers = BTreeMap<u64, Arc<Client>>;

/// By [`Topic`], and then by name.
type Topics = [HashMap<Box<[u8]>, Subscribers>; 3];

#[derive(Default)]
pub struct PubSub {
    topics: CachePadded<Mutex<Topics>>,
    key_event_subscriptions: AtomicUsize,
}

/// Roughly the memory that one subscription takes.
pub fn cost(name: &[u8]) -> usize {
    2 * name.len() + 256
}

impl PubSub {
    pub fn subscribe(&self, client: &Arc<Client>, topic: Topic, name: &[u8]) {
        let mut topics = self.topics.lock();
        let subscriptions = &mut client.details.lock().subscriptions;
        if subscriptions.names[topic as usize].insert(name.into()) {
            subscriptions.bytes += cost(name);
            topics[topic as usize]
                .entry(name.into())
                .or_default()
                .insert(client.id, client.clone());
            self.key_event_subscriptions
                .fetch_add(topic.may_carry_key_events(name).into(), Ordering::Relaxed);
        }
    }

    pub fn unsubscribe(&self, client: &Client, topic: Topic, name: &[u8]) {
        let names = &mut self.topics.lock()[topic as usize];
        let subscriptions = &mut client.details.lock().subscriptions;
        if subscriptions.names[topic as usize].remove(name) {
            subscriptions.bytes -= cost(name);
            names
                .get_mut(name)
                .and_then(|subscribers| subscribers.remove(&client.id));
            if names.get(name).is_some_and(Subscribers::is_empty) {
                names.remove(name);
            }
            self.key_event_subscriptions
                .fetch_sub(topic.may_carry_key_events(name).into(), Ordering::Relaxed);
        }
    }

    pub fn unsubscribe_all(&self, client: &Client) {
        for topic in Topic::ALL {
            let names = client.details.lock().subscriptions.of(topic).clone();
            names
                .iter()
                .for_each(|name| self.unsubscribe(client, topic, name));
        }
    }

    /// Whether anyone might be listening to keyspace events.
    pub fn hears_key_events(&self) -> bool {
        self.key_event_subscriptions.load(Ordering::Relaxed) > 0
    }

    /// How many names have a subscriber.
    pub fn count(&self, topic: Topic) -> usize {
        self.topics.lock()[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Box<[u8]>> {
        self.topics.lock()[topic as usize].keys().cloned().collect()
    }

    pub fn subscriber_count(&self, topic: Topic, name: &[u8]) -> usize {
        self.topics.lock()[topic as usize]
            .get(name)
            .map_or(0, Subscribers::len)
    }

    /// Returns how many subscriptions received the message.
    pub fn publish(
        &self,
        settings: &Settings,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
    ) -> usize {
        let topics = self.topics.lock();
        deliver(
            &topics,
            settings,
            topic,
            (channel, message),
            &mut Vec::new(),
        )
    }

    pub fn publish_key_events(&self, settings: &Settings, events: &mut Vec<Notification>) {
        if events.is_empty() || !self.hears_key_events() {
            return events.clear();
        }
        let (topics, mut channel, mut bytes) = (self.topics.lock(), Vec::new(), Vec::new());
        for Notification { key, event } in events.drain(..) {
            let mut announce = |family: &[u8], subject: &[u8], message| {
                channel.clear();
                for part in [
                    family,
                    itoa::Buffer::new().format(key.db.0).as_bytes(),
                    b"__:",
                    subject,
                ] {
                    channel.extend_from_slice(part);
                }
                deliver(
                    &topics,
                    settings,
                    Topic::Channel,
                    (&channel, message),
                    &mut bytes,
                );
            };
            if settings.key_events.by_key {
                announce(b"__keyspace@", &key.bytes, event.as_bytes());
            }
            if settings.key_events.by_event {
                announce(b"__keyevent@", event.as_bytes(), &key.bytes);
            }
        }
    }
}

/// Returns how many subscriptions received the message. `bytes` is room to work in.
fn deliver(
    topics: &Topics,
    settings: &Settings,
    topic: Topic,
    (channel, message): (&[u8], &[u8]),
    bytes: &mut Vec<u8>,
) -> usize {
    let mut blob = None;
    let mut send = |subscribers: &Subscribers, words: &[&[u8]]| {
        bytes.clear();
        let mut push = Reply::new(bytes, Version::Resp3);
        push.push(words.len() + 1);
        words.iter().for_each(|word| push.bulk(word));
        if message.len() < SHARED_MESSAGE_BYTES {
            push.bulk(message);
        } else {
            blob.get_or_insert_with(|| Blob::from(message.to_vec()));
        }
        subscribers
            .values()
            .for_each(|client| client.push(bytes, blob.as_ref(), settings));
        subscribers.len()
    };
    let kind: &[u8] = if topic == Topic::Channel {
        b"message"
    } else {
        b"smessage"
    };
    let mut receivers = topics[topic as usize]
        .get(channel)
        .map_or(0, |to| send(to, &[kind, channel]));
    for (pattern, to) in topics[Topic::Pattern as usize]
        .iter()
        .filter(|_| topic == Topic::Channel)
    {
        if glob_matches(pattern, channel) {
            receivers += send(to, &[b"pmessage", pattern, channel]);
        }
    }
    receivers
}
