//! Wakes a guest that has just connected.
//!
//! The last process may have died between a completion and its interrupt, and SPDK's vhost sends a
//! new session none. It starts a session at its first queue and tells nobody of the others, so the
//! interrupts are repeated for a while. A guest ignores those that it has no use for.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;

use crate::{controller, sys};

const PERIOD_US: u64 = 250_000;
const REPEATS: u32 = 20;

/// It belongs to a controller's thread.
pub struct Wake {
    poller: Cell<*mut sys::spdk_poller>,
    left: Cell<u32>,
}

impl Wake {
    pub const fn new() -> Self {
        Self {
            poller: Cell::new(ptr::null_mut()),
            left: Cell::new(REPEATS),
        }
    }

    /// # Safety
    /// `self` stays where it is until [`Wake::stop`] is called, on this thread.
    pub unsafe fn start(&self) {
        let wake = ptr::from_ref(self).cast_mut().cast();
        // SAFETY: the caller's promise.
        self.poller.set(unsafe {
            sys::spdk_poller_register_named(Some(poll), wake, PERIOD_US, c"eci_wake".as_ptr())
        });
    }

    pub fn stop(&self) {
        // SAFETY: it is null or this thread's poller, and SPDK sets it to null.
        unsafe { sys::spdk_poller_unregister(self.poller.as_ptr()) };
    }
}

extern "C" fn poll(wake: *mut c_void) -> c_int {
    // SAFETY: see `Wake::start`.
    let wake = unsafe { &*wake.cast::<Wake>() };
    controller::interrupt_guests();
    wake.left.set(wake.left.get() - 1);
    if wake.left.get() == 0 {
        wake.stop();
    }
    1
}
