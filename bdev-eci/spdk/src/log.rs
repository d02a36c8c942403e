//! SPDK's log lines, passed on to `tracing`.

use std::ffi::{c_char, c_int};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::{json, sys};

/// SPDK logs each bad request of a guest, which must not be able to fill the host's disk.
const LINES_A_WINDOW: u32 = 100;
const WINDOW: Duration = Duration::from_secs(5);

#[cfg(target_arch = "x86_64")]
type Arguments = *mut sys::__va_list_tag;
#[cfg(not(target_arch = "x86_64"))]
type Arguments = sys::va_list;

/// The start of the present window, and the lines offered in it.
static OFFERED: Mutex<Option<(Instant, u32)>> = Mutex::new(None);

/// # Safety
/// `arguments` match `format`.
pub unsafe extern "C" fn forward(
    level: c_int,
    _file: *const c_char,
    _line: c_int,
    _function: *const c_char,
    format: *const c_char,
    arguments: Arguments,
) {
    if level > sys::SPDK_LOG_NOTICE || level <= sys::SPDK_LOG_WARN && !admit() {
        return;
    }
    let mut buffer = [0 as c_char; 1024];
    // SAFETY: the caller's promise; vsnprintf ends the text within the buffer.
    let text = unsafe {
        sys::vsnprintf(buffer.as_mut_ptr(), buffer.len() as _, format, arguments);
        json::from_c(buffer.as_ptr())
    };
    let text = text.trim().replace(char::is_control, " ");
    match level {
        sys::SPDK_LOG_ERROR => tracing::error!("SPDK: {text}"),
        sys::SPDK_LOG_WARN => tracing::warn!("SPDK: {text}"),
        _ => tracing::debug!("SPDK: {text}"),
    }
}

fn admit() -> bool {
    let mut offered = OFFERED.lock().unwrap_or_else(PoisonError::into_inner);
    let (start, lines) = offered.get_or_insert_with(|| (Instant::now(), 0));
    if start.elapsed() >= WINDOW {
        if *lines > LINES_A_WINDOW {
            tracing::warn!("SPDK: {} more lines were dropped", *lines - LINES_A_WINDOW);
        }
        (*start, *lines) = (Instant::now(), 0);
    }
    *lines = lines.saturating_add(1);
    *lines <= LINES_A_WINDOW
}
