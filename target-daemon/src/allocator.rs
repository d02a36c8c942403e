//! A global allocator that backs large tables with transparent huge pages.
//!
//! A hit looks into tables that are far larger than the TLB's reach with 4 KiB pages.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The least alignment of a mapping on any architecture.
const MAPPING_ALIGNMENT: usize = 4096;

/// Gives each allocation of 2 MiB and more a mapping of its own, and leaves the rest to the system.
///
/// A fresh mapping is zero without being touched, at any alignment, and its advice ends with it
/// instead of spreading to the small allocations that would reuse a part of the heap.
pub struct HugePages;

fn is_mapped(size_bytes: usize, alignment: usize) -> bool {
    size_bytes >= HUGE_PAGE_BYTES && alignment <= MAPPING_ALIGNMENT
}

fn map(len_bytes: usize) -> *mut u8 {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: an anonymous mapping at an address of the kernel's choice disturbs no other memory.
    let address = unsafe { libc::mmap(ptr::null_mut(), len_bytes, access, flags, -1, 0) };
    if address == libc::MAP_FAILED {
        return ptr::null_mut();
    }
    // SAFETY: the range is the new mapping. A kernel without huge pages refuses, which is harmless.
    unsafe { libc::madvise(address, len_bytes, libc::MADV_HUGEPAGE) };
    address.cast()
}

// SAFETY: the layout alone says who owns a block, so each is freed by the one that made it, and a
// mapping is aligned to `MAPPING_ALIGNMENT`.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's contract is the system allocator's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's contract is the system allocator's.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if is_mapped(layout.size(), layout.align()) {
            // SAFETY: a block of this layout is a whole mapping, which the caller has given up.
            unsafe { libc::munmap(block.cast(), layout.size()) };
        } else {
            // SAFETY: a block of this layout came from the system allocator.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        let (old_bytes, alignment) = (layout.size(), layout.align());
        match (
            is_mapped(old_bytes, alignment),
            is_mapped(new_bytes, alignment),
        ) {
            // SAFETY: a block of this layout came from the system allocator.
            (false, false) => unsafe { System.realloc(block, layout, new_bytes) },
            (true, true) => {
                // SAFETY: the block is a whole mapping, and the caller expects it to move.
                let moved = unsafe {
                    libc::mremap(block.cast(), old_bytes, new_bytes, libc::MREMAP_MAYMOVE)
                };
                if moved == libc::MAP_FAILED {
                    ptr::null_mut()
                } else {
                    moved.cast()
                }
            }
            // SAFETY: the caller vouches for the new layout; both blocks hold the bytes copied.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(new_bytes, alignment));
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(block, moved, old_bytes.min(new_bytes));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_survive_every_crossing_of_the_threshold() {
        let mut layout = Layout::from_size_align(1000, 64).unwrap();
        // SAFETY: each block is used within its layout, and freed once.
        unsafe {
            let mut block = HugePages.alloc(layout);
            block.write_bytes(7, 1000);
            for size_bytes in [5000, HUGE_PAGE_BYTES, 9 * HUGE_PAGE_BYTES + 1, 1001] {
                block = HugePages.realloc(block, layout, size_bytes);
                layout = Layout::from_size_align(size_bytes, 64).unwrap();
                block.add(size_bytes - 1).write(1);
                assert_eq!(std::slice::from_raw_parts(block, 1000), [7; 1000]);
                assert!(block.addr().is_multiple_of(64));
            }
            HugePages.dealloc(block, layout);
        }
    }

    #[test]
    fn a_large_zeroed_block_takes_no_ram_until_touched() {
        let layout = Layout::from_size_align(64 << 20, 64).unwrap();
        let mut resident = vec![0u8; layout.size() / MAPPING_ALIGNMENT];
        // SAFETY: the block is a mapping of that size, and `resident` has a byte for each page.
        unsafe {
            let block = HugePages.alloc_zeroed(layout);
            assert_eq!(
                libc::mincore(block.cast(), layout.size(), resident.as_mut_ptr()),
                0
            );
            assert_eq!(block.add(layout.size() - 1).read(), 0);
            HugePages.dealloc(block, layout);
        }
        assert!(resident.iter().all(|page| page & 1 == 0));
    }
}
