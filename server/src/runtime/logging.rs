//! The log, on standard output.

use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, Settings, log_filter};

pub fn start(settings: &Settings) {
    // Reporting a failed write would panic if standard error had been closed too.
    let lines = fmt::layer().with_target(false).log_internal_errors(false);
    let lines = match settings.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(log_filter(settings.loglevel))
        .with(lines)
        .init();
}
