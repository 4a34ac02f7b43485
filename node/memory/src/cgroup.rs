//! The memory limit of the process's control group, in version 1 or 2.

use std::path::{Path, PathBuf};

use slotwise_runtime::fs::read_to_string;

/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: u64 = 1 << 60;

/// The files that may hold a limit: the group's own, and those of the groups above it.
#[derive(Debug, Default)]
pub struct Cgroup(Vec<PathBuf>);

impl Cgroup {
    pub fn of_this_process() -> Self {
        let read = |path| read_to_string(path).unwrap_or_default();
        Self::find(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"))
    }

    fn find(groups: &str, mounts: &str) -> Self {
        let mut files = Vec::new();
        for line in groups.lines() {
            let mut fields = line.splitn(3, ':').skip(1);
            let (Some(controllers), Some(group)) = (fields.next(), fields.next()) else { continue };
            let (kind, file) = match controllers {
                "" => ("cgroup2", "memory.max"),
                _ if names_memory(controllers) => ("cgroup", "memory.limit_in_bytes"),
                _ => continue,
            };
            for (root, mount_point) in mounts.lines().filter_map(|line| memory_mount(line, kind)) {
                // A container sees only the part of the hierarchy that is mounted for it.
                let Ok(within) = Path::new(group).strip_prefix(root) else { continue };
                files.extend(within.ancestors().map(|path| mount_point.join(path).join(file)));
            }
        }
        Self(files)
    }

    /// Read afresh, since a pod can be resized while it runs.
    pub fn limit(&self) -> Option<usize> {
        let read = |file| read_to_string(file).ok()?.trim().parse::<u64>().ok();
        let lowest = self.0.iter().filter_map(read).filter(|limit| *limit < UNLIMITED).min();
        lowest?.try_into().ok()
    }
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

/// The root within the hierarchy and the mount point, from a line of `mountinfo`.
fn memory_mount<'a>(line: &'a str, kind: &str) -> Option<(&'a str, &'a Path)> {
    let (place, system) = line.split_once(" - ")?;
    let (mut place, mut system) = (place.split(' ').skip(3), system.split(' '));
    let matches = system.next()? == kind && (kind == "cgroup2" || names_memory(system.nth(1)?));
    matches.then_some((place.next()?, Path::new(place.next()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(path: PathBuf, text: &str) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    #[test]
    fn version_2_gives_the_lowest_limit_above_the_process_and_follows_a_change() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        let mounts = format!("30 25 0:26 / {} rw shared:4 - cgroup2 cgroup2 rw", root.display());
        let group = Cgroup::find("0::/pod/node\n", &mounts);
        write(root.join("pod/node/memory.max"), "max\n");
        assert_eq!(group.limit(), None);
        write(root.join("pod/memory.max"), "4096000\n");
        assert_eq!(group.limit(), Some(4_096_000));
        write(root.join("pod/node/memory.max"), "2048000\n");
        assert_eq!(group.limit(), Some(2_048_000));
    }

    #[test]
    fn version_1_is_found_where_a_container_has_its_own_group_mounted() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        let mounts = format!(
            "31 25 0:27 /pods/a /elsewhere ro - cgroup cgroup rw,cpu\n\
             32 25 0:28 /pods/a {} ro - cgroup cgroup rw,memory",
            root.display()
        );
        let group = Cgroup::find("5:cpu:/pods/a\n4:memory:/pods/a\n0::/\n", &mounts);
        write(root.join("memory.limit_in_bytes"), "9223372036854771712\n");
        assert_eq!(group.limit(), None);
        write(root.join("memory.limit_in_bytes"), "268435456\n");
        assert_eq!(group.limit(), Some(256 << 20));
    }
}
