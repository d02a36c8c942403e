//! The demo's three guests.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use eci_frontend::{Disk, Error, Options, Request};

use super::scratch::ScratchTarget;

pub const DISK_BYTES: u64 = 4 << 30;
/// Each guest sends one batch a tick, unless the machine is slower than that.
const TICK: Duration = Duration::from_millis(10);

pub const PHASES: [&str; 2] = [
    "1. web re-reads 48 MiB, db rewrites 8 MiB and reads it back, and backup scans its disk.",
    "2. web's visitors leave, and it re-reads only 4 MiB. db starts a report that re-reads 64 MiB.",
];

/// Requests of one size, over the start of a disk.
struct Load {
    span_bytes: u64,
    request_bytes: u32,
    requests_per_tick: usize,
    write_percent: u8,
    is_sequential: bool,
}

const fn random(
    span_mib: u64,
    request_kib: u32,
    requests_per_tick: usize,
    write_percent: u8,
) -> Load {
    Load {
        span_bytes: span_mib << 20,
        request_bytes: request_kib << 10,
        requests_per_tick,
        write_percent,
        is_sequential: false,
    }
}

const SCAN: Load = Load {
    is_sequential: true,
    ..random(DISK_BYTES >> 20, 128, 1, 0)
};

pub struct Guest {
    pub name: &'static str,
    loads: [Load; PHASES.len()],
}

pub const GUESTS: [Guest; 3] = [
    Guest {
        name: "web",
        loads: [random(48, 16, 24, 0), random(4, 16, 4, 0)],
    },
    Guest {
        name: "db",
        loads: [random(8, 8, 10, 70), random(64, 32, 16, 0)],
    },
    Guest {
        name: "backup",
        loads: [SCAN, SCAN],
    },
];

impl Guest {
    /// Sends each request to every target, through its vhost-user socket.
    pub fn run(
        &self,
        targets: &[ScratchTarget],
        phase: &AtomicUsize,
        is_over: &AtomicBool,
    ) -> Result<(), Error> {
        let disks = targets
            .iter()
            .map(|target| Disk::connect(target.socket(self.name), &Options::default()));
        let mut disks = disks.collect::<Result<Vec<_>, _>>()?;
        let (mut rng, mut sent) = (fastrand::Rng::with_seed(self.name.len() as u64), 0);
        while !is_over.load(Relaxed) {
            let (began, load) = (Instant::now(), &self.loads[phase.load(Relaxed)]);
            let (len_bytes, places) = (
                load.request_bytes,
                load.span_bytes / u64::from(load.request_bytes),
            );
            for _ in 0..load.requests_per_tick {
                let place = if load.is_sequential {
                    sent % places
                } else {
                    rng.u64(..places)
                };
                let offset_bytes = place * u64::from(len_bytes);
                let request = match rng.u8(..100) < load.write_percent {
                    true => Request::Write {
                        offset_bytes,
                        len_bytes,
                    },
                    false => Request::Read {
                        offset_bytes,
                        len_bytes,
                    },
                };
                disks
                    .iter_mut()
                    .try_for_each(|disk| disk.queue().submit(request).map(drop))?;
                sent += 1;
            }
            disks.iter_mut().try_for_each(|disk| disk.queue().kick())?;
            for queue in disks.iter_mut().map(Disk::queue) {
                while queue.in_flight() > 0 {
                    queue.wait()?.check()?;
                }
            }
            thread::sleep(TICK.saturating_sub(began.elapsed()));
        }
        Ok(())
    }
}
