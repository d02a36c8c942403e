//! Messages to a reactor, which may be asleep.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, mpsc};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::reactor::Reactor;

pub type Letter = Box<dyn FnOnce(&mut Reactor) + Send>;

/// Wakes a reactor. It costs a system call only while the reactor sleeps.
pub struct Doorbell {
    pub eventfd: EventFd,
    asleep: AtomicBool,
    rung: AtomicBool,
}

impl Doorbell {
    pub fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            eventfd: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
            asleep: AtomicBool::new(false),
            rung: AtomicBool::new(false),
        }))
    }

    /// Call after leaving something for the reactor.
    pub fn ring(&self) {
        self.rung.swap(true, Ordering::SeqCst);
        if self.asleep.load(Ordering::SeqCst) {
            // It fails only when the counter is full, which would take centuries.
            let _ = self.eventfd.write(1);
        }
    }

    /// Whether it rang since the last call.
    #[inline]
    pub fn answer(&self) -> bool {
        self.rung.load(Ordering::Relaxed) && self.rung.swap(false, Ordering::SeqCst)
    }

    /// Runs `sleep` unless it has rung. A ring from now on signals the eventfd.
    pub fn unless_rung(&self, sleep: impl FnOnce()) {
        self.asleep.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        if !self.rung.load(Ordering::SeqCst) {
            sleep();
        }
        self.asleep.store(false, Ordering::Relaxed);
    }
}

/// The sending end of a reactor's messages. They keep their order.
#[derive(Clone)]
pub struct Mailbox {
    letters: mpsc::Sender<Letter>,
    doorbell: Arc<Doorbell>,
}

impl Mailbox {
    pub fn new(doorbell: Arc<Doorbell>) -> (Self, mpsc::Receiver<Letter>) {
        let (letters, receiver) = mpsc::channel();
        (Self { letters, doorbell }, receiver)
    }

    /// Runs `letter` on the reactor, or drops it if the reactor has stopped.
    pub fn post(&self, letter: impl FnOnce(&mut Reactor) + Send + 'static) {
        if self.letters.send(Box::new(letter)).is_ok() {
            self.doorbell.ring();
        }
    }

    /// Runs `letter` on the reactor and waits for its result. `None` if the reactor has stopped.
    pub fn ask<T: Send + 'static>(
        &self,
        letter: impl FnOnce(&mut Reactor) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.post(move |reactor| drop(reply.send(letter(reactor))));
        answer.recv().ok()
    }
}
