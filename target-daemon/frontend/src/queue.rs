//! virtio-blk requests on one virtqueue.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost::VhostBackend;
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID,
    VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES,
};
use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::memory::Memory;
use crate::ring::{PAGE_BYTES, Ring};
use crate::{Completion, Error, Options, Request, SECTOR_BYTES, Wait};

/// Each tag owns three descriptors: header, data and status.
const CHAIN_LEN: u16 = 3;
/// A polling queue looks at the socket and the clock once in this many fruitless polls.
const POLLS_PER_CHECK: u32 = 1 << 14;
const STATUS_UNWRITTEN: u8 = 0xff;

/// A request's small parts, in a cache line of their own.
#[repr(C, align(64))]
struct Control {
    kind: u32,
    reserved: u32,
    sector: u64,
    /// `struct virtio_blk_discard_write_zeroes`.
    range_sector: u64,
    range_sectors: u32,
    range_flags: u32,
    status: u8,
}

const HEADER_BYTES: u32 = 16;
const RANGE_BYTES: u32 = 16;

/// One virtqueue, with a buffer for each request in flight. It keeps the connection open, so it
/// can be moved to a thread of its own.
pub struct Queue {
    ring: Ring,
    memory: Arc<Memory>,
    socket: Arc<UnixStream>,
    kick: EventFd,
    call: EventFd,
    options: Options,
    controls: usize,
    buffers: usize,
    requests: Vec<Option<Request>>,
    free_tags: Vec<usize>,
    empty_polls: u32,
    stalled_since: Option<Instant>,
}

impl Queue {
    fn ring_size(options: &Options) -> u16 {
        (options.depth * CHAIN_LEN).next_power_of_two()
    }

    fn controls_bytes(options: &Options) -> usize {
        (usize::from(options.depth) * size_of::<Control>()).next_multiple_of(PAGE_BYTES)
    }

    fn buffer_bytes(options: &Options) -> usize {
        (options.max_request_bytes as usize).next_multiple_of(PAGE_BYTES)
    }

    /// The shared memory that one queue takes.
    pub(crate) fn bytes(options: &Options) -> usize {
        Ring::bytes(Self::ring_size(options))
            + Self::controls_bytes(options)
            + usize::from(options.depth) * Self::buffer_bytes(options)
    }

    /// Lays out queue `index` and hands it to the target.
    pub(crate) fn start(
        frontend: &mut Frontend,
        socket: Arc<UnixStream>,
        memory: Arc<Memory>,
        index: usize,
        options: &Options,
    ) -> Result<Self, Error> {
        let address = index * Self::bytes(options);
        let size = Self::ring_size(options);
        let mut ring = Ring::new(memory.clone(), address, size);
        if options.wait == Wait::Poll {
            ring.suppress_interrupts();
        }
        let kick = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        let call = EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?;
        frontend.set_vring_num(index, size)?;
        frontend.set_vring_base(index, 0)?;
        frontend.set_vring_addr(index, &ring.describe())?;
        frontend.set_vring_call(index, &call)?;
        frontend.set_vring_kick(index, &kick)?;
        frontend.set_vring_enable(index, true)?;

        let controls = address + Ring::bytes(size);
        let depth = usize::from(options.depth);
        Ok(Self {
            ring,
            memory,
            socket,
            kick,
            call,
            options: *options,
            controls,
            buffers: controls + Self::controls_bytes(options),
            requests: vec![None; depth],
            free_tags: (0..depth).rev().collect(),
            empty_polls: 0,
            stalled_since: None,
        })
    }

