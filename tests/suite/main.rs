//! Every black-box test, in one binary to save link time: one module per topic.

mod bitmaps;
mod blocking;
mod compatibility;
mod connection;
mod eviction;
mod expiry;
mod geo;
mod hashes;
mod hyperloglog;
mod keys;
mod lifecycle;
mod lists;
mod protocol;
mod pubsub;
mod races;
mod random;
mod sampling;
mod scripting;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
