//! Threads for what can only be done by blocking. Each channel has its own, so a stalled disk
//! holds up nobody else's flushes.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak, mpsc};
use std::thread;
use std::time::Duration;

use eci_engine::host::IoError;

use super::blocking;
use super::file::DeviceFile;
use super::operation::Operation;
use crate::mailbox::Doorbell;
use crate::{affinity, lock};

const THREADS_MAX: usize = 16;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// An operation's index in the scheduler, and how it ended.
pub type Outcome = (u32, Result<(), IoError>);

/// The way back to the reactor.
#[derive(Clone)]
pub struct Returns {
    pub outcomes: mpsc::Sender<Outcome>,
    pub doorbell: Arc<Doorbell>,
}

/// Starts threads as they are needed. They end when they have been idle for a while.
pub struct Workers(Arc<Shared>);

struct Shared {
    /// Weak, so that idle threads do not keep the device locked.
    file: Weak<DeviceFile>,
    returns: Returns,
    state: Mutex<State>,
    arrived: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<(u32, Operation)>,
    threads: usize,
    idle: usize,
    closed: bool,
}

impl Workers {
    pub fn new(file: &Arc<DeviceFile>, returns: Returns) -> Self {
        Self(Arc::new(Shared {
            file: Arc::downgrade(file),
            returns,
            state: Mutex::default(),
            arrived: Condvar::new(),
        }))
    }

    /// # Safety
    ///
    /// The operation's buffers must stay mapped and unused until its outcome arrives.
    pub unsafe fn submit(&self, index: u32, operation: Operation) {
        let mut state = lock(&self.0.state);
        if state.jobs.len() >= state.idle && state.threads < THREADS_MAX {
            let shared = self.0.clone();
            let builder = thread::Builder::new().name("device_io".into());
            match builder.stack_size(256 << 10).spawn(move || shared.work()) {
                Ok(thread) => {
                    affinity::unpin(&thread);
                    state.threads += 1;
                }
                Err(error) if state.threads == 0 => {
                    tracing::error!("cannot start a thread for device I/O: {error}");
                    return self.0.report((index, Err(IoError::Failed)));
                }
                Err(_) => {}
            }
        }
        state.jobs.push_back((index, operation));
        drop(state);
        self.0.arrived.notify_one();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.0.state).closed = true;
        self.0.arrived.notify_all();
    }
}

impl Shared {
    fn work(&self) {
        while let Some((index, operation)) = self.next_job() {
            let result = match self.file.upgrade() {
                // SAFETY: the caller of `submit` vouches for the buffers.
                Some(file) => unsafe { blocking::execute(&file, &operation) },
                None => Err(IoError::Failed),
            };
            self.report((index, result));
        }
    }

    fn next_job(&self) -> Option<(u32, Operation)> {
        let mut state = lock(&self.state);
        state.idle += 1;
        (state, _) = self
            .arrived
            .wait_timeout_while(state, IDLE_LIFETIME, |state| {
                state.jobs.is_empty() && !state.closed
            })
            .unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        let job = state.jobs.pop_front();
        if job.is_none() {
            state.threads -= 1;
        }
        job
    }

    fn report(&self, outcome: Outcome) {
        if self.returns.outcomes.send(outcome).is_ok() {
            self.returns.doorbell.ring();
        }
    }
}
