//! Tells, after a crash, whether an image's last write was ours.
//!
//! An image's modification time is set while a write is in flight, so it cannot be later than the
//! end of our last write unless somebody else wrote. When in doubt the answer is "ours": a crash
//! must never keep a VM from being served.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eci_engine::platform::{TailMemory, Witness};
use nix::sys::statfs::statfs;
use nix::time::{ClockId, clock_gettime};

use super::identity::hash;
use super::shared_file::SharedFile;
use crate::state;

/// "ECIWITN" and a version.
const MAGIC: u64 = u64::from_le_bytes(*b"ECIWITN1");
/// The file's words are the magic, the boot, and these two.
const IN_FLIGHT: usize = 2;
const LAST_NS: usize = 3;
const WORDS: usize = 4;
/// How long after its process's death a write that was in flight may still reach the file.
const IN_FLIGHT_MARGIN_NS: u64 = 2_000_000_000;
/// ext4, XFS, Btrfs, F2FS, ZFS, bcachefs, tmpfs and overlayfs. Elsewhere, as on NFS, the time may
/// come from another clock, or be set long after the write.
const LOCAL_FILE_SYSTEMS: [u32; 8] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
    0x0102_1994,
    0x794c_7630,
];

fn now_ns() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_nanos() as u64)
}

fn modified_ns(image: &Path) -> Option<u64> {
    let metadata = fs::metadata(image).ok()?;
    u64::try_from(metadata.mtime())
        .ok()?
        .checked_mul(1_000_000_000)?
        .checked_add(metadata.mtime_nsec() as u64)
}

#[derive(Clone, Copy)]
struct Boot {
    id: u64,
    started_ns: u64,
}

impl Boot {
    fn this() -> Option<Self> {
        let id = hash(&[&fs::read("/proc/sys/kernel/random/boot_id").ok()?]);
        let uptime = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
        Some(Self {
            id,
            started_ns: now_ns().checked_sub(uptime.as_nanos() as u64)?,
        })
    }
}

/// The witness of a running volume's disk. One that is not an image on a local file system has
/// nothing to record.
pub struct LiveWitness(Option<SharedFile>);

impl LiveWitness {
    /// Starts a record in `file` that takes the image's present contents as ours.
    pub fn begin(file: &Path, image: Option<&Path>) -> io::Result<Self> {
        let is_local = |image: &&Path| {
            statfs(*image).is_ok_and(|system| {
                LOCAL_FILE_SYSTEMS.contains(&(system.filesystem_type().0 as u32))
            })
        };
        let (Some(image), Some(boot)) = (image.filter(is_local), Boot::this()) else {
            return state::remove(file).map(|()| Self(None));
        };
        let words = [
            MAGIC,
            boot.id,
            0,
            now_ns().max(modified_ns(image).unwrap_or(0)),
        ];
        state::replace(file, words.map(u64::to_ne_bytes).as_flattened())?;
        Ok(Self(Some(SharedFile::open(file, WORDS)?)))
    }

    /// Call each second, so that a write that stalls for longer than the margin stays covered.
    pub fn vouch_for_slow_writes(&self) {
        if let Some(words) = self
            .words()
            .filter(|words| words[IN_FLIGHT].load(Relaxed) > 0)
        {
            words[LAST_NS].fetch_max(now_ns(), Relaxed);
        }
    }

    #[inline]
    fn words(&self) -> Option<&[AtomicU64]> {
        self.0.as_ref().map(SharedFile::words)
    }
}

impl Witness for LiveWitness {
    fn write_started(&self) {
        if let Some(words) = self.words() {
            words[LAST_NS].fetch_max(now_ns(), Relaxed);
            words[IN_FLIGHT].fetch_add(1, Release);
        }
    }

    fn write_ended(&self) {
        if let Some(words) = self.words() {
            words[LAST_NS].fetch_max(now_ns(), Relaxed);
            words[IN_FLIGHT].fetch_sub(1, Release);
        }
    }
}

/// Whether `image` was certainly written after the last write that the witness in `file` saw.
pub fn written_by_others(file: &Path, image: &Path) -> bool {
    let bytes = fs::read(file).unwrap_or_default();
    let words: Vec<u64> = bytes
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u64::from_ne_bytes)
        .collect();
    match (words.try_into(), modified_ns(image), Boot::this()) {
        (Ok(words), Some(modified_ns), Some(boot)) => is_certain(words, modified_ns, boot),
        _ => false,
    }
}

fn is_certain(
    [magic, boot_id, in_flight, last_ns]: [u64; WORDS],
    modified_ns: u64,
    boot: Boot,
) -> bool {
    if magic != MAGIC {
        false
    } else if boot_id != boot.id {
        // A power cut may have taken the witness's last words, but we have not written since this
        // boot began, unless the clock was set back.
        last_ns < boot.started_ns && boot.started_ns < modified_ns
    } else if in_flight > 0 {
        modified_ns > last_ns.saturating_add(IN_FLIGHT_MARGIN_NS)
    } else {
        modified_ns > last_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND_NS: u64 = 1_000_000_000;

    #[test]
    fn only_certain_strangers_are_reported() {
        let boot = Boot {
            id: 1,
            started_ns: 1000 * SECOND_NS,
        };
        for (case, boot_id, in_flight, last_s, modified_s, expected) in [
            ("our last write", 1, 0, 2000, 2000, false),
            ("a later one", 1, 0, 2000, 2001, true),
            ("ours, landing after the kill", 1, 3, 2000, 2001, false),
            ("too late to be ours", 1, 3, 2000, 2003, true),
            ("ours, unrecorded at the power cut", 2, 0, 900, 930, false),
            ("since this boot", 2, 0, 900, 1001, true),
            (
                "ours, with the clock set back since",
                2,
                0,
                4000,
                4030,
                false,
            ),
        ] {
            let words = [MAGIC, boot_id, in_flight, last_s * SECOND_NS];
            assert_eq!(
                is_certain(words, modified_s * SECOND_NS, boot),
                expected,
                "{case}"
            );
        }
    }

    #[test]
    fn a_real_image_is_judged_by_what_the_file_remembers() {
        let directory = tempfile::tempdir_in("/dev/shm").unwrap();
        let [file, image] = ["witness", "a.img"].map(|name| directory.path().join(name));
        fs::write(&image, "old").unwrap();
        let witness = LiveWitness::begin(&file, Some(&image)).unwrap();
        for _ in 0..200 {
            witness.write_started();
            fs::write(&image, "ours").unwrap();
            assert!(!written_by_others(&file, &image));
            witness.write_ended();
            assert!(!written_by_others(&file, &image));
        }
        drop(witness);
        // File times advance in ticks of up to 10 ms.
        std::thread::sleep(Duration::from_millis(25));
        fs::write(&image, "theirs").unwrap();
        assert!(written_by_others(&file, &image));
    }
}
