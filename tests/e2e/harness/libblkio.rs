//! libblkio as the guest: a front end that is not ours, and that uses memory slots.

use std::mem::MaybeUninit;
use std::path::Path;

use blkio::{Blkio, Blkioq, MemoryRegion, ReqFlags};
use eci_frontend::Request;

use super::DEADLINE;
use super::load::{Driver, MAX_REQUEST_BYTES};

const DEPTH: usize = 32;

pub struct Libblkio {
    queue: Blkioq,
    /// Owns the connection and `buffers`.
    _blkio: Blkio,
    buffers: MemoryRegion,
    requests: [Option<Request>; DEPTH],
}

impl Libblkio {
    pub fn connect(socket: &Path) -> Self {
        let mut blkio = Blkio::new("virtio-blk-vhost-user").unwrap();
        blkio.set_str("path", socket.to_str().unwrap()).unwrap();
        blkio.connect().unwrap();
        let queue = blkio.start().unwrap().queues.pop().unwrap();
        let buffers = blkio.alloc_mem_region(DEPTH * MAX_REQUEST_BYTES).unwrap();
        blkio.map_mem_region(&buffers).unwrap();
        Self {
            queue,
            _blkio: blkio,
            buffers,
            requests: [None; DEPTH],
        }
    }

    fn buffer(&mut self, tag: usize) -> &mut [u8] {
        assert!(self.requests[tag].is_none());
        let start = (self.buffers.addr + tag * MAX_REQUEST_BYTES) as *mut u8;
        // SAFETY: the region lives as long as `self` and has room for every tag. This one is not in
        // flight, so the target leaves it alone.
        unsafe { std::slice::from_raw_parts_mut(start, MAX_REQUEST_BYTES) }
    }
}

impl Driver for Libblkio {
    fn depth(&self) -> usize {
        DEPTH
    }

    fn send(&mut self, request: Request, fill: &mut dyn FnMut(&mut [u8])) -> usize {
        let tag = self.requests.iter().position(Option::is_none).unwrap();
        let buffer = self.buffer(tag);
        fill(buffer);
        let buffer = buffer.as_mut_ptr();
        let (offset, len) = request.extent();
        let flags = ReqFlags::empty();
        match request {
            Request::Read { .. } => self.queue.read(offset, buffer, len as usize, tag, flags),
            Request::Write { .. } => self.queue.write(offset, buffer, len as usize, tag, flags),
            Request::Discard { .. } => self.queue.discard(offset, len.into(), tag, flags),
            Request::WriteZeroes { .. } => self.queue.write_zeroes(offset, len.into(), tag, flags),
            Request::Flush => self.queue.flush(tag, flags),
            Request::GetId => panic!("libblkio cannot ask for the serial"),
        }
        self.requests[tag] = Some(request);
        tag
    }

    fn receive(&mut self) -> Option<(usize, &[u8])> {
        let mut done = [MaybeUninit::uninit()];
        let mut timeout = DEADLINE;
        assert_eq!(
            self.queue
                .do_io(&mut done, 1, Some(&mut timeout), None)
                .unwrap(),
            1
        );
        // SAFETY: `do_io` has just said that it wrote one completion.
        let done = unsafe { done[0].assume_init_ref() };
        let request = self.requests[done.user_data].take().unwrap();
        assert_eq!(done.ret, 0, "{request} failed");
        let len = if let Request::Read { len_bytes, .. } = request {
            len_bytes as usize
        } else {
            0
        };
        Some((done.user_data, &self.buffer(done.user_data)[..len]))
    }
}
