//! The vhost-user handshake, and what it tells of the disk.

use std::mem::offset_of;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::message::VhostUserConfigFlags;
use vhost::vhost_user::{
    Frontend, VhostUserFrontend, VhostUserProtocolFeatures, VhostUserVirtioFeatures,
};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_RO, VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;

use crate::memory::Memory;
use crate::{Error, Queue, SECTOR_BYTES};

/// The most requests in flight on a queue: what a ring of 1,024, the usual limit, has room for.
pub const MAX_DEPTH: u16 = 256;

/// The configuration space up to the write-zeroes fields, which old back ends also have.
const CONFIG_BYTES: usize = offset_of!(virtio_blk_config, max_secure_erase_sectors);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Spin, with interrupts suppressed: the fastest, and it takes a core.
    Poll,
    /// Sleep until the target's interrupt.
    Sleep,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub queues: u16,
    /// Requests in flight on each queue, up to [`MAX_DEPTH`].
    pub depth: u16,
    /// The longest read or write. Each request in flight has a buffer of this size.
    pub max_request_bytes: u32,
    pub wait: Wait,
    /// False declines FLUSH, as an old guest does: the target then owes durable writes.
    pub negotiate_flush: bool,
    /// How long the target may stay silent while it owes an answer.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            queues: 1,
            depth: 32,
            max_request_bytes: 256 << 10,
            wait: Wait::Sleep,
            negotiate_flush: true,
            timeout: Duration::from_secs(60),
        }
    }
}

impl Options {
    fn check(&self) -> Result<(), Error> {
        let problem = if self.queues == 0 {
            "there must be at least one queue"
        } else if !(1..=MAX_DEPTH).contains(&self.depth) {
            "the queue depth must be from 1 to 256"
        } else if self.max_request_bytes == 0
            || !self.max_request_bytes.is_multiple_of(SECTOR_BYTES)
        {
            "the longest request must be a positive multiple of 512 bytes"
        } else {
            return Ok(());
        };
        Err(Error::BadOptions(problem))
    }
}

/// The disk, as negotiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Info {
    pub capacity_bytes: u64,
    /// The logical block size.
    pub block_bytes: u32,
    pub max_queues: u16,
    pub read_only: bool,
    pub flush: bool,
    /// The longest discard; 0 if the disk has none.
    pub max_discard_bytes: u64,
    /// The longest write-zeroes; 0 if the disk has none.
    pub max_write_zeroes_bytes: u64,
}

/// A connection to a controller. It closes when this and all its queues are dropped.
pub struct Disk {
    pub info: Info,
    pub queues: Vec<Queue>,
    frontend: Frontend,
    socket: Arc<UnixStream>,
    features: u64,
    timeout: Duration,
}

impl Disk {
    pub fn connect(path: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        options.check()?;
        let path = path.as_ref();
        let socket = UnixStream::connect(path).map_err(|cause| Error::Connect {
            path: path.to_owned(),
            cause,
        })?;
        let socket = Arc::new(socket);
        within(options.timeout, &socket, || {
            Self::start(socket.clone(), options)
        })
    }

    fn start(socket: Arc<UnixStream>, options: &Options) -> Result<Self, Error> {
        let mut frontend = Frontend::from_stream(socket.try_clone()?, 1);
        let features = negotiate(&mut frontend, options)?;
        let info = read_info(&mut frontend, features)?;

        let count = usize::from(options.queues);
        let memory = Arc::new(Memory::new(count * Queue::bytes(options))?);
        frontend.set_mem_table(&[memory.describe()])?;
        let queues = (0..count)
            .map(|index| {
                Queue::start(
                    &mut frontend,
                    socket.clone(),
                    memory.clone(),
                    index,
                    options,
                )
            })
            .collect::<Result<_, _>>()?;
        // Nothing since the configuration had a reply. This one shows that all of it was accepted.
        frontend.get_features()?;
        Ok(Self {
            info,
            queues,
            frontend,
            socket,
            features,
            timeout: options.timeout,
        })
    }

    /// The first queue.
    #[inline]
    pub fn queue(&mut self) -> &mut Queue {
        &mut self.queues[0]
    }

