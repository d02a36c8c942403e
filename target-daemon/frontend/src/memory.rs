//! The "guest memory": one memfd that both sides map. A guest address is an offset into it.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::NonNull;

use vhost::VhostUserMemoryRegionInfo;
use vm_memory::{FileOffset, MmapRegion};

/// SPDK registers guest memory in units of this size.
const REGION_ALIGN_BYTES: usize = 2 << 20;

pub(crate) struct Memory {
    region: MmapRegion,
    file: File,
}

impl Memory {
    pub(crate) fn new(min_bytes: usize) -> io::Result<Self> {
        let size_bytes = min_bytes.next_multiple_of(REGION_ALIGN_BYTES);
        // SAFETY: the name is a valid C string.
        let fd = unsafe { libc::memfd_create(c"eci-frontend".as_ptr(), libc::MFD_CLOEXEC) };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        let file = unsafe { File::from_raw_fd(fd) };
        file.set_len(size_bytes as u64)?;
        let region = MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), size_bytes)
            .map_err(io::Error::other)?;
        Ok(Self { region, file })
    }

    pub(crate) fn describe(&self) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: 0,
            memory_size: self.region.size() as u64,
            userspace_addr: self.region.as_ptr() as u64,
            mmap_offset: 0,
            mmap_handle: self.file.as_raw_fd(),
        }
    }

    /// The first of `count` values at a guest address. Panics unless they are inside and aligned.
    #[inline]
    pub(crate) fn at<T>(&self, address: usize, count: usize) -> NonNull<T> {
        assert!(address + count * size_of::<T>() <= self.region.size());
        let pointer = self.region.as_ptr().wrapping_add(address).cast::<T>();
        assert!(pointer.is_aligned());
        NonNull::new(pointer).expect("a mapping is never at address 0")
    }
}
