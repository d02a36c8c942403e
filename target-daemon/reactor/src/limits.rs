//! The bounds on what a guest or a front end can ask for.

use std::time::Duration;

/// Virtqueues that a controller offers, and the most that the protocol can name.
pub const QUEUES_MAX: u16 = 256;

/// The largest split virtqueue that virtio allows. Any smaller power of two works too.
pub const QUEUE_SIZE_MAX: u32 = 32_768;

/// Data segments in a request, offered as `seg_max`: a ring of 128, less header and status.
pub const SEGMENTS_MAX: u32 = 126;

/// Offered as `size_max`. Only the total, [`TRANSFER_MAX_BYTES`], is enforced.
pub const SEGMENT_MAX_BYTES: u32 = 128 << 10;

/// The data of one read or write.
pub const TRANSFER_MAX_BYTES: u64 = 16 << 20;

/// The range of one discard or write-zeroes.
pub const RANGE_MAX_BYTES: u64 = 256 << 20;

/// Requests of one connection in progress. More wait in their virtqueues.
pub const IN_FLIGHT_MAX: usize = 1024;

/// Regions in a guest's memory table.
pub const MEMORY_SLOTS_MAX: usize = 512;

/// One guest's memory.
pub const GUEST_MEMORY_MAX_BYTES: u64 = 8 << 40;

/// Connections to one controller.
pub const SESSIONS_MAX: usize = 4;

/// How long a front end may take to finish a message, or to make room for its reply.
pub const MESSAGE_TIMEOUT: Duration = Duration::from_secs(2);
