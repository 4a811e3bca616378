//! Replacing the configuration file whole or not at all.

use std::fs::{self, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use crate::base::directory;
use crate::config::text_file::{self, MAX_BYTES};

pub struct File {
    /// Beyond any symbolic links, which stay as they are.
    path: PathBuf,
    metadata: Metadata,
}

impl File {
    pub fn find(path: &Path) -> Result<Self, String> {
        let found = fs::canonicalize(path).and_then(|path| {
            let metadata = fs::metadata(&path)?;
            // Opening a pipe would wait for ever, and a device must not be replaced.
            match metadata.is_file() {
                true => Ok(Self { path, metadata }),
                false => Err(io::Error::other("it is not a regular file")),
            }
        });
        found.map_err(|error| format!("cannot read {}: {error}", path.display()))
    }

    pub fn read(&self) -> Result<Vec<u8>, String> {
        text_file::read(&self.path)
    }

    pub fn replace(&self, text: &[u8]) -> Result<(), String> {
        (self.write(text)).map_err(|error| format!("cannot write {}: {error}", self.path.display()))
    }

    fn write(&self, text: &[u8]) -> io::Result<()> {
        if text.len() as u64 > MAX_BYTES {
            let reason = format!("it would be larger than {MAX_BYTES} bytes");
            return Err(io::Error::other(reason));
        }
        let directory = self.path.parent().unwrap_or(Path::new("/"));
        // Its name starts with a dot, so no `include` pattern matches one that a crash leaves.
        let temporary = tempfile::NamedTempFile::new_in(directory)?;
        let mut file = temporary.as_file();
        file.write_all(text)?;
        // Only root may give a file away, and others only to their own groups.
        _ = fchown(file, None, Some(self.metadata.gid()));
        _ = fchown(file, Some(self.metadata.uid()), None);
        file.set_permissions(self.metadata.permissions())?;
        file.sync_all()?;
        temporary.persist(&self.path)?;
        directory::sync(directory)
    }
}
