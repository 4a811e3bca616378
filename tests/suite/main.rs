//! Every black-box test, in one binary to save link time: one module per topic.

mod blocking;
mod eviction;
mod lifecycle;
mod protocol;
mod pubsub;
mod races;
mod random;
mod scripting;
mod transactions;
