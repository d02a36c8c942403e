//! The modelled SSD: the engine's directories over one table of slots, and no data.

use std::sync::Arc;

use eci_engine::directory::{Directory, Flags, SlotTable, Slots};
use eci_engine::units::{Block, Slot};

/// What the SSD holds of one VM.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Holding {
    pub cached_blocks: u64,
    pub evicted_dirty_blocks: u64,
}

struct Partition {
    directory: Directory,
    limit_blocks: u64,
}

pub(super) struct Store {
    /// One a VM, or one for all.
    partitions: Vec<Partition>,
    free: Slots,
    /// Disks lie end to end, this far apart, so that a block's number also names its VM.
    disk_blocks: u64,
    pub holdings: Vec<Holding>,
}

impl Store {
    /// `None` if there is no memory for the slots.
    pub fn new(
        slots: u32,
        block_bytes: u32,
        vms: usize,
        disk_blocks: u64,
        shared: bool,
    ) -> Option<Self> {
        // As in the engine, a rewrite goes to a free slot; hence one spare.
        let table = Arc::new(SlotTable::new(slots + 1, block_bytes)?);
        let partition = |_| Partition {
            directory: Directory::new(table.clone(), 0),
            limit_blocks: if shared { slots.into() } else { 0 },
        };
        Some(Self {
            partitions: (0..if shared { 1 } else { vms }).map(partition).collect(),
            free: Slots::all(slots + 1),
            disk_blocks,
            holdings: vec![Holding::default(); vms],
        })
    }

    /// The partition of a VM's block, and the block's number there.
    fn locate(&self, vm: usize, block: u64) -> (usize, Block) {
        (
            vm.min(self.partitions.len() - 1),
            Block(vm as u64 * self.disk_blocks + block),
        )
    }

    fn find(&self, vm: usize, block: u64) -> (usize, Option<Slot>) {
        let (at, block) = self.locate(vm, block);
        (at, self.partitions[at].directory.find(block))
    }

    pub fn contains(&self, vm: usize, block: u64) -> bool {
        self.find(vm, block).1.is_some()
    }

    /// Whether the VM can cache anything.
    pub fn has_space(&self, vm: usize) -> bool {
        self.partitions[self.locate(vm, 0).0].limit_blocks > 0
    }

    /// Uses a block if it is cached, and says whether it is.
    pub fn hit(&mut self, vm: usize, block: u64) -> bool {
        let (at, slot) = self.find(vm, block);
        slot.inspect(|&slot| self.partitions[at].directory.touch(slot))
            .is_some()
    }

    pub fn put(&mut self, vm: usize, block: u64, flags: Flags) {
        let (at, block) = self.locate(vm, block);
        let slot = self
            .free
            .pop()
            .expect("the partitions leave the spare slot free");
        let directory = &mut self.partitions[at].directory;
        if let Some(old) = directory.find(block) {
            directory.replace(old, slot, flags);
            self.free.push(old);
        } else {
            directory.insert(block, slot, flags);
            self.holdings[vm].cached_blocks += 1;
            self.trim(at);
        }
    }

    pub fn invalidate(&mut self, vm: usize, block: u64) {
        if let (at, Some(slot)) = self.find(vm, block) {
            self.release(at, vm, slot);
        }
    }

    pub fn resize(&mut self, vm: usize, blocks: u64) {
        self.partitions[vm].limit_blocks = blocks;
        self.trim(vm);
    }

    fn trim(&mut self, at: usize) {
        while self.partitions[at].directory.len() > self.partitions[at].limit_blocks {
            let directory = &mut self.partitions[at].directory;
            let victim = directory
                .victim()
                .expect("no journal holds a modelled slot");
            let vm = (directory.block(victim).0 / self.disk_blocks) as usize;
            self.holdings[vm].evicted_dirty_blocks += u64::from(directory.is_dirty(victim));
            self.release(at, vm, victim);
        }
    }

    fn release(&mut self, at: usize, vm: usize, slot: Slot) {
        self.partitions[at].directory.remove(slot);
        self.holdings[vm].cached_blocks -= 1;
        self.free.push(slot);
    }
}
