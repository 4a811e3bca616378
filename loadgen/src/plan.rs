//! What a run is to do, and what ends it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

use crate::workload::Workload;

pub const INTERRUPTED_STATUS: u8 = 130;

/// Ends every worker early.
#[derive(Default)]
pub struct Stop {
    interrupted: Arc<AtomicBool>,
    failed: AtomicBool,
}

impl Stop {
    /// The first signal ends the run, and the second the process.
    pub fn watch_signals(&self) -> std::io::Result<()> {
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_shutdown(
                signal,
                INTERRUPTED_STATUS.into(),
                self.interrupted.clone(),
            )?;
            flag::register(signal, self.interrupted.clone())?;
        }
        Ok(())
    }

    pub fn fail(&self) {
        self.failed.store(true, Relaxed);
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    pub fn is_set(&self) -> bool {
        self.is_interrupted() || self.failed.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
pub enum Limit {
    Time(Duration),
    Requests(u64),
    /// This many chosen keys, and whatever requests follow from them.
    Keys(u64),
}

#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub workload: &'a Workload<'a>,
    pub limit: Limit,
    pub rate: Option<f64>,
    pub threads: usize,
    pub pipeline: usize,
    pub timeout: Duration,
    pub stop: &'a Stop,
}

impl Plan<'_> {
    /// The time between points on the charts.
    pub fn tick(&self) -> Duration {
        match self.limit {
            Limit::Time(limit) => {
                (limit / 100).clamp(Duration::from_millis(100), Duration::from_secs(1))
            }
            _ => Duration::from_millis(250),
        }
    }
}
