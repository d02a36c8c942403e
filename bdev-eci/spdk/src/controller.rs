//! What SPDK's vhost-blk controllers leave to the application.

use std::cell::Cell;
use std::ffi::CStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, iter, ptr};

use futures::channel::oneshot;
use serde_json::Value;

use crate::thread::{APP, Thread};
use crate::{json, reactor, sys};

const VIRTIO_BLK_F_FLUSH: u64 = 1 << 9;

/// How long a stop waits for requests that a stuck device holds.
const STOP_PATIENCE: Duration = Duration::from_secs(30);

/// The controller that this thread belongs to. SPDK names the thread after it.
///
/// # Safety
/// The caller holds vhost's lock.
unsafe fn current() -> Option<*mut sys::spdk_vhost_dev> {
    // SAFETY: the caller's promise, and this is an SPDK thread.
    let controller =
        unsafe { sys::spdk_vhost_dev_find(sys::spdk_thread_get_name(Thread::current().0)) };
    (!controller.is_null()).then_some(controller)
}

/// Runs `work` on that controller.
fn with_current<T>(work: impl FnOnce(*mut sys::spdk_vhost_dev) -> T) -> Option<T> {
    // SAFETY: a controller stays while the lock is held.
    unsafe {
        sys::spdk_vhost_lock();
        let result = current().map(work);
        sys::spdk_vhost_unlock();
        result
    }
}

/// Whether this thread is a controller's. It takes none of vhost's locks, since the caller may
/// hold a later one: only the app thread, ours and the controllers' exist in this application.
pub fn is_current() -> bool {
    let thread = Thread::current();
    let is_shard = reactor::shard().is_some_and(|shard| shard.host().thread == thread);
    // SAFETY: it compares two pointers.
    !is_shard && !unsafe { sys::spdk_thread_is_app_thread(thread.0) }
}

/// Moves this thread to `core`, if its controller's `cpumask` allows, so that its requests need
/// not cross reactors.
pub fn move_to(core: u32) {
    let thread = Thread::current().0;
    // SAFETY: it is the running thread; the reactor moves it after this poll.
    unsafe {
        let allowed = sys::spdk_cpuset_get_cpu(sys::spdk_thread_get_cpumask(thread), core);
        if allowed && !sys::spdk_thread_is_bound(thread) {
            sys::spdk_thread_set_cpumask(&mut reactor::only(core));
        }
    }
}

/// # Safety
/// `controller` exists, and this thread does not hold its lock.
unsafe fn sessions(controller: *mut sys::spdk_vhost_dev) -> Vec<Value> {
    // SAFETY: the caller's promise.
    let listed = json::capture(|writer| unsafe {
        sys::spdk_json_write_array_begin(writer);
        sys::vhost_session_info_json(controller, writer);
        sys::spdk_json_write_array_end(writer);
    });
    listed.and_then(serde_json::from_value).unwrap_or_default()
}

/// Whether every guest that this thread serves has negotiated FLUSH. SPDK's vhost-blk does not
/// pass that on, and a guest that has not must get durable writes.
pub fn guests_can_flush() -> bool {
    // SAFETY: `with_current` keeps the controller, and a message runs outside its lock.
    let sessions = with_current(|controller| unsafe { sessions(controller) }).unwrap_or_default();
    sessions
        .iter()
        .filter(|session| session["started"] == true)
        .all(|session| {
            let mut features = 0;
            let vid = session["vid"].as_i64().unwrap_or(-1) as i32;
            // SAFETY: a started session cannot end without this thread's help.
            unsafe { sys::rte_vhost_get_negotiated_features(vid, &mut features) };
            features & VIRTIO_BLK_F_FLUSH != 0
        })
}

