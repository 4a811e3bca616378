//! The settings of Cluster mode.

use std::sync::Arc;

use super::text::choice;
use crate::base::SlotMap;

choice!(ClusterMode { Off = "no", On = "yes", Emulated = "emulated" });

#[derive(Debug, Clone)]
pub struct ClusterSettings {
    pub mode: ClusterMode,
    pub reads_when_down: bool,
    pub shard_channels_when_down: bool,
    /// Set in a real cluster alone. It is no setting, but changes as rarely, and is read as often.
    pub map: Option<Arc<SlotMap>>,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            mode: ClusterMode::Off,
            reads_when_down: false,
            shard_channels_when_down: true,
            map: None,
        }
    }
}
