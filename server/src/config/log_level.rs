//! Applies `loglevel` to the log, at the start and when it changes.

use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Registry, reload};

use super::LogLevel;

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

/// The log's first layer.
pub fn log_filter(level: LogLevel) -> reload::Layer<LevelFilter, Registry> {
    let (layer, handle) = reload::Layer::new(level.filter());
    LEVEL.get_or_init(|| handle);
    layer
}

pub fn set_log_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        // This fails only once the subscriber is gone, and it is never dropped.
        let _ = handle.reload(level.filter());
    }
}

impl LogLevel {
    fn filter(self) -> LevelFilter {
        match self {
            LogLevel::Debug => LevelFilter::TRACE,
            LogLevel::Verbose => LevelFilter::DEBUG,
            LogLevel::Notice => LevelFilter::INFO,
            LogLevel::Warning => LevelFilter::WARN,
            LogLevel::Nothing => LevelFilter::OFF,
        }
    }
}
