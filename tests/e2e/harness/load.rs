//! Random mixed I/O, with every read checked against a model.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use eci_frontend::{Error, Queue, Request};

use super::model::{Model, Ticket, sectors};
use super::{KIB, seed};

pub const MAX_REQUEST_BYTES: usize = 256 << 10;

/// A guest's queue. Requests in flight are known by tags below its depth.
pub trait Driver {
    fn depth(&self) -> usize;

    /// `fill` gets the request's buffer before it is sent. Returns the tag.
    fn send(&mut self, request: Request, fill: &mut dyn FnMut(&mut [u8])) -> usize;

    /// The tag and the data of the next completion, which must be a success. None if the target has
    /// gone.
    fn receive(&mut self) -> Option<(usize, &[u8])>;
}

impl Driver for Queue {
    fn depth(&self) -> usize {
        Queue::depth(self)
    }

    fn send(&mut self, request: Request, fill: &mut dyn FnMut(&mut [u8])) -> usize {
        fill(self.next_buffer().unwrap());
        self.submit(request).unwrap()
    }

    fn receive(&mut self) -> Option<(usize, &[u8])> {
        match self.wait().and_then(|done| done.check()) {
            Ok(done) => Some((done.tag, self.data(&done))),
            Err(Error::Disconnected) => None,
            Err(error) => panic!("{error}"),
        }
    }
}

/// Requests from 512 B to 256 KiB that keep a queue full. They often share a cache block, but a
/// write never shares a sector with another request in flight, as the outcome would be open.
pub struct Load {
    pub model: Model,
    /// The shares of reads, discards, write-zeroes and flushes. The rest are writes.
    pub read_percent: u32,
    pub discard_percent: u32,
    pub write_zeroes_percent: u32,
    pub flush_percent: u32,
    /// The guest declined FLUSH, so each completed write counts as durable.
    pub write_through_guest: bool,
    /// Requests completed so far, for other threads to watch.
    pub completed: Arc<AtomicU64>,
    random: fastrand::Rng,
}

impl Load {
    /// A load on a disk of zeroes. Loads with different `stream` numbers differ.
    pub fn new(size_bytes: u64, stream: u64) -> Self {
        Self {
            model: Model::new(size_bytes),
            read_percent: 45,
            discard_percent: 1,
            write_zeroes_percent: 2,
            flush_percent: 2,
            write_through_guest: false,
            completed: Arc::default(),
            random: fastrand::Rng::with_seed(seed() << 20 ^ stream),
        }
    }

    /// Completes this many requests.
    #[track_caller]
    pub fn run(&mut self, driver: &mut dyn Driver, requests: u64) {
        let mut numbers = 0..requests;
        self.run_while(driver, || numbers.next().is_some());
    }

    /// Sends a request each time that `more` is true, then waits for them all.
    #[track_caller]
    pub fn run_while(&mut self, driver: &mut dyn Driver, more: impl FnMut() -> bool) {
        assert!(self.drive(driver, more), "the target hung up");
    }

    /// Goes on until the target dies. [`Model::recover`] comes next.
    #[track_caller]
    pub fn run_until_disconnected(&mut self, driver: &mut dyn Driver) {
        self.drive(driver, || true);
    }

    /// Sends a flush on an idle queue.
    #[track_caller]
    pub fn flush(&mut self, queue: &mut Queue) {
        queue.flush().unwrap();
        self.model.assume_flushed();
    }

    /// False if the target hung up.
    #[track_caller]
    fn drive(&mut self, driver: &mut dyn Driver, mut more: impl FnMut() -> bool) -> bool {
        let mut in_flight: Vec<Option<Ticket>> = (0..driver.depth()).map(|_| None).collect();
        let mut sending = true;
        loop {
            while sending && in_flight.iter().any(Option::is_none) {
                let request = self.choose();
                if in_flight
                    .iter()
                    .flatten()
                    .any(|other| conflict(&request, &other.request))
                {
                    continue;
                }
                sending = more();
                if sending {
                    let mut ticket = None;
                    let tag = driver.send(request, &mut |buffer| {
                        ticket = Some(self.model.submit(request, buffer));
                    });
                    in_flight[tag] = ticket;
                }
            }
            if in_flight.iter().all(Option::is_none) {
                return true;
            }
            let Some((tag, data)) = driver.receive() else {
                return false;
            };
            self.model.complete(in_flight[tag].take().unwrap(), data);
            if self.write_through_guest {
                self.model.assume_flushed();
            }
            self.completed.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn choose(&mut self) -> Request {
        let random = &mut self.random;
        // Half fall in the first 32nd of the disk, so that there are hits and overwrites.
        let disk_bytes = self.model.size_bytes();
        let span_bytes = if random.bool() {
            disk_bytes / 32
        } else {
            disk_bytes
        };
        let unit_bytes = if random.bool() { 4 * KIB } else { 512 };
        let offset_bytes = random.u64(..span_bytes) / unit_bytes * unit_bytes;
        let limit_bytes = MAX_REQUEST_BYTES as u64 >> random.u32(0..=9);
        let len_bytes = random.u64(1..=limit_bytes).next_multiple_of(unit_bytes);
        let len_bytes = len_bytes.min(disk_bytes - offset_bytes) as u32;

        let mut point = random.u32(..100);
        let shares = [
            (
                self.read_percent,
                Request::Read {
                    offset_bytes,
                    len_bytes,
                },
            ),
            (
                self.discard_percent,
                Request::Discard {
                    offset_bytes,
                    len_bytes,
                },
            ),
            (
                self.write_zeroes_percent,
                Request::WriteZeroes {
                    offset_bytes,
                    len_bytes,
                },
            ),
            (self.flush_percent, Request::Flush),
        ];
        for (percent, request) in shares {
            if point < percent {
                return request;
            }
            point -= percent;
        }
        Request::Write {
            offset_bytes,
            len_bytes,
        }
    }
}

fn conflict(a: &Request, b: &Request) -> bool {
    let (first, second) = (sectors(a), sectors(b));
    let both_read = matches!((a, b), (Request::Read { .. }, Request::Read { .. }));
    !both_read && first.start < second.end && second.start < first.end
}
