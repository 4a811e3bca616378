//! Publishing and subscribing.

use keyloom_cluster::wire::Publication;
use keyloom_shard::glob_matches;

use super::optional_argument;
use crate::catalog::Topic;
use crate::catalog::Topic::{Channel, Pattern, ShardChannel};
use crate::engine::prelude::*;
use crate::state::pubsub;

pub fn commands() -> Vec<Command> {
    let own = Flags::NO_SCRIPT | Flags::LOADING | Flags::SUBSCRIBED;
    let ask = Flags::LOADING;
    let send = ask | Flags::FAST | Flags::PUBLISHES | Flags::LEAVES_KEYS;
    vec![
        row("subscribe", -2, own | Flags::SUBSCRIBES, |c, a, r| {
            subscribe(Channel, c, a, r)
        })
        .syntax("channel...")
        .about("Listens to channels."),
        row(
            "psubscribe",
            -2,
            own | Flags::SUBSCRIBES_BY_PATTERN,
            |c, a, r| subscribe(Pattern, c, a, r),
        )
        .syntax("pattern:pattern...")
        .about("Listens to the channels that match patterns."),
        row("ssubscribe", -2, own | Flags::SUBSCRIBES, |c, a, r| {
            subscribe(ShardChannel, c, a, r)
        })
        .syntax("channel...")
        .places(&[KeyPlace::ALL])
        .about("Listens to shard channels."),
        row("unsubscribe", -1, own, |c, a, r| {
            unsubscribe(Channel, c, a, r)
        })
        .syntax("[channel...]")
        .about("Stops listening to channels."),
        row("punsubscribe", -1, own, |c, a, r| {
            unsubscribe(Pattern, c, a, r)
        })
        .syntax("[pattern:pattern...]")
        .about("Stops listening to patterns."),
        row("sunsubscribe", -1, own, |c, a, r| {
            unsubscribe(ShardChannel, c, a, r)
        })
        .syntax("[channel...]")
        .places(&[KeyPlace::ALL])
        .about("Stops listening to shard channels."),
        row("publish", 3, send, |c, a, r| publish(Channel, c, a, r))
            .syntax("channel message")
            .about("Sends a message to a channel."),
        row("spublish", 3, send, |c, a, r| {
            publish(ShardChannel, c, a, r)
        })
        .syntax("channel message")
        .places(&[KeyPlace::FIRST])
        .about("Sends a message to a shard channel."),
        row("pubsub|channels", -2, ask, |c, a, r| {
            channels(Channel, c, a, r)
        })
        .syntax("[pattern:pattern]")
        .about("Lists the channels that have subscribers."),
        row("pubsub|shardchannels", -2, ask, |c, a, r| {
            channels(ShardChannel, c, a, r)
        })
        .syntax("[pattern:pattern]")
        .about("Lists the shard channels that have subscribers."),
        row("pubsub|numsub", -2, ask, |c, a, r| numsub(Channel, c, a, r))
            .syntax("[channel...]")
            .about("Counts channels' subscribers."),
        row("pubsub|shardnumsub", -2, ask, |c, a, r| {
            numsub(ShardChannel, c, a, r)
        })
        .syntax("[channel...]")
        .about("Counts shard channels' subscribers."),
        row("pubsub|help", 2, ask, super::help)
            .reported_flags("loading stale")
            .categories(&["slow"])
            .about("Lists the subcommands."),
        row("pubsub|numpat", 2, ask, numpat).about("Counts the patterns that have subscribers."),
    ]
}

fn subscribe(topic: Topic, call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let (client, command) = (call.session.client.clone(), args.name());
    let wanted: usize = args.words().iter().skip(1).map(pubsub::cost).sum();
    if client.details.lock().subscriptions.bytes() + wanted
        > call.settings.client_query_buffer_limit
    {
        return Err(Error::TooManySubscriptions);
    }
    client.set_push_version(call.session.version);
    for name in args {
        call.state.pubsub.subscribe(&client, topic, name);
        confirm(command, topic, Some(name), call, reply);
    }
    Ok(())
}

fn unsubscribe(topic: Topic, call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let (client, command) = (call.session.client.clone(), args.name());
    let mut names: Vec<Box<[u8]>> = args.map(Box::from).collect();
    if names.is_empty() {
        names.extend(
            client
                .details
                .lock()
                .subscriptions
                .of(topic)
                .iter()
                .cloned(),
        );
    }
    if names.is_empty() {
        confirm(command, topic, None, call, reply);
    }
    for name in names {
        call.state.pubsub.unsubscribe(&client, topic, &name);
        if !call.in_transaction {
            // No message may follow the confirmation.
            let ((bytes, splices), mut start) = (client.take_pushes(), 0);
            for (at, blob) in splices.from(0) {
                reply.raw(&bytes[std::mem::replace(&mut start, *at)..*at]);
                reply.raw(blob);
            }
            reply.raw(&bytes[start..]);
        }
        confirm(command, topic, Some(&name), call, reply);
    }
    Ok(())
}

fn confirm(command: &str, topic: Topic, name: Option<&[u8]>, call: &mut Call, reply: &mut Reply) {
    let subscriptions = &call.session.client.details.lock().subscriptions;
    let counted: &[Topic] = if topic == ShardChannel {
        &[ShardChannel]
    } else {
        &[Channel, Pattern]
    };
    call.session.subscribed = !subscriptions.is_empty();
    reply.push(3);
    reply.bulk(command);
    reply.bulk_or_null(name);
    reply.count(
        counted
            .iter()
            .map(|&topic| subscriptions.of(topic).len())
            .sum(),
    );
}

fn publish(topic: Topic, call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    // Events from earlier in the same transaction or script go first.
    let (state, settings) = (call.state, call.settings);
    state
        .pubsub
        .publish_key_events(settings, &mut call.view.effects().notifications);
    let (channel, message) = (args.bytes()?, args.bytes()?);
    reply.count(state.pubsub.publish(settings, topic, channel, message));
    if let Some(node) = state.cluster.get().filter(|_| !call.session.replays()) {
        let publication = Publication {
            is_sharded: topic == ShardChannel,
            channel: channel.into(),
            payload: message.into(),
        };
        node.publish(publication, || state.clients.pause.write_holds.mark());
    }
    Ok(())
}

fn channels(topic: Topic, call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let pattern = optional_argument(&args, "PUBSUB")?.unwrap_or(b"*");
    let mut names = call.state.pubsub.names(topic);
    names.retain(|name| glob_matches(pattern, name));
    reply.bulks(names.iter());
    Ok(())
}

fn numsub(topic: Topic, call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    reply.array(2 * args.len());
    for name in args {
        reply.bulk(name);
        reply.count(call.state.pubsub.subscriber_count(topic, name));
    }
    Ok(())
}

fn numpat(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.count(call.state.pubsub.count(Pattern));
    Ok(())
}
