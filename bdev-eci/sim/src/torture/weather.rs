//! What goes wrong with the devices, apart from losing power.

use eci_engine::runtime::DeviceEvent;
use fastrand::Rng;

use super::{SSD, Torture};
use crate::disk::Faults;

/// One kind a seed, so that each is held to the strongest promise that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Weather {
    /// No request may fail.
    Fair,
    /// HDDs fail and fill up for a while. Nothing is lost, and other VMs notice nothing.
    BadHdd,
    /// Their failed flushes also drop writes. Nothing flushed is lost.
    ForgetfulHdd,
    /// The SSD fails for a while, or is removed. Nothing is lost.
    BadSsd,
    /// Its failed flushes also drop writes. That may give errors, never wrong bytes.
    ForgetfulSsd,
    /// Its contents rot. Likewise.
    Decay,
}

impl Weather {
    pub fn pick(rng: &mut Rng) -> Weather {
        let bad = [
            Weather::BadHdd,
            Weather::ForgetfulHdd,
            Weather::BadSsd,
            Weather::ForgetfulSsd,
            Weather::Decay,
        ];
        bad.get(rng.usize(..2 * bad.len()))
            .copied()
            .unwrap_or(Weather::Fair)
    }

    pub fn damages_data(self) -> bool {
        matches!(self, Weather::ForgetfulSsd | Weather::Decay)
    }

    pub fn loses_unflushed_writes(self) -> bool {
        self.damages_data() || self == Weather::ForgetfulHdd
    }
}

fn some_faults(rng: &mut Rng, size_bytes: u64, forgetful: bool) -> Faults {
    let mut rate = || [0.0, 0.0, 0.02, 0.3, 1.0][rng.usize(..5)];
    let (read_error_rate, write_error_rate, flush_error_rate) = (rate(), rate(), rate());
    let bad_start = rng.u64(..size_bytes);
    match rng.u32(..8) {
        0..3 => Faults::default(),
        3 => Faults {
            full: true,
            ..Faults::default()
        },
        4 => Faults {
            bad_bytes: bad_start..bad_start + 8192,
            ..Faults::default()
        },
        _ => Faults {
            read_error_rate,
            write_error_rate,
            flush_error_rate,
            flush_error_loses_writes: forgetful,
            ..Faults::default()
        },
    }
}

impl Torture {
    pub(super) fn change_weather(&mut self) {
        let forgetful = matches!(self.weather, Weather::ForgetfulHdd | Weather::ForgetfulSsd);
        let bdev = match self.weather {
            Weather::Fair => return,
            Weather::Decay => {
                self.sim.disk(SSD).faults.read_flip_rate = [0.0, 0.05][self.rng.usize(..2)];
                return self.decay();
            }
            Weather::BadSsd if self.rng.u32(..16) == 0 => {
                return self.sim.begin_notify(DeviceEvent::Removed {
                    bdev: SSD.to_owned(),
                });
            }
            Weather::BadSsd | Weather::ForgetfulSsd => SSD,
            Weather::BadHdd | Weather::ForgetfulHdd => {
                // The last of several VMs is spared, to show that it notices nothing.
                let at = self.rng.usize(..(self.vms.len() - 1).max(1));
                self.vms[at].troubled = true;
                &self.vms[at].disk
            }
        };
        let mut disk = self.sim.disk(bdev);
        disk.faults = some_faults(&mut self.rng, disk.size_bytes(), forgetful);
        tracing::debug!(bdev, "{:?}", disk.faults);
    }

    /// Devices are repaired between lives.
    pub(super) fn clear_up(&mut self) {
        for bdev in self.vms.iter().map(|vm| &*vm.disk).chain([SSD]) {
            self.sim.disk(bdev).faults = Faults::default();
        }
    }

    /// Flips a bit, or overwrites a stretch with zeroes, noise or another part of the SSD.
    pub(super) fn decay(&mut self) {
        let mut disk = self.sim.disk(SSD);
        let used: Vec<u64> = disk.pages().map(|(offset_bytes, _)| offset_bytes).collect();
        if used.is_empty() || self.rng.bool() {
            return;
        }
        // Metadata comes first on the device, and is a small part of it.
        let among = if self.rng.bool() {
            used.len()
        } else {
            used.len().min(12)
        };
        let mut pick = || used[self.rng.usize(..among)];
        let (page, other) = (pick(), pick());
        let mut bytes =
            vec![0; (512 << self.rng.u32(..6)).min(disk.size_bytes() - page.max(other)) as usize];
        match self.rng.u32(..4) {
            0 => {}
            1 => self.rng.fill(&mut bytes),
            2 => disk.peek(other, &mut bytes),
            _ => {
                disk.peek(page, &mut bytes);
                let at = self.rng.usize(..bytes.len());
                bytes[at] ^= 1 << self.rng.u8(..8);
            }
        }
        disk.poke(page, &bytes);
    }
}
