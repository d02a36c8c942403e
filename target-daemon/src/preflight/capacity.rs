//! Whether the VMs fit the cache, and the cache fits RAM.

use eci_engine::layout::{Layout, volume_ram_bytes};
use eci_engine::units::format_size;

use crate::config::{Config, RuntimeKind};

pub const DEFAULT_BLOCK_BYTES: u32 = 4096;
/// Code, stacks and the control plane.
const PROCESS_BYTES: u64 = 8 << 20;
/// A reactor's monitor ring and I/O buffers.
const REACTOR_BYTES: u64 = 12 << 20;
/// What the analyzer comes to hold for a busy VM. An idle one takes next to nothing.
const ANALYZER_BYTES_PER_VM: u64 = 8 << 20;

pub struct Capacity {
    pub layout: Layout,
    /// The RAM that each part takes when the cache is full.
    pub ram: Vec<(&'static str, u64)>,
}

impl Capacity {
    pub fn of(
        config: &Config,
        device_bytes: u64,
        block_bytes: u32,
        disks_bytes: &[u64],
    ) -> Result<Self, String> {
        let layout = Layout::new(device_bytes, block_bytes)
            .map_err(|error| format!("cache.device: {error}"))?;
        let (vms, device) = (config.vms.len(), format_size(device_bytes));
        if vms > layout.max_volumes() as usize {
            return Err(format!(
                "cache.device: a cache of {device} is too small for {vms} VMs; it holds {}. Allow 4 MiB or more for \
                 each, and at most 1024 VMs",
                layout.max_volumes()
            ));
        }
        let minimums = config.vms.iter().filter_map(|vm| vm.min_size);
        let reserved_bytes = minimums.fold(0u64, |sum, size| sum.saturating_add(size.0));
        if reserved_bytes > layout.cache_bytes() {
            return Err(format!(
                "cache.device: the cache is too small for its VMs: their min_size comes to {}, and a device of \
                 {device} caches {}. Lower min_size, or use a larger device",
                format_size(reserved_bytes),
                format_size(layout.cache_bytes())
            ));
        }
        let volumes = disks_bytes
            .iter()
            .map(|&disk_bytes| volume_ram_bytes(disk_bytes, block_bytes));
        let mut ram = vec![
            ("the map of a full cache", layout.ram_bytes()),
            (
                "the VMs and their analysis",
                volumes.sum::<u64>() + vms as u64 * ANALYZER_BYTES_PER_VM,
            ),
            (
                "the process and its reactors",
                PROCESS_BYTES + config.reactor_cores.len() as u64 * REACTOR_BYTES,
            ),
        ];
        if config.runtime == RuntimeKind::Spdk && !config.spdk.hugepages {
            ram.push(("spdk.memory", config.spdk.memory.0));
        }
        Ok(Self { layout, ram })
    }

    pub fn ram_bytes(&self) -> u64 {
        self.ram
            .iter()
            .fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
    }

    pub fn check_ram(&self, available_bytes: u64) -> Result<(), String> {
        if self.ram_bytes() <= available_bytes {
            return Ok(());
        }
        let (device_bytes, block_bytes) = (self.layout.device_bytes(), self.layout.block_bytes());
        let rest_bytes = self.ram_bytes() - self.layout.ram_bytes();
        let larger = (1..=4)
            .filter_map(|doublings| Layout::new(device_bytes, block_bytes << doublings).ok());
        let remedy = match larger
            .into_iter()
            .find(|layout| layout.ram_bytes() + rest_bytes <= available_bytes)
        {
            Some(layout) => format!(
                "Set cache.block_size to {}KiB, which needs {}, or use a smaller device",
                layout.block_bytes() >> 10,
                format_size(layout.ram_bytes() + rest_bytes)
            ),
            None => "Use a smaller device, with a larger cache.block_size, or add RAM".into(),
        };
        Err(format!(
            "cache.device: a cache of {} in blocks of {} needs {} of RAM, and {} is available. {remedy}",
            format_size(device_bytes),
            format_size(block_bytes.into()),
            format_size(self.ram_bytes()),
            format_size(available_bytes)
        ))
    }
}
