//! Words that outlive the process, with no system call to store one.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use eci_engine::platform::TailMemory;
use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::posix_fallocate;

/// A shared mapping of a file. The kernel keeps it through `kill -9`, but not through a power cut.
pub struct SharedFile(MmapRaw);

impl SharedFile {
    /// Maps the first `words` words of `path`. Those that it lacks are added as zeroes.
    pub fn open(path: &Path, words: usize) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        let len_bytes = words * size_of::<u64>();
        // A store into a hole of a full file system would be a SIGBUS.
        posix_fallocate(&file, 0, len_bytes as i64)?;
        Ok(Self(
            MmapOptions::new()
                .len(len_bytes)
                .populate()
                .map_raw(&file)?,
        ))
    }
}

impl TailMemory for SharedFile {
    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`, any bits are a valid
        // word, and this is the only way to reach it.
        unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<u64>())
        }
    }
}
