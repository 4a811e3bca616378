//! The memory limit of the container that the server runs in.

use std::path::Path;

/// The rest is for buffers, the allocator's slack and the kernel's socket memory.
const DATA_PERCENT: usize = 70;
/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: usize = 1 << 60;

/// The `maxmemory` that is safe under the cgroup's limit, and that limit, if there is one.
pub fn safe_maxmemory() -> Option<(usize, usize)> {
    let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    memory_limit(&membership, Path::new("/sys/fs/cgroup"))
        .map(|limit| (limit / 100 * DATA_PERCENT, limit))
}

/// The least limit on the process's cgroup and its ancestors, in either version of the hierarchy.
fn memory_limit(membership: &str, root: &Path) -> Option<usize> {
    let limits = membership.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (base, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group: &Path| {
            std::fs::read_to_string(base.join(group).join(file))
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        Path::new(path.trim_start_matches('/'))
            .ancestors()
            .filter_map(read)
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
            ("pod/app/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/old/memory.limit_in_bytes", "500\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        assert_eq!(memory_limit("0::/pod/app\n", root.path()), Some(1000));
        assert_eq!(
            memory_limit("4:cpu,memory:/old\n0::/\n", root.path()),
            Some(500)
        );
        assert_eq!(memory_limit("4:memory:/\n0::/\n", root.path()), None);
    }
}