/// Interrupts each queue of the guests that this thread serves, unless vhost is busy.
pub fn interrupt_guests() {
    // SAFETY: a controller stays while the lock is held, and a poller runs outside its own lock.
    let sessions = unsafe {
        if sys::spdk_vhost_trylock() != 0 {
            return;
        }
        let listed = current().map(|controller| sessions(controller));
        sys::spdk_vhost_unlock();
        listed.unwrap_or_default()
    };
    for session in sessions.iter().filter(|session| session["started"] == true) {
        let vid = session["vid"].as_i64().unwrap_or(-1) as i32;
        for queue in 0..session["max_queues"].as_u64().unwrap_or(0) {
            // SAFETY: a started session cannot end without this thread's help.
            unsafe { sys::rte_vhost_vring_call_nonblock(vid, queue as u16) };
        }
    }
}

/// The controllers. Only the app thread adds and removes them, so there it needs no lock.
fn all() -> impl Iterator<Item = *mut sys::spdk_vhost_dev> {
    // SAFETY: `after` is null or a controller.
    let next = |after| Some(unsafe { sys::spdk_vhost_dev_next(after) }).filter(|c| !c.is_null());
    iter::successors(next(ptr::null_mut()), move |&controller| next(controller))
}

/// Notices controllers come and go, for which SPDK has no callback.
pub struct Watch {
    pub directory: PathBuf,
    pub group: Option<u32>,
    pub changed: Box<dyn Fn() + Send + Sync>,
    pub known: Vec<Vec<u8>>,
}

impl Watch {
    /// Call it on the app thread.
    pub fn poll(&mut self) {
        // SAFETY: the controller and its name stay while the app thread is here.
        let names =
            || all().map(|c| unsafe { CStr::from_ptr(sys::spdk_vhost_dev_get_name(c)) }.to_bytes());
        if names().eq(self.known.iter().map(Vec::as_slice)) {
            return;
        }
        for name in names().filter(|name| !self.known.iter().any(|known| known == name)) {
            let socket = self
                .directory
                .join(String::from_utf8_lossy(name).trim_start_matches('/'));
            if let Err(error) = grant(&socket, self.group) {
                tracing::error!(
                    "cannot set the group and mode of {}: {error}",
                    socket.display()
                );
            }
        }
        self.known = names().map(<[u8]>::to_vec).collect();
        (self.changed)();
    }
}

/// Gives a socket to its owner and to `group`. The umask has kept it from everybody else.
pub fn grant(socket: &Path, group: Option<u32>) -> io::Result<()> {
    if !fs::symlink_metadata(socket)?.file_type().is_socket() {
        return Err(io::Error::other("it is not a socket"));
    }
    chown(socket, None, group)?;
    fs::set_permissions(
        socket,
        Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
    )
}

/// Disconnects every guest after its requests have completed, and removes the controllers.
/// Requests that were not taken yet stay in their queues for the next start.
pub async fn stop_all() {
    thread_local! {
        static WAITER: Cell<Option<oneshot::Sender<()>>> = const { Cell::new(None) };
    }
    extern "C" fn on_disconnected() {
        WAITER.take();
    }
    let (waiter, disconnected) = oneshot::channel();
    APP.send(move || {
        WAITER.set(Some(waiter));
        // SAFETY: on the app thread. The subsystem's own call, later, finds nothing left to do.
        unsafe { sys::spdk_vhost_blk_fini(Some(on_disconnected)) };
    });
    let _ = disconnected.await;
    let deadline = Instant::now() + STOP_PATIENCE;
    while APP.call(remove_idle).await.is_ok_and(|left| left > 0) && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Removes the controllers with no request in flight, and counts the rest. SPDK would free a
/// session under its requests. Call it on the app thread.
pub fn remove_idle() -> usize {
    for controller in all().collect::<Vec<_>>() {
        // SAFETY: it exists until it is removed here.
        unsafe {
            if sessions(controller)
                .iter()
                .all(|session| session["inflight_task_cnt"] == 0)
            {
                sys::spdk_vhost_dev_remove(controller);
            }
        }
    }
    all().count()
}
