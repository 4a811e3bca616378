//! Making a rename last through a power cut.

use std::fs::File;
use std::io;
use std::path::Path;

/// Some network and virtual file systems cannot sync a directory. Nothing more can be done there,
/// so that is no failure.
pub fn sync(directory: &Path) -> io::Result<()> {
    let synced = File::open(directory).and_then(|directory| directory.sync_all());
    synced.or_else(|error| match error.raw_os_error() {
        Some(libc::EINVAL | libc::EBADF | libc::EISDIR) => Ok(()),
        _ => Err(error),
    })
}

/// A file without a name: in `dir` if that can be written, or else where such files usually go.
pub fn scratch_file(dir: &Path) -> io::Result<File> {
    tempfile::tempfile_in(dir).or_else(|_| tempfile::tempfile())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_that_cannot_be_synced_is_no_failure_but_a_missing_one_is() {
        let unsyncable = Path::new("/proc/self");
        let refusal = File::open(unsyncable).unwrap().sync_all().unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::EINVAL));
        sync(unsyncable).unwrap();
        assert!(sync(&unsyncable.join("absent")).is_err());
    }
}
