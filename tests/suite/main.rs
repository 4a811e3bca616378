//! Every black-box test, in one binary to save link time: one module per topic.

mod blocking;
mod lifecycle;
mod protocol;
mod races;
mod random;
mod transactions;
