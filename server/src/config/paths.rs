//! Where a relative path leads. As in Redis, `dir` is the working directory. A file that is only
//! in the directory that the server was started from is still found there.

use std::path::{Path, PathBuf};

use super::Settings;

/// The files that an `include` names, given the `dir` so far. A pattern may match none.
pub fn included(dir: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
    let under_dir = dir.join(pattern);
    let as_given = Path::new(pattern);
    if dir != Path::new(".") && under_dir.exists() {
        return Ok(vec![under_dir]);
    }
    if as_given.exists() || !pattern.contains(['*', '?', '[']) {
        return Ok(vec![as_given.into()]);
    }
    let pattern = Path::new(&glob::Pattern::escape(&dir.to_string_lossy())).join(pattern);
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let found = glob::glob_with(&pattern.to_string_lossy(), options);
    found
        .map_err(|error| error.msg)?
        .map(|path| path.map_err(|error| error.to_string()))
        .collect()
}

/// A later `dir` replaces an earlier one, unless it is only to be found inside that.
pub fn next_dir(earlier: &Path, later: &Path) -> PathBuf {
    let inside = earlier.join(later);
    match !later.exists() && !later.as_os_str().is_empty() && inside.exists() {
        true => inside,
        false => later.into(),
    }
}

/// Makes `dir` absolute, and the working directory.
pub fn enter_dir(settings: &mut Settings, warnings: &mut Vec<String>) -> Result<(), String> {
    let (access, connections) = (&mut settings.access, &mut settings.connections);
    for file in [
        &mut access.acl_file,
        &mut access.password_file,
        &mut settings.replication.primary_password_file,
        &mut connections.tls_cert_file,
        &mut connections.tls_key_file,
        &mut connections.tls_ca_cert_file,
    ] {
        if !settings.dir.join(&file).exists()
            && let Ok(found) = std::path::absolute(&file)
            && found.exists()
        {
            let found = found.display().to_string();
            warnings.push(format!("{file} is not in `dir`, so {found} is used"));
            *file = found;
        }
    }
    let entered = std::env::set_current_dir(&settings.dir).and_then(|()| std::env::current_dir());
    settings.dir = entered.map_err(|error| {
        let dir = settings.dir.display();
        format!("cannot use the directory {dir}: {error}")
    })?;
    Ok(())
}
