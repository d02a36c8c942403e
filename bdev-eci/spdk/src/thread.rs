//! Messages to SPDK's lightweight threads.

use std::ffi::c_void;
use std::sync::{PoisonError, RwLock};

use eci_engine::rpc::RpcError;
use futures::channel::oneshot;

use crate::sys;

/// The thread that owns the bdev registry and the RPC servers.
pub static APP: Mailbox = Mailbox::closed();

/// An `spdk_thread`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Thread(pub *mut sys::spdk_thread);

// SAFETY: the pointer only names the thread, and SPDK takes messages for it from anywhere.
unsafe impl Send for Thread {}
// SAFETY: as for `Send`.
unsafe impl Sync for Thread {}

impl Thread {
    pub fn current() -> Self {
        // SAFETY: it reads a thread-local variable.
        Self(unsafe { sys::spdk_get_thread() })
    }

    /// Runs `work` as `self`, from `caller`, which runs now.
    ///
    /// # Safety
    /// `self` is alive and bound to this reactor, so that nothing else can be running as it.
    #[inline(always)]
    pub unsafe fn enter(self, caller: Self, work: impl FnOnce()) {
        // SAFETY: the caller's promise.
        unsafe { sys::spdk_set_thread(self.0) };
        work();
        // SAFETY: this is the thread that was running.
        unsafe { sys::spdk_set_thread(caller.0) };
    }

    /// Runs `work` on the thread, later.
    ///
    /// # Safety
    /// The thread has not exited.
    pub unsafe fn send<F: FnOnce() + Send + 'static>(self, work: F) {
        extern "C" fn run<F: FnOnce()>(work: *mut c_void) {
            // SAFETY: `send` boxed it, and a message is delivered once.
            let work = unsafe { Box::from_raw(work.cast::<F>()) };
            work();
        }
        let work = Box::into_raw(Box::new(work));
        // SAFETY: the caller's promise.
        unsafe { sys::spdk_thread_send_msg(self.0, Some(run::<F>), work.cast()) };
    }
}

/// The address of a thread that may have exited, for senders that cannot know.
pub struct Mailbox(RwLock<Option<Thread>>);

impl Mailbox {
    pub const fn closed() -> Self {
        Self(RwLock::new(None))
    }

    /// # Safety
    /// The mailbox is closed before `thread` exits.
    pub unsafe fn open(&self, thread: Thread) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Some(thread);
    }

    pub fn close(&self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = None;
    }

    /// Runs `work` on the thread, or drops it if the mailbox is closed.
    pub fn send(&self, work: impl FnOnce() + Send + 'static) {
        if let Some(thread) = *self.0.read().unwrap_or_else(PoisonError::into_inner) {
            // SAFETY: the thread cannot close the mailbox, and so cannot exit, while we read it.
            unsafe { thread.send(work) };
        }
    }

    /// Runs `work` on the thread and returns its result.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, RpcError> {
        let (sender, receiver) = oneshot::channel();
        self.send(move || drop(sender.send(work())));
        receiver.await.map_err(|_| stopped())
    }
}

pub fn stopped() -> RpcError {
    RpcError::new(RpcError::INTERNAL, "SPDK has stopped")
}
