//! Replication, on Redis's protocol. The stream itself is `order::journal`.
//!
//! - `commands`, `handshake`, `waits`: REPLICAOF and ROLE; PSYNC and REPLCONF; WAIT and WAITAOF.
//! - `supervisor`: the thread that changes the role, and tends the replicas.
//! - `role`, `failover`: becoming a replica or a primary, and handing over to a replica.
//! - `replicas`, `transfer`: answering and watching replicas, and sending them a snapshot.
//! - `link`: following a primary.
//! - `info`: INFO's section.

mod commands;
mod failover;
mod handshake;
mod info;
mod link;
mod replicas;
mod role;
mod supervisor;
mod transfer;
mod waits;

pub use info::info_fields;
pub use link::refuses_empty_primary;
pub use replicas::{ask_for_offsets, forget, pass_on_setslot, wait_for_replicas};
pub use role::{change as change_primary, prepare, relocate as relocate_primary};
pub use supervisor::supervise_for_ever;
pub use waits::{commands as wait_commands, count_copies, write_copies};

use crate::engine::prelude::Command;

pub fn commands() -> Vec<Command> {
    let families = [
        commands::commands(),
        handshake::commands(),
        failover::commands(),
    ];
    families.into_iter().flatten().collect()
}
