//! `nodes.conf`. It is replaced whole, by a rename, and stays locked throughout: two servers with
//! one file would be one node with two votes.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use keyloom_cluster::Topology;

use crate::base::directory;

const MAX_BYTES: u64 = 16 << 20;

pub struct NodesFile {
    path: PathBuf,
    locked: File,
}

impl NodesFile {
    /// There is no topology in a new or empty file. An error is one line for the operator.
    pub fn open(path: &Path, is_tls: bool) -> Result<(Self, Option<Topology>), String> {
        let failed =
            |error: &dyn std::fmt::Display| format!("cannot use {}: {error}", path.display());
        let (file, text) = Self::lock_and_read(path).map_err(|error| failed(&error))?;
        let topology = (!text.is_empty()).then(|| Topology::from_file(&text, is_tls));
        Ok((file, topology.transpose().map_err(|error| failed(&error))?))
    }

    fn lock_and_read(path: &Path) -> io::Result<(Self, String)> {
        let in_use = || io::Error::other("another node has locked it");
        let locked = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(path)?;
        if !locked.metadata()?.is_file() || locked.metadata()?.len() > MAX_BYTES {
            return Err(io::Error::other("it is no file of nodes"));
        }
        locked.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => in_use(),
            TryLockError::Error(error) => error,
        })?;
        // Its owner may have replaced it just now.
        if locked.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(in_use());
        }
        let mut text = String::new();
        (&locked).read_to_string(&mut text)?;
        let path = fs::canonicalize(path)?;
        Ok((Self { path, locked }, text))
    }

    /// An error is one line for the operator.
    pub fn save(&mut self, text: &str) -> Result<(), String> {
        (self.replace(text))
            .map_err(|error| format!("cannot write {}: {error}", self.path.display()))
    }

    fn replace(&mut self, text: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension("tmp");
        let mut file = File::create(&draft)?;
        file.try_lock()?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, &self.path)?;
        self.locked = file;
        directory::sync(self.path.parent().unwrap_or(Path::new("/")))
    }
}
