//! The driver's side of a split virtqueue (virtio 1.2, section 2.7).

use std::num::Wrapping;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

use vhost::VringConfigData;
use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};

use crate::memory::Memory;

pub(crate) const PAGE_BYTES: usize = 4096;

/// Both rings start with `flags`, then `idx`, then their entries.
const IDX_OFFSET: usize = 2;
const ENTRIES_OFFSET: usize = 4;
const USED_ENTRY_BYTES: usize = 8;

#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
struct Descriptor {
    addr: u64,
    len: u32,
    flags: u16,
    next: u16,
}

pub(crate) struct Ring {
    memory: Arc<Memory>,
    size: u16,
    table: usize,
    avail: usize,
    used: usize,
    next_avail: Wrapping<u16>,
    published: Wrapping<u16>,
    next_used: Wrapping<u16>,
    /// The device's index when last read; reading it again costs a cache miss.
    known_used: Wrapping<u16>,
}

impl Ring {
    /// Each of the three parts gets this much room, which the descriptor table fills.
    fn part_bytes(size: u16) -> usize {
        (usize::from(size) * size_of::<Descriptor>()).next_multiple_of(PAGE_BYTES)
    }

    pub(crate) fn bytes(size: u16) -> usize {
        3 * Self::part_bytes(size)
    }

    /// `size` is a power of two, and the [`Ring::bytes`] at `address` are zero.
    pub(crate) fn new(memory: Arc<Memory>, address: usize, size: u16) -> Self {
        Self {
            memory,
            size,
            table: address,
            avail: address + Self::part_bytes(size),
            used: address + 2 * Self::part_bytes(size),
            next_avail: Wrapping(0),
            published: Wrapping(0),
            next_used: Wrapping(0),
            known_used: Wrapping(0),
        }
    }

    pub(crate) fn describe(&self) -> VringConfigData {
        let user_address = |address| self.memory.at::<u8>(address, 1).as_ptr() as u64;
        VringConfigData {
            queue_max_size: self.size,
            queue_size: self.size,
            desc_table_addr: user_address(self.table),
            avail_ring_addr: user_address(self.avail),
            used_ring_addr: user_address(self.used),
            ..VringConfigData::default()
        }
    }

    #[inline]
    fn word(&self, address: usize) -> &AtomicU16 {
        // SAFETY: `at` checks bounds and alignment, and `self.memory` keeps the mapping alive.
        unsafe { self.memory.at(address, 1).as_ref() }
    }

    /// Fills a descriptor that the device is not using.
    #[inline]
    pub(crate) fn set(&mut self, index: u16, address: usize, len: u32, flags: u32, next: u16) {
        let new = Descriptor {
            addr: (address as u64).to_le(),
            len: len.to_le(),
            flags: (flags as u16).to_le(),
            next: next.to_le(),
        };
        let address = self.table + usize::from(index) * size_of::<Descriptor>();
        let pointer = self.memory.at::<Descriptor>(address, 1);
        // SAFETY: `at` checks bounds and alignment, and only the driver writes descriptors.
        unsafe {
            // A descriptor left alone stays in the device's processor cache.
            if pointer.read() != new {
                pointer.write(new);
            }
        }
    }

    /// Adds a chain, which the device sees after [`Ring::publish`].
    #[inline]
    pub(crate) fn push(&mut self, head: u16) {
        let entry = usize::from(self.next_avail.0 & (self.size - 1));
        self.word(self.avail + ENTRIES_OFFSET + 2 * entry)
            .store(head.to_le(), Relaxed);
        self.next_avail += 1;
    }

    /// Shows the device what was pushed. True if it wants to be notified.
    #[inline]
    pub(crate) fn publish(&mut self) -> bool {
        if self.published == self.next_avail {
            return false;
        }
        self.published = self.next_avail;
        self.word(self.avail + IDX_OFFSET)
            .store(self.next_avail.0.to_le(), Release);
        // A device going to sleep clears its flag and then reads the index: one of us must see
        // the other's store.
        fence(SeqCst);
        u32::from(u16::from_le(self.word(self.used).load(Relaxed))) & VRING_USED_F_NO_NOTIFY == 0
    }

    /// The head of the next chain that the device has finished with.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<u32> {
        if self.next_used == self.known_used {
            self.known_used.0 = u16::from_le(self.word(self.used + IDX_OFFSET).load(Acquire));
            if self.next_used == self.known_used {
                return None;
            }
        }
        let entry = usize::from(self.next_used.0 & (self.size - 1));
        self.next_used += 1;
        let address = self.used + ENTRIES_OFFSET + USED_ENTRY_BYTES * entry;
        // SAFETY: `at` checks bounds and alignment, and `self.memory` keeps the mapping alive.
        let id: &AtomicU32 = unsafe { self.memory.at(address, 1).as_ref() };
        Some(u32::from_le(id.load(Relaxed)))
    }

    pub(crate) fn suppress_interrupts(&mut self) {
        self.word(self.avail)
            .store((VRING_AVAIL_F_NO_INTERRUPT as u16).to_le(), Relaxed);
    }
}
