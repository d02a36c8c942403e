//! Keeps a queue busy with a trace's requests, and times them.

use std::ops::Range;
use std::time::{Duration, Instant};

use eci_frontend::{Completion, Error, Queue, Request};
use serde::Serialize;

use super::latency::{Histogram, Latency};

#[derive(Serialize)]
pub struct Figures {
    pub requests: u64,
    pub elapsed_s: f64,
    pub iops: f64,
    /// How far a paced replay fell behind.
    pub max_lag_s: Option<f64>,
    pub reads: Side,
    pub writes: Side,
}

#[derive(Default, Serialize)]
pub struct Side {
    pub requests: u64,
    pub bytes: u64,
    /// Of what was sent: each part of a long request counts.
    pub latency: Option<Latency>,
    #[serde(skip)]
    histogram: Histogram,
}

#[derive(Clone)]
struct InFlight {
    range: Range<u64>,
    is_write: bool,
    sent: Instant,
}

pub struct Player<'a> {
    queue: &'a mut Queue,
    part_max_bytes: u32,
    /// By tag.
    in_flight: Vec<Option<InFlight>>,
    /// Reads, then writes.
    sides: [Side; 2],
    started: Instant,
    max_lag: Option<Duration>,
    /// Writes carry random bytes, which no layer below can compress or take for a hole.
    noise: fastrand::Rng,
}

impl<'a> Player<'a> {
    pub fn new(queue: &'a mut Queue, part_max_bytes: u32) -> Self {
        Self {
            in_flight: vec![None; queue.depth()],
            queue,
            part_max_bytes,
            sides: Default::default(),
            started: Instant::now(),
            max_lag: None,
            noise: fastrand::Rng::with_seed(0),
        }
    }

    /// Collects completions meanwhile.
    pub fn wait_until(&mut self, due: Instant) -> Result<(), Error> {
        while let Some(left) = due
            .checked_duration_since(Instant::now())
            .filter(|left| !left.is_zero())
        {
            if self.queue.in_flight() == 0 {
                std::thread::sleep(left);
            } else if let Some(completion) = self.queue.wait_for(left)? {
                self.complete(completion)?;
            }
        }
        self.max_lag = self.max_lag.max(Some(due.elapsed()));
        Ok(())
    }

    pub fn play(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u32) -> Result<(), Error> {
        let side = &mut self.sides[usize::from(is_write)];
        side.requests += 1;
        side.bytes += u64::from(len_bytes);
        let (mut start, end) = (offset_bytes, offset_bytes + u64::from(len_bytes));
        let part_bytes = u64::from(self.part_max_bytes);
        while end - start > part_bytes {
            // On a round offset, so that no cache block is in two parts.
            let cut = start - start % part_bytes + part_bytes;
            self.send(is_write, start..cut)?;
            start = cut;
        }
        self.send(is_write, start..end)
    }

    fn send(&mut self, is_write: bool, range: Range<u64>) -> Result<(), Error> {
        // Like any guest, it lets a write and whatever overlaps it happen in order.
        let conflicts = |other: &InFlight| {
            (is_write || other.is_write)
                && other.range.start < range.end
                && range.start < other.range.end
        };
        while self.queue.is_full() || self.in_flight.iter().flatten().any(conflicts) {
            let completion = self.queue.wait()?;
            self.complete(completion)?;
        }
        let (offset_bytes, len_bytes) = (range.start, (range.end - range.start) as u32);
        let request = match self.queue.next_buffer() {
            Some(buffer) if is_write => {
                self.noise.fill(&mut buffer[..len_bytes as usize]);
                Request::Write {
                    offset_bytes,
                    len_bytes,
                }
            }
            _ => Request::Read {
                offset_bytes,
                len_bytes,
            },
        };
        let tag = self.queue.submit(request)?;
        self.in_flight[tag] = Some(InFlight {
            range,
            is_write,
            sent: Instant::now(),
        });
        self.queue.kick()?;
        while let Some(completion) = self.queue.poll()? {
            self.complete(completion)?;
        }
        Ok(())
    }

    fn complete(&mut self, completion: Completion) -> Result<(), Error> {
        if let Some(done) = self.in_flight[completion.check()?.tag].take() {
            self.sides[usize::from(done.is_write)]
                .histogram
                .add(done.sent.elapsed());
        }
        Ok(())
    }

    /// Waits for the rest, and flushes what was written.
    pub fn finish(mut self) -> Result<Figures, Error> {
        while self.queue.in_flight() > 0 {
            let completion = self.queue.wait()?;
            self.complete(completion)?;
        }
        let elapsed_s = self.started.elapsed().as_secs_f64();
        let [reads, writes] = self.sides.map(|side| Side {
            latency: side.histogram.summary(),
            ..side
        });
        if writes.requests > 0 {
            self.queue.flush()?;
        }
        let requests = reads.requests + writes.requests;
        Ok(Figures {
            requests,
            elapsed_s,
            iops: requests as f64 / elapsed_s,
            max_lag_s: self.max_lag.map(|lag| lag.as_secs_f64()),
            reads,
            writes,
        })
    }
}
