//! A value that is made from files, and made again when they change.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

/// Of the file that a path leads to, so it changes when a link is swapped too.
type Stamp = Option<(u64, u64, u64, i64, i64)>;
type Make<T> = Box<dyn Fn() -> Result<T, String> + Send>;

pub struct Renewing<T> {
    /// For the log.
    what: &'static str,
    paths: Vec<String>,
    make: Make<T>,
    value: T,
    /// The files as they were when `value` was made, and when that last failed.
    used: Vec<Stamp>,
    refused: Option<Vec<Stamp>>,
    checked_at: Instant,
}

impl<T> Renewing<T> {
    pub fn new(
        what: &'static str,
        paths: Vec<String>,
        make: impl Fn() -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        // Before the files are read, so that no change goes unseen.
        let used = stamps(&paths);
        Ok(Self {
            what,
            paths,
            value: make()?,
            make: Box::new(make),
            used,
            refused: None,
            checked_at: Instant::now(),
        })
    }

    pub fn paths(&self) -> &[String] {
        &self.paths
    }

    pub fn value(&self) -> &T {
        &self.value
    }

    /// Looks at the files, unless it has within `interval`. Unusable ones leave the value as it is.
    pub fn renew(&mut self, interval: Duration) {
        if self.checked_at.elapsed() < interval {
            return;
        }
        self.checked_at = Instant::now();
        let (found, what) = (stamps(&self.paths), self.what);
        if found == self.used {
            return;
        }
        // Files that were refused are tried again, as the cause may have been a lack of descriptors.
        match refuse_special_files(&self.paths).and_then(|()| (self.make)()) {
            Ok(value) => {
                tracing::info!("Reloaded {what}");
                (self.value, self.used, self.refused) = (value, found, None);
            }
            Err(_) if self.refused.as_ref() == Some(&found) => {}
            Err(reason) => {
                tracing::warn!("Keeping {what} as they were: {reason}");
                self.refused = Some(found);
            }
        }
    }
}

/// A running server must not wait for a pipe or a terminal.
pub fn refuse_special_files(paths: &[String]) -> Result<(), String> {
    let is_special = |path: &&String| std::fs::metadata(path).is_ok_and(|it| !it.is_file());
    let special = paths.iter().find(is_special);
    special.map_or(Ok(()), |path| Err(format!("{path} is not a regular file")))
}

fn stamps(paths: &[String]) -> Vec<Stamp> {
    let stamp = |path| {
        let it = std::fs::metadata(path).ok().filter(|it| it.is_file())?;
        Some((it.dev(), it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
    };
    paths.iter().map(stamp).collect()
}
