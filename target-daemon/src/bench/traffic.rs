//! The guests: one thread that polls every VM's queue and keeps it full.

use std::time::{Duration, Instant};

use anyhow::ensure;
use eci_frontend::{Queue, Request};

pub const BLOCK_BYTES: u32 = 4096;

/// The clock is read once in this many rounds of the queues.
const ROUNDS_PER_READING: u32 = 16;

/// The order in which a guest visits its disk.
#[derive(Clone, Copy)]
pub enum Order {
    Random,
    Sequential,
    /// Each place once, far from the one before. The number of places must be a power of two.
    Scattered,
    /// Nine requests in ten go to the first sixteenth.
    Skewed,
}

/// What each guest sends.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub order: Order,
    pub start_bytes: u64,
    pub span_bytes: u64,
    pub request_bytes: u32,
    pub depth: usize,
    pub write_percent: u32,
    /// A flush follows this many writes, without waiting for them.
    pub flush_every: Option<u64>,
}

/// When the guests stop sending.
#[derive(Clone, Copy)]
pub enum Until<'a> {
    Elapsed(Duration),
    /// Each has sent this many reads and writes.
    Sent(u64),
    Told(&'a dyn Fn() -> bool),
}

/// What was completed while the guests were sending.
pub struct Outcome {
    /// Reads and writes, for each guest.
    pub completed: Vec<u64>,
    pub elapsed: Duration,
}

impl Outcome {
    pub fn rate(&self) -> f64 {
        self.completed.iter().sum::<u64>() as f64 / self.elapsed.as_secs_f64()
    }

    /// The rate of the slowest guest over the mean.
    pub fn fairness(&self) -> f64 {
        let slowest = self.completed.iter().min().copied().unwrap_or(0);
        (slowest * self.completed.len() as u64) as f64 / self.completed.iter().sum::<u64>() as f64
    }
}

/// When a request was sent, and how long it took.
pub type Sample = (Instant, Duration);

struct Guest<'a> {
    queue: &'a mut Queue,
    random: fastrand::Rng,
    sent: u64,
    unflushed: u64,
    completed: u64,
    sent_at: Vec<Instant>,
}

impl Traffic {
    /// 4 KiB random reads at depth 32.
    pub fn reads(span_bytes: u64) -> Self {
        Self {
            order: Order::Random,
            start_bytes: 0,
            span_bytes,
            request_bytes: BLOCK_BYTES,
            depth: 32,
            write_percent: 0,
            flush_every: None,
        }
    }

    fn places(&self) -> u64 {
        self.span_bytes / u64::from(self.request_bytes)
    }

    /// Visits each place once.
    pub fn cover(self, queues: &mut [Queue]) -> anyhow::Result<()> {
        let scattered = Self {
            order: Order::Scattered,
            ..self
        };
        scattered
            .run(queues, Until::Sent(self.places()), None)
            .map(drop)
    }

    /// Any request that fails is an error.
    pub fn run(
        &self,
        queues: &mut [Queue],
        until: Until<'_>,
        mut samples: Option<&mut Vec<Sample>>,
    ) -> anyhow::Result<Outcome> {
        let started = Instant::now();
        let guests = queues.iter_mut().map(|queue| Guest {
            sent_at: vec![started; queue.depth()],
            queue,
            random: fastrand::Rng::new(),
            sent: 0,
            unflushed: 0,
            completed: 0,
        });
        let mut guests: Vec<_> = guests.collect();
        let quota = if let Until::Sent(count) = until {
            count
        } else {
            u64::MAX
        };
        loop {
            for _ in 0..ROUNDS_PER_READING {
                for guest in &mut guests {
                    self.turn(guest, quota, samples.as_deref_mut())?;
                }
            }
            ensure!(!super::interrupted(), "interrupted");
            let over = match until {
                Until::Elapsed(time) => started.elapsed() >= time,
                Until::Sent(count) => guests.iter().all(|guest| guest.sent == count),
                Until::Told(stop) => stop(),
            };
            if over {
                break;
            }
        }
        let elapsed = started.elapsed();
        for guest in &mut guests {
            while guest.queue.in_flight() > 0 {
                guest.queue.wait()?.check()?;
            }
        }
        Ok(Outcome {
            completed: guests.iter().map(|guest| guest.completed).collect(),
            elapsed,
        })
    }

    /// Replaces what has completed, and gives way after one queue's worth.
    #[inline]
    fn turn(
        &self,
        guest: &mut Guest,
        quota: u64,
        mut samples: Option<&mut Vec<Sample>>,
    ) -> anyhow::Result<()> {
        for _ in 0..self.depth {
            while guest.queue.in_flight() < self.depth && guest.sent < quota {
                let request = self.next(guest);
                let tag = guest.queue.submit(request)?;
                if samples.is_some() {
                    guest.sent_at[tag] = Instant::now();
                }
            }
            let Some(done) = guest.queue.poll()? else {
                return Ok(());
            };
            guest.completed += u64::from(done.check()?.request != Request::Flush);
            if let Some(samples) = &mut samples {
                samples.push((guest.sent_at[done.tag], guest.sent_at[done.tag].elapsed()));
            }
        }
        Ok(guest.queue.kick()?)
    }

    #[inline]
    fn next(&self, guest: &mut Guest) -> Request {
        if Some(guest.unflushed) == self.flush_every {
            guest.unflushed = 0;
            return Request::Flush;
        }
        let places = self.places();
        let place = match self.order {
            Order::Sequential => guest.sent % places,
            // An odd factor permutes the numbers below a power of two.
            Order::Scattered => guest.sent.wrapping_mul(0x9e37_79b9_7f4a_7c15) % places,
            Order::Skewed if guest.random.u32(..10) > 0 => guest.random.u64(..places / 16),
            Order::Skewed | Order::Random => guest.random.u64(..places),
        };
        guest.sent += 1;
        let len_bytes = self.request_bytes;
        let offset_bytes = self.start_bytes + place * u64::from(len_bytes);
        if guest.random.u32(..100) < self.write_percent {
            guest.unflushed += 1;
            Request::Write {
                offset_bytes,
                len_bytes,
            }
        } else {
            Request::Read {
                offset_bytes,
                len_bytes,
            }
        }
    }
}
