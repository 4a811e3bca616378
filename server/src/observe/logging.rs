//! The log, on standard output.

use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::config::{LogFormat, LogLevel, Settings};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

pub fn start(settings: &Settings) {
    let (level, handle) = reload::Layer::new(settings.loglevel.filter());
    LEVEL.get_or_init(|| handle);
    // Reporting a failed write would panic if standard error had been closed too.
    let lines = fmt::layer().with_target(false).log_internal_errors(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(level)
        .with(lines)
        .init();
}

pub fn set_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        // This fails only once the subscriber is gone, and it is never dropped.
        let _ = handle.reload(level.filter());
    }
}
