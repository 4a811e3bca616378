//! The seam between a core and the kernel: attach, read, write, sleep and wake. Both drivers run
//! the same [`Core`], and differ only in how they learn that a socket is ready.

mod epoll;
mod linger;
mod polling;
pub mod tls;
mod uring;

use std::io;

use crossbeam_channel::Sender;

use super::core::Core;
use crate::config::Driver;

/// Settles `auto`, and says why.
pub fn choose(wanted: Driver) -> Result<Driver, String> {
    if wanted == Driver::Epoll {
        return Ok(wanted);
    }
    let (driver, reason) = match (wanted, uring::probe()) {
        // It would be glommio wherever that came within 10% of epoll; see docs/performance.md.
        (Driver::Auto, Ok(())) => (Driver::Epoll, "it is the faster, and takes less CPU".into()),
        (Driver::Auto, Err(reason)) => (
            Driver::Epoll,
            format!("io_uring is not available: {reason}"),
        ),
        (_, Ok(())) => (wanted, "io_uring is available".into()),
        (_, Err(reason)) => {
            return Err(format!(
                "--io glommio needs io_uring, which is not available: {reason}"
            ));
        }
    };
    tracing::info!("Using the {driver} driver: {reason}");
    Ok(driver)
}

/// Reports on `started` whether the driver came up, and if it did, runs `core` for ever.
pub fn run(driver: Driver, core: Core, started: &Sender<io::Result<()>>) {
    let announce = || _ = started.send(Ok(()));
    let Err(error) = match driver {
        Driver::Epoll => epoll::run(core, announce),
        Driver::Glommio | Driver::Auto => uring::run(core, announce),
    };
    if let Err(unheard) = started.send(Err(error)) {
        panic!("the {driver} driver failed: {:?}", unheard.0);
    }
}
