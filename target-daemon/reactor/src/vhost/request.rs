//! A guest's request while it is in progress.

use std::ops::Range;
use std::rc::Rc;

use eci_engine::checksum::{crc32c, crc32c_of_parts};
use eci_engine::host::{IoError, Op, Request};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP};

use super::memory::{GuestMemory, copy_from_guest};
use super::queue::Queue;
use crate::device::Action;

/// A well-formed request to the disk.
pub struct GuestRequest {
    pub(super) queue: Rc<Queue>,
    /// Keeps `buffers` and `status` mapped, whatever becomes of the memory table.
    pub(super) _memory: Rc<GuestMemory>,
    pub(super) buffers: Vec<libc::iovec>,
    pub(super) status: Option<*mut u8>,
    pub(super) head: u16,
    pub(super) op: Op,
    pub(super) offset_bytes: u64,
    pub(super) len_bytes: u64,
    pub(super) started_ns: u64,
}

/// The parts of `buffers` that make up `range` of their concatenation.
#[inline]
pub(super) fn pieces(
    buffers: &[libc::iovec],
    range: Range<usize>,
) -> impl Iterator<Item = libc::iovec> {
    let (mut skip, mut left) = (range.start, range.len());
    let pieces = buffers.iter().map_while(move |buffer| {
        (left > 0).then(|| {
            let skipped = skip.min(buffer.iov_len);
            let len = (buffer.iov_len - skipped).min(left);
            skip -= skipped;
            left -= len;
            libc::iovec {
                iov_base: buffer.iov_base.wrapping_byte_add(skipped),
                iov_len: len,
            }
        })
    });
    pieces.filter(|piece| piece.iov_len > 0)
}

/// Copies as much of `from` as fits into `buffers`, from `at` bytes in, and says how much.
///
/// # Safety
///
/// The buffers must be mapped.
#[inline]
pub(super) unsafe fn scatter(buffers: &[libc::iovec], at: usize, from: &[u8]) -> usize {
    let mut done = 0;
    for piece in pieces(buffers, at..at + from.len()) {
        let from = &from[done..done + piece.iov_len];
        // SAFETY: the caller vouches for the piece, and guest memory overlaps none of ours.
        unsafe { std::ptr::copy_nonoverlapping(from.as_ptr(), piece.iov_base.cast(), from.len()) };
        done += piece.iov_len;
    }
    done
}

impl GuestRequest {
    /// The guest memory behind `range` of the data.
    #[inline]
    pub(crate) fn pieces(&self, range: Range<usize>) -> impl Iterator<Item = libc::iovec> {
        pieces(&self.buffers, range)
    }

    #[inline]
    pub(crate) fn action(&self) -> Action {
        match self.op {
            Op::Read => Action::Read,
            Op::Write => Action::Write,
            Op::Flush => Action::Flush,
            Op::Discard => Action::Discard,
            Op::WriteZeroes => Action::WriteZeroes,
        }
    }

    /// Answers the guest.
    #[inline]
    pub(crate) fn finish(self, result: Result<(), IoError>) {
        let guest = &self.queue.guest;
        let (status, data_bytes) = match result {
            _ if guest.connection.is_faulted() => (VIRTIO_BLK_S_IOERR, 0),
            Ok(()) if self.op == Op::Read => (VIRTIO_BLK_S_OK, self.len_bytes as u32),
            Ok(()) => (VIRTIO_BLK_S_OK, 0),
            // A discard is only a hint.
            Err(IoError::Unsupported) if self.op == Op::Discard => (VIRTIO_BLK_S_OK, 0),
            Err(IoError::Unsupported) => (VIRTIO_BLK_S_UNSUPP, 0),
            Err(_) => (VIRTIO_BLK_S_IOERR, 0),
        };
        if let (Ok(()), Some(kind)) = (result, self.action().counted()) {
            guest.count(kind, self.len_bytes, self.started_ns);
        }
        // SAFETY: `_memory` keeps the status byte mapped.
        unsafe {
            self.queue
                .answer(self.head, self.status, status, data_bytes)
        };
        guest.retire(self.buffers);
    }
}

impl Request for GuestRequest {
    #[inline]
    fn op(&self) -> Op {
        self.op
    }

    #[inline]
    fn offset_bytes(&self) -> u64 {
        self.offset_bytes
    }

    #[inline]
    fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    #[inline]
    fn is_durable(&self) -> bool {
        self.queue.writes_through()
    }

    #[inline]
    fn is_direct(&self, device_alignment: usize) -> bool {
        let mask = device_alignment.max(1) - 1;
        (self.buffers.iter()).all(|buffer| (buffer.iov_base as usize | buffer.iov_len) & mask == 0)
    }

    #[inline]
    fn copy_from_guest(&self, at: usize, into: &mut [u8]) {
        let mut done = 0;
        for piece in self.pieces(at..at + into.len()) {
            // SAFETY: `_memory` keeps the piece mapped.
            unsafe { copy_from_guest(piece.iov_base.cast(), &mut into[done..][..piece.iov_len]) };
            done += piece.iov_len;
        }
    }

    #[inline]
    fn copy_to_guest(&self, at: usize, from: &[u8]) {
        // SAFETY: `_memory` keeps the buffers mapped.
        unsafe { scatter(&self.buffers, at, from) };
    }

    #[inline]
    fn checksum(&self, range: Range<usize>) -> u32 {
        let len = range.len();
        // SAFETY: `_memory` keeps the pieces mapped. The guest may change them meanwhile, which
        // only changes the sum: no length or address depends on their contents.
        let mut parts = self.pieces(range).map(|piece| unsafe {
            std::slice::from_raw_parts(piece.iov_base.cast::<u8>(), piece.iov_len)
        });
        match parts.next() {
            Some(whole) if whole.len() == len => crc32c(whole),
            first => crc32c_of_parts(first.into_iter().chain(parts)),
        }
    }

    #[inline]
    fn complete(self, result: Result<(), IoError>) {
        self.finish(result);
    }
}
