//! Reads and writes through Linux AIO, for where io_uring is forbidden.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use vmm_sys_util::aio::{
    IOCB_CMD_PREADV, IOCB_CMD_PWRITEV, IOCB_FLAG_RESFD, IoContext, IoControlBlock, IoEvent,
};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::file::{DeviceFile, Identity};
use super::operation::{Action, Operation};

const EVENTS_MAX: u32 = 1024;
const BATCH: usize = 64;

pub struct Aio {
    context: IoContext,
    completions: EventFd,
    queued: Vec<IoControlBlock>,
    in_flight: usize,
}

impl Aio {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            context: IoContext::new(EVENTS_MAX)?,
            completions: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
            queued: Vec::new(),
            in_flight: 0,
        })
    }

    pub fn fd(&self) -> RawFd {
        self.completions.as_raw_fd()
    }

    /// AIO is synchronous without `O_DIRECT`, and a write waits in `io_submit` for a frozen file
    /// system, whatever its flags say.
    pub fn never_blocks(file: &DeviceFile, action: Action) -> bool {
        file.is_direct()
            && (action == Action::Read || matches!(file.identity, Identity::BlockDevice(_)))
    }

    /// Queues a transfer that [`Self::never_blocks`]. Where the kernel would
    /// block, as for a full queue, it ends with `EAGAIN`.
    ///
    /// # Safety
    ///
    /// The operation's buffers, and the list of them, must stay in place until it completes.
    pub unsafe fn push(&mut self, fd: RawFd, operation: &Operation, index: u32) {
        let command = match operation.action {
            Action::Read => IOCB_CMD_PREADV,
            _ => IOCB_CMD_PWRITEV,
        };
        self.queued.push(IoControlBlock {
            aio_data: index.into(),
            // The kernel now calls this field aio_rw_flags.
            aio_reserved1: libc::RWF_NOWAIT as u32,
            aio_lio_opcode: command as u16,
            aio_fildes: fd as u32,
            aio_buf: operation.buffers.as_ptr() as u64,
            aio_nbytes: operation.buffers.len() as u64,
            aio_offset: operation.offset_bytes as i64,
            aio_flags: IOCB_FLAG_RESFD,
            aio_resfd: self.fd() as u32,
            ..IoControlBlock::default()
        });
    }

    pub fn needs_poll(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Submits, and reports the index and the byte count or negative errno of what has completed.
    pub fn poll(&mut self, mut completed: impl FnMut(u32, i64)) {
        if !self.queued.is_empty() {
            self.submit(&mut completed);
        }
        while self.in_flight > 0 {
            let mut events = [IoEvent::default(); BATCH];
            let mut no_wait = libc::timespec {
                tv_sec: 0,
                tv_nsec: 0,
            };
            let Ok(count) = self.context.get_events(0, &mut events, Some(&mut no_wait)) else {
                break;
            };
            self.in_flight -= count;
            for event in &events[..count] {
                completed(event.data as u32, event.res);
            }
            if count < BATCH {
                break;
            }
        }
    }

    fn submit(&mut self, completed: &mut impl FnMut(u32, i64)) {
        for batch in self.queued.chunks_mut(BATCH) {
            // The call takes a list of references. Spares pad it, so that it fits on the stack.
            let len = batch.len();
            let mut spares: [IoControlBlock; BATCH] = std::array::from_fn(|_| Default::default());
            let mut all = batch.iter_mut().chain(&mut spares);
            let blocks: [_; BATCH] = std::array::from_fn(|_| all.next().expect("there are spares"));
            let mut rest = &blocks[..len];
            while let Some(first) = rest.first() {
                match self.context.submit(rest) {
                    Ok(count @ 1..) => {
                        self.in_flight += count;
                        rest = &rest[count..];
                    }
                    refusal => {
                        let errno = refusal.err().and_then(|error| error.raw_os_error());
                        let errno = errno.unwrap_or(libc::EAGAIN);
                        completed(first.aio_data as u32, (-errno).into());
                        rest = &rest[1..];
                    }
                }
            }
        }
        self.queued.clear();
    }
}
