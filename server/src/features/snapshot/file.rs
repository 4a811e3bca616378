//! A snapshot file being written. It takes the place of the previous one only once it is whole
//! and on the disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use keyloom_shard::rdb::{Checksum, Chunk, Output, Version};

use crate::base::directory;

const BUFFER_BYTES: usize = 256 << 10;

/// As an [`Output`] it never fails: it keeps the first error for [`Self::commit`], and drops all
/// that follows.
pub struct Draft {
    file: File,
    path: PathBuf,
    destination: PathBuf,
    buffer: Vec<u8>,
    /// Of all but the header, whose version is known only at the end.
    checksum: Checksum,
    error: Option<io::Error>,
    committed: bool,
}

/// One name for each destination, so that drafts left by kills do not pile up.
pub fn draft_path(destination: &Path) -> PathBuf {
    destination.with_added_extension("partial")
}

impl Draft {
    pub fn create(destination: &Path) -> io::Result<Self> {
        let path = draft_path(destination);
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)?;
        // Another server with the same directory may be writing it, or may just have renamed it.
        if file
            .try_lock()
            .is_err_and(|error| matches!(error, fs::TryLockError::WouldBlock))
            || fs::metadata(&path)?.ino() != file.metadata()?.ino()
        {
            return Err(io::Error::other(
                "another process is saving to the same file",
            ));
        }
        let error = file
            .set_len(0)
            .and_then(|()| file.write_all(&Version::PLAIN.header()))
            .err();
        Ok(Self {
            file,
            path,
            destination: destination.into(),
            buffer: Vec::with_capacity(BUFFER_BYTES),
            checksum: Checksum::default(),
            error,
            committed: false,
        })
    }

    pub fn commit(mut self, version: Version) -> io::Result<()> {
        Chunk::end().write(&mut self);
        self.flush_then(&[]);
        self.error.take().map_or(Ok(()), Err)?;
        let header = version.header();
        self.file
            .write_all(&self.checksum.after(&header).to_le_bytes())?;
        self.file.write_all_at(&header, 0)?;
        self.file.sync_all()?;
        fs::rename(&self.path, &self.destination)?;
        self.committed = true;
        directory::sync(self.destination.parent().unwrap_or(Path::new(".")))
    }

    /// Writes the buffer, and then `bytes`.
    fn flush_then(&mut self, bytes: &[u8]) {
        for part in [&self.buffer[..], bytes] {
            if self.error.is_none() {
                self.checksum.add(part);
                self.error = self.file.write_all(part).err();
            }
        }
        self.buffer.clear();
        // SAFETY: the call takes no pointer. It only starts the write-back that `commit` waits for.
        unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    }
}

impl Output for Draft {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() <= BUFFER_BYTES {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.flush_then(bytes);
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.committed {
            _ = fs::remove_file(&self.path);
        }
    }
}
