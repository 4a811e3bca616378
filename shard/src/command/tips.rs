//! Tips tell a proxy or a cluster's client where to send a command, and what to make of the replies.

/// The same request on the same data may get another reply.
pub const VARIES: &str = "nondeterministic_output";
pub const UNORDERED: &str = "nondeterministic_output_order";

/// Replicas too.
pub const TO_ALL_NODES: &str = "request_policy:all_nodes";
pub const TO_ALL_SHARDS: &str = "request_policy:all_shards";
/// Each shard gets the part with its own keys.
pub const BY_KEY: &str = "request_policy:multi_shard";
pub const SPECIAL_REQUEST: &str = "request_policy:special";

pub const ALL_SUCCEED: &str = "response_policy:all_succeeded";
pub const ONE_SUCCEEDS: &str = "response_policy:one_succeeded";
pub const SUM: &str = "response_policy:agg_sum";
pub const MINIMUM: &str = "response_policy:agg_min";
pub const LOGICAL_AND: &str = "response_policy:agg_logical_and";
pub const SPECIAL_REPLY: &str = "response_policy:special";
