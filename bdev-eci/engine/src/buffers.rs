//! One reactor's pool of private buffers.

use std::cell::{Cell, RefCell};
use std::ops::{Deref, DerefMut};

use crate::host::{Host, PAGE_BYTES};

const CLASSES: usize = 9;
/// No buffer is larger.
pub(crate) const BUFFER_BYTES_MAX: usize = PAGE_BYTES << (CLASSES - 1);
const IDLE_BYTES_MAX: usize = 32 << 20;

pub(crate) struct Buffers<H: Host> {
    idle: RefCell<[Vec<H::Memory>; CLASSES]>,
    idle_bytes: Cell<usize>,
}

/// It still holds what its last user left, who may have been another VM.
pub(crate) struct Buffer<'a, H: Host> {
    pool: &'a Buffers<H>,
    memory: Option<H::Memory>,
    len_bytes: usize,
}

impl<H: Host> Buffers<H> {
    pub fn new() -> Self {
        Buffers {
            idle: RefCell::default(),
            idle_bytes: Cell::new(0),
        }
    }

    #[inline]
    pub fn take(&self, host: &H, len_bytes: usize) -> Option<Buffer<'_, H>> {
        let class = class(len_bytes);
        let idle = self.idle.borrow_mut()[class].pop();
        let memory = match idle {
            Some(memory) => {
                self.idle_bytes
                    .set(self.idle_bytes.get() - (PAGE_BYTES << class));
                memory
            }
            None => host.allocate(PAGE_BYTES << class).or_else(|| {
                self.clear();
                host.allocate(PAGE_BYTES << class)
            })?,
        };
        Some(Buffer {
            pool: self,
            memory: Some(memory),
            len_bytes,
        })
    }

    /// Takes back what [`Buffer::detach`] gave, for a buffer of that length.
    #[inline]
    pub fn attach(&self, memory: H::Memory, len_bytes: usize) -> Buffer<'_, H> {
        Buffer {
            pool: self,
            memory: Some(memory),
            len_bytes,
        }
    }

    pub fn clear(&self) {
        self.idle.take();
        self.idle_bytes.set(0);
    }
}

#[inline]
fn class(len_bytes: usize) -> usize {
    len_bytes.div_ceil(PAGE_BYTES).next_power_of_two().ilog2() as usize
}

impl<H: Host> Buffer<'_, H> {
    /// Its memory, for an owner that cannot borrow the pool.
    #[inline]
    pub fn detach(mut self) -> Option<H::Memory> {
        self.memory.take()
    }
}

impl<H: Host> Deref for Buffer<'_, H> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.memory
            .as_ref()
            .map_or(&[], |memory| &memory[..self.len_bytes])
    }
}

impl<H: Host> DerefMut for Buffer<'_, H> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.memory
            .as_mut()
            .map_or(&mut [], |memory| &mut memory[..self.len_bytes])
    }
}

impl<H: Host> Drop for Buffer<'_, H> {
    #[inline]
    fn drop(&mut self) {
        let class = class(self.len_bytes);
        let idle_bytes = self.pool.idle_bytes.get() + (PAGE_BYTES << class);
        if idle_bytes <= IDLE_BYTES_MAX && self.memory.is_some() {
            self.pool.idle_bytes.set(idle_bytes);
            self.pool.idle.borrow_mut()[class].extend(self.memory.take());
        }
    }
}
