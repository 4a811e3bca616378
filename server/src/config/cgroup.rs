//! The memory limit of the container that the server runs in.

use std::path::Path;

/// The rest is for buffers, the allocator's slack and the kernel's socket memory.
const DATA_PERCENT: usize = 70;
/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: usize = 1 << 60;

/// The `maxmemory` that is safe under a cgroup's limit.
pub fn safe_maxmemory(memory_limit: usize) -> usize {
    memory_limit / 100 * DATA_PERCENT
}

pub fn memory_limit() -> Option<usize> {
    let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    least_limit(&membership, Path::new("/sys/fs/cgroup"))
}

/// The least limit on the process's cgroup and its ancestors, in either version of the hierarchy.
/// Past `memory.high` a process is not killed, but it is throttled until it is of no use.
fn least_limit(membership: &str, root: &Path) -> Option<usize> {
    let limits = membership.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (base, files): (_, &[&str]) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        Path::new(path.trim_start_matches('/'))
            .ancestors()
            .flat_map(|group| files.iter().map(|file| base.join(group.join(file))))
            .filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok())
            .min()
    });
    limits.min().filter(|&limit| limit < UNLIMITED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_ancestor_sets_the_limit() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("pod/memory.max", "1000\n"),
            ("pod/memory.high", "2000\n"),
            ("pod/app/memory.max", "max\n"),
            ("pod/app/memory.high", "max\n"),
            ("pod/throttled/memory.high", "800\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/old/memory.limit_in_bytes", "500\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        assert_eq!(least_limit("0::/pod/app\n", root.path()), Some(1000));
        assert_eq!(least_limit("0::/pod/throttled\n", root.path()), Some(800));
        assert_eq!(
            least_limit("4:cpu,memory:/old\n0::/\n", root.path()),
            Some(500)
        );
        assert_eq!(least_limit("4:memory:/\n0::/\n", root.path()), None);
    }
}
