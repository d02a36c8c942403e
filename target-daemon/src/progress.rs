//! Shows how far a drain has got.

use std::time::{Duration, Instant};

use eci_engine::units::format_size;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sd_notify::NotifyState;

const LOG_PERIOD: Duration = Duration::from_secs(5);
/// How much longer systemd is asked to wait, each time that the drain has advanced.
const EXTENSION_US: u32 = 60_000_000;

/// A bar on a terminal, and otherwise a line of the log every few seconds.
pub struct DrainProgress {
    bar: ProgressBar,
    total_bytes: u64,
    left_bytes: u64,
    logged: Instant,
}

impl DrainProgress {
    /// How often to call [`DrainProgress::show`].
    pub const PERIOD: Duration = Duration::from_millis(200);

    pub fn new() -> Self {
        let template = "draining {wide_bar} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::new(0)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self {
            bar,
            total_bytes: 0,
            left_bytes: 0,
            logged: Instant::now(),
        }
    }

    pub fn show(&mut self, dirty_bytes: u64) {
        // A running guest adds to the work.
        self.total_bytes += dirty_bytes.saturating_sub(self.left_bytes);
        if dirty_bytes != self.left_bytes {
            let status = format!("draining: {} left", format_size(dirty_bytes));
            let _ = sd_notify::notify(&[
                NotifyState::Status(&status),
                NotifyState::ExtendTimeoutUsec(EXTENSION_US),
            ]);
        }
        self.left_bytes = dirty_bytes;
        if self.total_bytes > 0 {
            self.bar.set_length(self.total_bytes);
            self.bar.set_position(self.total_bytes - dirty_bytes);
        }
        if self.bar.is_hidden() && self.logged.elapsed() >= LOG_PERIOD {
            self.logged = Instant::now();
            tracing::info!(
                "draining: {} of {} left",
                format_size(dirty_bytes),
                format_size(self.total_bytes)
            );
        }
    }
}
