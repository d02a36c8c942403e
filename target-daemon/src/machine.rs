//! The cores, RAM and limits of the machine that the target runs on.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Group, Pid, getegid, geteuid, getgroups};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores that the process was started on, however its threads have been pinned since.
pub fn allowed_cores() -> &'static [u32] {
    static CORES: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let set = sched_getaffinity(THIS_THREAD).unwrap_or_default();
        let cores = (0..CpuSet::count()).filter(|&core| set.is_set(core) == Ok(true));
        cores.map(|core| core as u32).collect()
    });
    &CORES
}

/// Confines the calling thread to `cores`. It allocates nothing, so it may run between fork and exec.
pub fn pin(cores: &[u32]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core as usize))?;
    sched_setaffinity(THIS_THREAD, &set)
}

/// Whether a thread can be pinned to `core`. An isolated core can be used though it is not among
/// the [`allowed_cores`], so only a trial tells.
pub fn can_pin(core: u32) -> bool {
    std::thread::spawn(move || pin(&[core]).is_ok())
        .join()
        .unwrap_or(false)
}

/// Keeps the calling thread, and those that it starts, off the reactors' cores if `allowed` has
/// any other.
pub fn avoid_cores(allowed: &[u32], reactor_cores: &[u32]) {
    let others: Vec<u32> = allowed
        .iter()
        .copied()
        .filter(|core| !reactor_cores.contains(core))
        .collect();
    if let Err(error) = pin(if others.is_empty() { allowed } else { &others }) {
        tracing::warn!("cannot move the control threads off the reactors' cores: {error}");
    }
}

/// Each virtqueue takes two descriptors, so the usual soft limit of 1024 ends at a few dozen VMs.
pub fn raise_open_files_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// The number of a group given by name or number.
pub fn group_id(group: &str) -> Option<u32> {
    let named = Group::from_name(group).ok().flatten();
    named
        .map(|group| group.gid.as_raw())
        .or_else(|| group.parse().ok())
}

/// Checks that this process may give its files to `group`.
pub fn check_group(group: &str) -> Result<(), String> {
    let id = group_id(group)
        .ok_or_else(|| format!("there is no group {group}. Name the one that QEMU runs in"))?;
    let is_member =
        getegid().as_raw() == id || getgroups().unwrap_or_default().contains(&id.into());
    if !is_member && !geteuid().is_root() {
        return Err(format!(
            "this user is not a member of {group}. Add it with `usermod -aG`, and log in again"
        ));
    }
    Ok(())
}

/// The RAM that this process could still take without swapping, within its control groups' limits.
pub fn available_ram_bytes() -> u64 {
    let free_kib = number_after(Path::new("/proc/meminfo"), "MemAvailable:");
    let mut available_bytes = free_kib.map_or(u64::MAX, |kib| kib << 10);
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    if let Some(group) = groups.lines().find_map(|line| line.strip_prefix("0::/")) {
        for ancestor in Path::new(group).ancestors() {
            let directory = Path::new("/sys/fs/cgroup").join(ancestor);
            if let Some(limit_bytes) = number_after(&directory.join("memory.max"), "") {
                let used_bytes = number_after(&directory.join("memory.stat"), "anon ").unwrap_or(0);
                available_bytes = available_bytes.min(limit_bytes.saturating_sub(used_bytes));
            }
        }
    }
    available_bytes
}

fn number_after(file: &Path, prefix: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(prefix))?;
    rest.split_whitespace().next()?.parse().ok()
}