    #[inline]
    pub fn depth(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn in_flight(&self) -> usize {
        self.depth() - self.free_tags.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.free_tags.is_empty()
    }

    #[inline]
    fn control_address(&self, tag: usize) -> usize {
        self.controls + tag * size_of::<Control>()
    }

    #[inline]
    fn buffer_address(&self, tag: usize) -> usize {
        self.buffers + tag * Self::buffer_bytes(&self.options)
    }

    /// The buffer that the next `submit` uses, to be filled before a write. None if the queue is
    /// full.
    #[inline]
    pub fn next_buffer(&mut self) -> Option<&mut [u8]> {
        let len = self.options.max_request_bytes as usize;
        let start = self
            .memory
            .at::<u8>(self.buffer_address(*self.free_tags.last()?), len);
        // SAFETY: `at` checks the bounds. The tag is free, so the target leaves its buffer alone,
        // and the borrow of `self` keeps it free.
        Some(unsafe { std::slice::from_raw_parts_mut(start.as_ptr(), len) })
    }

    /// What a completed request read. Take it before the next `submit`, which reuses the tag.
    #[inline]
    pub fn data(&self, done: &Completion) -> &[u8] {
        assert!(self.requests[done.tag].is_none(), "the tag is in use again");
        let len = match done.request {
            Request::Read { len_bytes, .. } => len_bytes.min(self.options.max_request_bytes),
            Request::GetId => VIRTIO_BLK_ID_BYTES,
            _ => 0,
        } as usize;
        let start = self.memory.at::<u8>(self.buffer_address(done.tag), len);
        // SAFETY: as in `next_buffer`.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), len) }
    }

    /// Queues a request and returns its tag. A write sends what [`Queue::next_buffer`] holds. The
    /// target sees the request at the next `kick`, or when `poll` or `wait` finds nothing complete.
    #[inline]
    pub fn submit(&mut self, request: Request) -> Result<usize, Error> {
        let refuse = |reason| Err(Error::BadRequest { request, reason });
        let (offset_bytes, len_bytes) = request.extent();
        if !(offset_bytes | u64::from(len_bytes)).is_multiple_of(SECTOR_BYTES.into()) {
            return refuse("it is not aligned to 512 bytes");
        }
        let has_data = matches!(request, Request::Read { .. } | Request::Write { .. });
        if has_data && !(1..=self.options.max_request_bytes).contains(&len_bytes) {
            return refuse("it is empty, or longer than the queue's buffers");
        }
        let Some(tag) = self.free_tags.pop() else {
            return refuse("the queue is full");
        };
        self.requests[tag] = Some(request);

        let control = self.control_address(tag);
        let buffer = self.buffer_address(tag);
        let range = Some((control + HEADER_BYTES as usize, RANGE_BYTES, 0));
        let (kind, payload) = match request {
            Request::Read { .. } => (
                VIRTIO_BLK_T_IN,
                Some((buffer, len_bytes, VRING_DESC_F_WRITE)),
            ),
            Request::Write { .. } => (VIRTIO_BLK_T_OUT, Some((buffer, len_bytes, 0))),
            Request::Discard { .. } => (VIRTIO_BLK_T_DISCARD, range),
            Request::WriteZeroes { .. } => (VIRTIO_BLK_T_WRITE_ZEROES, range),
            Request::Flush => (VIRTIO_BLK_T_FLUSH, None),
            Request::GetId => (
                VIRTIO_BLK_T_GET_ID,
                Some((buffer, VIRTIO_BLK_ID_BYTES, VRING_DESC_F_WRITE)),
            ),
        };
        let sector = (offset_bytes / u64::from(SECTOR_BYTES)).to_le();
        let contents = Control {
            kind: kind.to_le(),
            reserved: 0,
            sector: if has_data { sector } else { 0 },
            range_sector: sector,
            range_sectors: (len_bytes / SECTOR_BYTES).to_le(),
            range_flags: 0,
            status: STATUS_UNWRITTEN,
        };
        // SAFETY: `at` checks bounds and alignment, and the target cannot see this tag yet.
        unsafe { self.memory.at::<Control>(control, 1).write(contents) };

        let head = tag as u16 * CHAIN_LEN;
        let second = if payload.is_some() {
            head + 1
        } else {
            head + 2
        };
        self.ring
            .set(head, control, HEADER_BYTES, VRING_DESC_F_NEXT, second);
        if let Some((address, len, flags)) = payload {
            self.ring
                .set(head + 1, address, len, flags | VRING_DESC_F_NEXT, head + 2);
        }
        let status = control + std::mem::offset_of!(Control, status);
        self.ring.set(head + 2, status, 1, VRING_DESC_F_WRITE, 0);
        self.ring.push(head);
        Ok(tag)
    }

    /// Queues a write of a copy of `data`.
    pub fn submit_write(&mut self, offset_bytes: u64, data: &[u8]) -> Result<usize, Error> {
        // Where there is no room, `submit` says why.
        if let Some(buffer) = self.next_buffer().and_then(|all| all.get_mut(..data.len())) {
            buffer.copy_from_slice(data);
        }
        let len_bytes = u32::try_from(data.len()).unwrap_or(u32::MAX);
        self.submit(Request::Write {
            offset_bytes,
            len_bytes,
        })
    }

    /// Shows the target what was submitted. It costs a system call only if the target sleeps.
    #[inline]
    pub fn kick(&mut self) -> Result<(), Error> {
        if self.ring.publish() {
            self.kick.write(1)?;
        }
        Ok(())
    }

    /// Takes a completion if there is one, and otherwise kicks. It never blocks, and fails once the
    /// target has gone or has stalled for the timeout.
    #[inline]
    pub fn poll(&mut self) -> Result<Option<Completion>, Error> {
        if let Some(done) = self.reap()? {
            return Ok(Some(done));
        }
        self.kick()?;
        self.empty_polls += 1;
        if self.empty_polls < POLLS_PER_CHECK {
            return Ok(None);
        }
        self.empty_polls = 0;
        self.wait_for(Duration::ZERO)
    }

    /// Waits for the next completion, in the way that [`Options::wait`] says.
    #[inline]
    pub fn wait(&mut self) -> Result<Completion, Error> {
        if self.in_flight() == 0 {
            return Err(Error::NothingInFlight);
        }
        loop {
            let done = match self.options.wait {
                Wait::Poll => self.poll()?,
                Wait::Sleep => self.wait_for(Duration::from_millis(100))?,
            };
            match done {
                Some(done) => return Ok(done),
                None => std::hint::spin_loop(),
            }
        }
    }

    /// Like `poll`, but sleeps for up to `limit`. Only under [`Wait::Sleep`] does a completion end
    /// the sleep early.
    pub fn wait_for(&mut self, limit: Duration) -> Result<Option<Completion>, Error> {
        if let Some(done) = self.reap()? {
            return Ok(Some(done));
        }
        self.kick()?;
        let connected = self.sleep(limit)?;
        // What a target completed before it died still counts.
        if let Some(done) = self.reap()? {
            return Ok(Some(done));
        }
        if !connected {
            return Err(Error::Disconnected);
        }
        if self.in_flight() > 0
            && self
                .stalled_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                >= self.options.timeout
        {
            return Err(Error::TimedOut(self.options.timeout));
        }
        Ok(None)
    }

    /// Sleeps until an interrupt or the limit. False if the target has hung up.
    fn sleep(&self, limit: Duration) -> io::Result<bool> {
        let watch = |fd, events| libc::pollfd {
            fd,
            events,
            revents: 0,
        };
        let mut fds = [
            watch(self.call.as_raw_fd(), libc::POLLIN),
            watch(self.socket.as_raw_fd(), libc::POLLRDHUP),
        ];
        let limit = libc::timespec {
            tv_sec: limit.as_secs().min(i32::MAX as u64) as _,
            tv_nsec: limit.subsec_nanos().into(),
        };
        // SAFETY: the array has the stated length, and both it and `limit` outlive the call.
        if unsafe { libc::ppoll(fds.as_mut_ptr(), 2, &limit, std::ptr::null()) } < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        if fds[0].revents != 0 {
            self.call.read()?;
        }
        Ok(fds[1].revents == 0)
    }

    #[inline]
    fn reap(&mut self) -> Result<Option<Completion>, Error> {
        let Some(head) = self.ring.pop() else {
            return Ok(None);
        };
        let tag = (head / u32::from(CHAIN_LEN)) as usize;
        let request = self
            .requests
            .get_mut(tag)
            .filter(|_| head.is_multiple_of(CHAIN_LEN.into()));
        let Some(request) = request.and_then(Option::take) else {
            return Err(Error::BadCompletion(head));
        };
        self.free_tags.push(tag);
        self.empty_polls = 0;
        self.stalled_since = None;
        let status = self.control_address(tag) + std::mem::offset_of!(Control, status);
        // SAFETY: `at` checks the bounds, and any byte is a valid `u8`.
        let status = unsafe { self.memory.at::<u8>(status, 1).read_volatile() }.into();
        Ok(Some(Completion {
            tag,
            request,
            status,
        }))
    }

    /// Carries out one request on an idle queue. Any status but success is an error.
    pub fn execute(&mut self, request: Request) -> Result<Completion, Error> {
        if self.in_flight() > 0 {
            let reason = "other requests are in flight";
            return Err(Error::BadRequest { request, reason });
        }
        self.submit(request)?;
        self.wait()?.check()
    }

    /// Reads any length through an idle queue.
    pub fn read(&mut self, mut offset_bytes: u64, into: &mut [u8]) -> Result<(), Error> {
        for part in into.chunks_mut(self.options.max_request_bytes as usize) {
            let len_bytes = part.len() as u32;
            let done = self.execute(Request::Read {
                offset_bytes,
                len_bytes,
            })?;
            part.copy_from_slice(self.data(&done));
            offset_bytes += u64::from(len_bytes);
        }
        Ok(())
    }

    /// Writes any length through an idle queue.
    pub fn write(&mut self, mut offset_bytes: u64, data: &[u8]) -> Result<(), Error> {
        for part in data.chunks(self.options.max_request_bytes as usize) {
            if let Some(buffer) = self.next_buffer() {
                buffer[..part.len()].copy_from_slice(part);
            }
            let len_bytes = part.len() as u32;
            self.execute(Request::Write {
                offset_bytes,
                len_bytes,
            })?;
            offset_bytes += u64::from(len_bytes);
        }
        Ok(())
    }

    /// Flushes through an idle queue.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.execute(Request::Flush).map(drop)
    }

    /// Reads the disk's serial through an idle queue.
    pub fn serial(&mut self) -> Result<String, Error> {
        if let Some(buffer) = self.next_buffer() {
            buffer[..VIRTIO_BLK_ID_BYTES as usize].fill(0);
        }
        let done = self.execute(Request::GetId)?;
        let text = String::from_utf8_lossy(self.data(&done));
        Ok(text.trim_end_matches(['\0', ' ']).to_owned())
    }
}
