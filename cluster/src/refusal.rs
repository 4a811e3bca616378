//! Why a CLUSTER command is refused, in the words of Redis's replies.

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownPartner(String),
    #[error("The cluster has too many nodes")]
    TooManyNodes,
    #[error("Slot {0} is already busy")]
    SlotBusy(u16),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(u16),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(u16),
    #[error("Slots can only be assigned to a master")]
    SlotsOnReplica,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushWithKeys,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(u16),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(u16),
    #[error("Target node is myself")]
    TargetIsMyself,
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(u16),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateWithData,
    #[error("The specified node is not a master")]
    NotPrimary,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochInCompany,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
}

/// A client's name for a node, as an error quotes it.
pub(crate) fn shown(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(128)]).into()
}
