//! Every black-box test, in one binary to save link time: one module per topic.

mod bitmaps;
mod blocking;
mod eviction;
mod hyperloglog;
mod lifecycle;
mod protocol;
mod pubsub;
mod races;
mod random;
mod scripting;
mod streams;
mod transactions;
