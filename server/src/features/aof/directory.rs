//! The files on the disk. The manifest is replaced in one step, and only after all that it lists is
//! there. So whenever the process or the machine stops, it lists a set that loads.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::manifest::{Manifest, Part};
use crate::base::directory;
use crate::config::Settings;

pub struct Directory {
    path: PathBuf,
    /// What the files' names start with.
    stem: String,
    /// Where Redis 6 and earlier kept their one file.
    old_path: PathBuf,
    pub manifest: Manifest,
    /// The manifest has been replaced, but a power cut might bring the previous one back.
    pub is_unsettled: bool,
    _lock: File,
}

/// Adds the file to the error.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl Directory {
    /// Makes it if it is not there, and keeps other servers out.
    pub fn open(settings: &Settings) -> io::Result<Self> {
        let (path, stem) = (
            settings.dir.join(&settings.aof.dir_name),
            &settings.aof.file_name,
        );
        fs::create_dir_all(&path).map_err(at(&path))?;
        directory::sync(&settings.dir).map_err(at(&settings.dir))?;
        let lock_path = path.join(format!("{stem}.lock"));
        let lock = File::create(&lock_path).map_err(at(&lock_path))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(at(&path)(io::Error::other("another server is using it")));
        }
        let mut directory = Self {
            path,
            stem: stem.clone(),
            old_path: settings.dir.join(stem),
            manifest: Manifest::default(),
            is_unsettled: false,
            _lock: lock,
        };
        let path = directory.manifest_path();
        directory.read_manifest().map_err(at(&path))?;
        Ok(directory)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    fn draft_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.manifest", self.stem))
    }

    /// Where the last torn tail is kept.
    pub fn tail_path(&self) -> PathBuf {
        self.path.join(format!("{}.torn", self.stem))
    }

    /// A draft stands in for the manifest until there is one. That tells the remains of a first
    /// rewrite, which may go, from files that have lost their manifest.
    fn read_manifest(&mut self) -> io::Result<()> {
        match fs::read(self.manifest_path()) {
            Ok(text) => self.manifest = Manifest::parse(&text).map_err(io::Error::other)?,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if self.draft_path().exists() => {}
            Err(_) if self.unlisted()?.is_empty() => {
                File::create(self.draft_path())?;
                directory::sync(&self.path)?;
            }
            Err(_) => {
                return Err(io::Error::other(
                    "it is missing, but its files are there. Restore it, or move them away",
                ));
            }
        }
        Ok(())
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    /// The files that hold the data, in order.
    pub fn files(&self) -> Vec<PathBuf> {
        match self.needs_upgrade() {
            true => vec![self.old_path.clone()],
            false => Vec::from_iter(self.manifest.parts().map(|part| self.path_of(part))),
        }
    }

    pub fn bytes(&self) -> u64 {
        let files = self.files().into_iter();
        files.flat_map(fs::metadata).map(|it| it.len()).sum()
    }

    fn upgraded_manifest(&self) -> Manifest {
        let name = self.stem.clone().into();
        Manifest {
            base: Some(Part { name, sequence: 1 }),
            ..Manifest::default()
        }
    }

    fn needs_upgrade(&self) -> bool {
        let is_half_done =
            self.manifest == self.upgraded_manifest() && !self.path.join(&self.stem).exists();
        (self.manifest.is_empty() || is_half_done) && self.old_path.is_file()
    }

    /// Makes a single file of the old kind the base, if that is what there is.
    pub fn upgrade(&mut self) -> io::Result<()> {
        if self.needs_upgrade() {
            self.publish(self.upgraded_manifest())?;
            fs::rename(&self.old_path, self.path.join(&self.stem)).map_err(at(&self.old_path))?;
            directory::sync(&self.path).map_err(at(&self.path))?;
            tracing::info!(directory = %self.path.display(), "Moved the single append-only file");
        }
        Ok(())
    }

    pub fn next_base(&self) -> Part {
        self.part_after(self.manifest.base.as_ref(), "base.rdb")
    }

    fn part_after(&self, last: Option<&Part>, ending: &str) -> Part {
        let mut parts = (last.map_or(0, |it| it.sequence) + 1..).map(|sequence| Part {
            name: format!("{}.{sequence}.{ending}", self.stem).into(),
            sequence,
        });
        let unused = parts.find(|part| !self.manifest.lists(&part.name));
        unused.expect("the manifest has an end")
    }

    /// An empty one, which the manifest has yet to list.
    pub fn create_increment(&self) -> io::Result<(Part, File)> {
        let part = self.part_after(self.manifest.increments.last(), "incr.aof");
        let path = self.path_of(&part);
        let file = File::create(&path).map_err(at(&path))?;
        Ok((part, file))
    }

    /// The same, listed after the others. Those must be whole, and on the disk.
    pub fn add_increment(&mut self) -> io::Result<(Part, File)> {
        let (part, file) = self.create_increment()?;
        let mut manifest = self.manifest.clone();
        manifest.increments.push(part.clone());
        self.publish(manifest).map(|()| (part, file))
    }

    /// Puts a base, and the increment that starts at it, in the place of all others.
    pub fn rebase(&mut self, base: Part, increment: Option<Part>) -> io::Result<()> {
        let old = self.manifest.parts().chain(&self.manifest.history);
        let history = old.filter(|&part| Some(part) != increment.as_ref());
        self.publish(Manifest {
            base: Some(base),
            history: history.cloned().collect(),
            increments: Vec::from_iter(increment),
        })
    }

    fn publish(&mut self, manifest: Manifest) -> io::Result<()> {
        let (draft, path) = (self.draft_path(), self.manifest_path());
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(manifest.text().as_bytes())?;
            file.sync_all()?;
            directory::sync(&self.path)?;
            fs::rename(&draft, &path)
        };
        write().map_err(at(&path))?;
        (self.manifest, self.is_unsettled) = (manifest, true);
        directory::sync(&self.path).map_err(at(&self.path))?;
        self.is_unsettled = false;
        Ok(())
    }

    /// Deletes what rewrites have replaced, or left unfinished.
    pub fn sweep(&mut self) {
        if let Err(error) = self.try_sweep() {
            tracing::warn!(%error, "Cannot delete what is left of earlier append-only files");
        }
    }

    fn try_sweep(&mut self) -> io::Result<()> {
        if self.is_unsettled {
            return Ok(());
        }
        let mut paths = self.unlisted()?;
        paths.extend(self.manifest.history.iter().map(|part| self.path_of(part)));
        paths.extend((!self.manifest.is_empty()).then(|| self.draft_path()));
        if !paths.iter().any(|path| path.exists()) && self.manifest.history.is_empty() {
            return Ok(());
        }
        // Whoever wrote the manifest may have been killed before that was on the disk.
        directory::sync(&self.path)?;
        for path in paths.iter().filter(|path| path.exists()) {
            fs::remove_file(path).map_err(at(path))?;
        }
        let mut manifest = self.manifest.clone();
        match std::mem::take(&mut manifest.history).is_empty() {
            true => Ok(()),
            false => self.publish(manifest),
        }
    }

    /// The files that are named like bases and increments, and are not in the manifest.
    fn unlisted(&self) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            if self.is_name_of_part(&name) && !self.manifest.lists(&name) {
                paths.push(self.path.join(name));
            }
        }
        Ok(paths)
    }

    fn is_name_of_part(&self, name: &OsStr) -> bool {
        let rest =
            (name.to_str()).and_then(|name| name.strip_prefix(&self.stem)?.strip_prefix('.'));
        (rest.and_then(|rest| rest.split_once('.'))).is_some_and(|(sequence, ending)| {
            sequence.parse::<u64>().is_ok()
                && ["base.rdb", "base.rdb.partial", "base.aof", "incr.aof"].contains(&ending)
        })
    }
}
