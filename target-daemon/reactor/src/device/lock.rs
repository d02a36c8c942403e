//! Keeps two programs from using one device.
//!
//! The lock belongs to the open file, which the kernel keeps until its last I/O has finished.
//! So whoever gets the lock after a `kill -9` cannot be overtaken by the dead process's writes.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long to wait for a holder that runs. It may have been killed this very moment.
pub const WAIT_FOR_LIVING: Duration = Duration::from_secs(1);
/// How long to wait for the last I/O of a holder that has died.
const WAIT_FOR_DEAD: Duration = Duration::from_secs(10);
pub const RETRY: Duration = Duration::from_millis(10);

/// QEMU holds a lock on this byte of each image that it may write to.
const QEMU_WRITER_BYTE: libc::off_t = 101;

/// Takes the `flock` by which targets exclude each other, waiting briefly for one that has just
/// died. A device in use fails with [`io::ErrorKind::ResourceBusy`] and says who has it.
pub fn lock_device(file: &File, shared: bool) -> io::Result<()> {
    let busy = |text: String| Err(io::Error::new(io::ErrorKind::ResourceBusy, text));
    let started = Instant::now();
    loop {
        let outcome = if shared {
            file.try_lock_shared()
        } else {
            file.try_lock()
        };
        match outcome {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {}
        }
        if started.elapsed() > WAIT_FOR_LIVING {
            if let Some(holder) = living_holder(file) {
                return busy(format!("it is in use by {holder}; stop that first"));
            } else if started.elapsed() > WAIT_FOR_DEAD {
                return busy("it is in use by another process; stop that first".to_owned());
            }
        }
        sleep(RETRY);
    }
    if is_open_in_qemu(file) {
        return busy(
            "it is in use by QEMU, which writes to it directly; stop that VM first".into(),
        );
    }
    Ok(())
}

fn living_holder(file: &File) -> Option<String> {
    let metadata = file.metadata().ok()?;
    let (major, minor) = (libc::major(metadata.dev()), libc::minor(metadata.dev()));
    let inode = format!("{major:02x}:{minor:02x}:{}", metadata.ino());
    let locks = fs::read_to_string("/proc/locks").ok()?;
    locks.lines().find_map(|line| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let [_, "FLOCK", _, _, pid, locked, ..] = fields[..] else {
            return None;
        };
        // A process that is exiting has no executable any more.
        let alive = || {
            !fs::read(format!("/proc/{pid}/cmdline"))
                .unwrap_or_default()
                .is_empty()
        };
        if locked != inode || !alive() {
            return None;
        }
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
        Some(format!("process {pid} ({})", name.trim().escape_debug()))
    })
}

fn is_open_in_qemu(file: &File) -> bool {
    let mut probe = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: QEMU_WRITER_BYTE,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: F_OFD_GETLK takes a pointer to an flock.
    let answered = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &mut probe) } == 0;
    // NFS turns our own flock into a lock on the whole file, which has length 0.
    answered && probe.l_type == libc::F_RDLCK as libc::c_short && probe.l_len != 0
}
