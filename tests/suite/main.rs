//! Every black-box test, in one binary to save link time: one module per topic.

mod lifecycle;
mod races;
mod random;
mod transactions;
