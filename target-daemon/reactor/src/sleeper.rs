//! The one place where a reactor waits, and the guard against it waiting anywhere else.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Once;
use std::{mem, ptr};

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use crate::check_os;

/// It is ignored by default, so debuggers and other threads do not mind it.
const TICK_SIGNAL: libc::c_int = libc::SIGURG;
const TICK_NS: libc::c_long = 10_000_000;

/// Puts a reactor to sleep until a watched descriptor is signalled.
///
/// A front end shares its eventfds with us, flags and counter included, so it can make any read
/// or write of them block. Kicks are therefore watched edge-triggered and never read. Calls must
/// be written, so a timer signal interrupts that write; it is masked during sleep, where it would
/// only cost power.
pub struct Sleeper {
    epoll: Epoll,
    timer: libc::timer_t,
    mask_asleep: libc::sigset_t,
}

impl Sleeper {
    /// Call on the reactor's thread.
    pub fn new() -> io::Result<Self> {
        install_tick_handler();
        let epoll = Epoll::new()?;
        let period = libc::timespec {
            tv_sec: 0,
            tv_nsec: TICK_NS,
        };
        let schedule = libc::itimerspec {
            it_interval: period,
            it_value: period,
        };
        // SAFETY: all zeroes is a valid sigset_t, sigevent and timer_t, and every pointer is to
        // a local of the right type.
        unsafe {
            let (mut tick, mut mask_asleep) = (mem::zeroed(), mem::zeroed());
            libc::sigemptyset(&mut tick);
            libc::sigaddset(&mut tick, TICK_SIGNAL);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &tick, &mut mask_asleep);
            libc::sigaddset(&mut mask_asleep, TICK_SIGNAL);

            let mut event: libc::sigevent = mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = TICK_SIGNAL;
            event.sigev_notify_thread_id = libc::gettid();
            let mut timer = mem::zeroed();
            check_os(libc::timer_create(
                libc::CLOCK_MONOTONIC,
                &mut event,
                &mut timer,
            ))?;
            let sleeper = Self {
                epoll,
                timer,
                mask_asleep,
            };
            check_os(libc::timer_settime(timer, 0, &schedule, ptr::null_mut()))?;
            Ok(sleeper)
        }
    }

    pub fn watch(&self, fd: RawFd) -> io::Result<()> {
        let event = EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, 0);
        self.epoll.ctl(ControlOperation::Add, fd, event)
    }

    /// Call before closing `fd`: the front end's copy would keep it watched.
    pub fn forget(&self, fd: RawFd) {
        // It fails only if `fd` is not watched, which is the aim.
        let _ = self
            .epoll
            .ctl(ControlOperation::Delete, fd, EpollEvent::default());
    }

    /// Returns after a signal on any descriptor, or `timeout_ns`, or for no reason.
    pub fn sleep(&self, timeout_ns: Option<u64>) {
        let timeout_ms = timeout_ns.map_or(-1, |ns| {
            i32::try_from(ns.div_ceil(1_000_000)).unwrap_or(i32::MAX)
        });
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; 64];
        // SAFETY: the array has the length that is given, and the mask is initialized.
        unsafe {
            libc::epoll_pwait(
                self.epoll.as_raw_fd(),
                events.as_mut_ptr(),
                events.len() as i32,
                timeout_ms,
                &self.mask_asleep,
            );
        }
    }
}

impl Drop for Sleeper {
    fn drop(&mut self) {
        // SAFETY: the timer was created in `new` and is deleted once.
        unsafe { libc::timer_delete(self.timer) };
    }
}

fn install_tick_handler() {
    extern "C" fn on_tick(_: libc::c_int) {}
    static INSTALL: Once = Once::new();
    // SAFETY: all zeroes is a valid sigaction, without SA_RESTART, and the handler does nothing.
    INSTALL.call_once(|| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = on_tick as *const () as usize;
        libc::sigaction(TICK_SIGNAL, &action, ptr::null_mut());
    });
}