    /// Reads `info` again, as a guest does when the disk has grown.
    pub fn refresh(&mut self) -> Result<Info, Error> {
        self.info = within(self.timeout, &self.socket, || {
            read_info(&mut self.frontend, self.features)
        })?;
        Ok(self.info)
    }
}

/// Bounds an exchange. The vhost crate retries a read that times out, so a watchdog closes the
/// socket instead.
fn within<T>(
    timeout: Duration,
    socket: &UnixStream,
    exchange: impl FnOnce() -> Result<T, Error>,
) -> Result<T, Error> {
    std::thread::scope(|scope| {
        let (running, finished) = mpsc::channel::<()>();
        let watchdog = scope.spawn(move || {
            finished.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout)
                && socket.shutdown(Shutdown::Both).is_ok()
        });
        let result = exchange();
        drop(running);
        match watchdog.join() {
            Ok(true) => Err(Error::TimedOut(timeout)),
            _ => result,
        }
    })
}

/// Returns the virtio features that both sides have.
fn negotiate(frontend: &mut Frontend, options: &Options) -> Result<u64, Error> {
    frontend.set_owner()?;
    let offered = frontend.get_features()?;
    let required = 1 << VIRTIO_F_VERSION_1 | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
    if offered & required != required {
        return Err(Error::Missing("virtio 1.0 or vhost-user protocol features"));
    }

    let protocol = frontend.get_protocol_features()?
        & (VhostUserProtocolFeatures::CONFIG | VhostUserProtocolFeatures::MQ);
    if !protocol.contains(VhostUserProtocolFeatures::CONFIG) {
        return Err(Error::Missing(
            "a configuration space, so it is no block device",
        ));
    }
    frontend.set_protocol_features(protocol)?;
    let queues = if protocol.contains(VhostUserProtocolFeatures::MQ) {
        frontend.get_queue_num()?
    } else {
        1
    };
    if u64::from(options.queues) > queues {
        return Err(Error::TooManyQueues {
            wanted: options.queues,
            offered: queues,
        });
    }

    let wanted = required
        | 1 << VIRTIO_BLK_F_BLK_SIZE
        | 1 << VIRTIO_BLK_F_DISCARD
        | 1 << VIRTIO_BLK_F_MQ
        | 1 << VIRTIO_BLK_F_RO
        | 1 << VIRTIO_BLK_F_WRITE_ZEROES
        | u64::from(options.negotiate_flush) << VIRTIO_BLK_F_FLUSH;
    frontend.set_features(offered & wanted)?;
    Ok(offered & wanted)
}

fn read_info(frontend: &mut Frontend, features: u64) -> Result<Info, Error> {
    let flags = VhostUserConfigFlags::empty();
    let (_, config) = frontend.get_config(0, CONFIG_BYTES as u32, flags, &[0; CONFIG_BYTES])?;
    let field = |offset: usize, len: usize| {
        let mut bytes = [0; 8];
        bytes[..len].copy_from_slice(&config[offset..offset + len]);
        u64::from_le_bytes(bytes)
    };
    let has = |feature: u32| features & 1 << feature != 0;
    let optional = |feature, offset, len| has(feature).then(|| field(offset, len));
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_BYTES.into());
    let limit = |feature, offset| optional(feature, offset, 4).map_or(0, bytes);
    Ok(Info {
        capacity_bytes: bytes(field(offset_of!(virtio_blk_config, capacity), 8)),
        block_bytes: optional(
            VIRTIO_BLK_F_BLK_SIZE,
            offset_of!(virtio_blk_config, blk_size),
            4,
        )
        .map_or(SECTOR_BYTES, |size| size as u32),
        max_queues: optional(
            VIRTIO_BLK_F_MQ,
            offset_of!(virtio_blk_config, num_queues),
            2,
        )
        .map_or(1, |count| count as u16),
        read_only: has(VIRTIO_BLK_F_RO),
        flush: has(VIRTIO_BLK_F_FLUSH),
        max_discard_bytes: limit(
            VIRTIO_BLK_F_DISCARD,
            offset_of!(virtio_blk_config, max_discard_sectors),
        ),
        max_write_zeroes_bytes: limit(
            VIRTIO_BLK_F_WRITE_ZEROES,
            offset_of!(virtio_blk_config, max_write_zeroes_sectors),
        ),
    })
}
