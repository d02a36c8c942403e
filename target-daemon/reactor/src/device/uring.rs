//! Reads and writes through io_uring.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use io_uring::{IoUring, Probe, opcode, squeue, types};

use super::operation::{Action, Operation};
use crate::affinity;

const SUBMISSION_ENTRIES: u32 = 256;
/// The kernel keeps what overflows, so this bounds nothing.
const COMPLETION_ENTRIES: u32 = 4096;
const REGISTERED_FILES: u32 = 1024;
/// The kernel's default, four for each core, could all get stuck on one stalled disk.
const KERNEL_WORKERS_MAX: u32 = 4096;

pub struct Uring {
    ring: IoUring,
    free_files: Vec<u32>,
}

impl Uring {
    pub fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETION_ENTRIES);
        // The loop polls, so completions need not interrupt it. Linux before 5.19 cannot do that.
        let ring = (builder.clone().setup_coop_taskrun().setup_taskrun_flag())
            .build(SUBMISSION_ENTRIES)
            .or_else(|_| builder.build(SUBMISSION_ENTRIES))?;
        let submitter = ring.submitter();
        let mut probe = Probe::new();
        submitter.register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Read::CODE) || !ring.params().is_feature_nodrop() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        // Older kernels lack these three, and work without them.
        let _ = submitter.register_iowq_aff(&affinity::UNPINNED);
        let _ = submitter.register_iowq_max_workers(&mut [KERNEL_WORKERS_MAX, 0]);
        let free_files = match submitter.register_files_sparse(REGISTERED_FILES) {
            Ok(()) => (0..REGISTERED_FILES).rev().collect(),
            Err(_) => Vec::new(),
        };
        Ok(Self { ring, free_files })
    }

    pub fn fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }

    /// Saves the kernel a look-up on each operation, if there is room in the table.
    pub fn register(&mut self, fd: RawFd) -> Option<u32> {
        let index = *self.free_files.last()?;
        self.ring
            .submitter()
            .register_files_update(index, &[fd])
            .ok()?;
        self.free_files.pop()
    }

    pub fn unregister(&mut self, index: u32) {
        if self
            .ring
            .submitter()
            .register_files_update(index, &[-1])
            .is_ok()
        {
            self.free_files.push(index);
        }
    }

    /// Queues a read or a write. False if the kernel has no room for it.
    ///
    /// # Safety
    ///
    /// The operation's buffers, and the list of them, must stay in place until it completes.
    #[inline]
    pub unsafe fn push(
        &mut self,
        fd: RawFd,
        registered: Option<u32>,
        operation: &Operation,
        index: u32,
    ) -> bool {
        let fd = types::Fd(registered.map_or(fd, |index| index as RawFd));
        let offset = operation.offset_bytes;
        let entry = match (operation.action, &operation.buffers[..]) {
            (Action::Read, [only]) => {
                opcode::Read::new(fd, only.iov_base.cast(), only.iov_len as u32)
                    .offset(offset)
                    .build()
            }
            (Action::Read, many) => opcode::Readv::new(fd, many.as_ptr(), many.len() as u32)
                .offset(offset)
                .build(),
            (_, [only]) => opcode::Write::new(fd, only.iov_base.cast(), only.iov_len as u32)
                .offset(offset)
                .build(),
            (_, many) => opcode::Writev::new(fd, many.as_ptr(), many.len() as u32)
                .offset(offset)
                .build(),
        };
        let flags = registered.map_or(squeue::Flags::empty(), |_| squeue::Flags::FIXED_FILE);
        let entry = entry.flags(flags).user_data(index.into());
        if self.ring.submission().is_full() {
            self.enter();
        }
        // SAFETY: the caller vouches for the memory.
        unsafe { self.ring.submission().push(&entry).is_ok() }
    }

    /// Whether [`Self::poll`] has something to do.
    #[inline]
    pub fn needs_poll(&mut self) -> bool {
        self.needs_enter() || !self.ring.completion().is_empty()
    }

    #[inline]
    fn needs_enter(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    /// Submits what is queued. After a failure it stays queued, and the next poll tries again.
    pub fn enter(&mut self) {
        let _ = self.ring.submit();
    }

    /// Submits, and reports the index and the byte count or negative errno of what has completed.
    #[inline]
    pub fn poll(&mut self, mut completed: impl FnMut(u32, i64)) {
        if self.needs_enter() {
            self.enter();
        }
        for entry in self.ring.completion() {
            completed(entry.user_data() as u32, entry.result().into());
        }
    }
}
