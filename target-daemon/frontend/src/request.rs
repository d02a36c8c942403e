//! What is asked of a disk, and what it answers.

use std::fmt;

use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP};

use crate::Error;

/// virtio-blk addresses a disk in these units, whatever its block size.
pub const SECTOR_BYTES: u32 = 512;

/// Offsets and lengths are multiples of [`SECTOR_BYTES`]. Their range is for the target to judge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Read {
        offset_bytes: u64,
        len_bytes: u32,
    },
    Write {
        offset_bytes: u64,
        len_bytes: u32,
    },
    Discard {
        offset_bytes: u64,
        len_bytes: u32,
    },
    WriteZeroes {
        offset_bytes: u64,
        len_bytes: u32,
    },
    Flush,
    /// Reads the disk's serial, 20 bytes.
    GetId,
}

impl Request {
    /// The offset and the length on the disk, in bytes; both zero if the request has none.
    pub fn extent(&self) -> (u64, u32) {
        match *self {
            Self::Read {
                offset_bytes,
                len_bytes,
            }
            | Self::Write {
                offset_bytes,
                len_bytes,
            }
            | Self::Discard {
                offset_bytes,
                len_bytes,
            }
            | Self::WriteZeroes {
                offset_bytes,
                len_bytes,
            } => (offset_bytes, len_bytes),
            Self::Flush | Self::GetId => (0, 0),
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Read { .. } => "read",
            Self::Write { .. } => "write",
            Self::Discard { .. } => "discard",
            Self::WriteZeroes { .. } => "write-zeroes",
            Self::Flush => return f.write_str("a flush"),
            Self::GetId => return f.write_str("a request for the serial"),
        };
        let (offset_bytes, len_bytes) = self.extent();
        write!(f, "a {kind} of {len_bytes} bytes at offset {offset_bytes}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    IoError,
    Unsupported,
    /// A byte that virtio does not define; 255 if the target wrote none.
    Other(u8),
}

impl From<u8> for Status {
    fn from(byte: u8) -> Self {
        match u32::from(byte) {
            VIRTIO_BLK_S_OK => Self::Ok,
            VIRTIO_BLK_S_IOERR => Self::IoError,
            VIRTIO_BLK_S_UNSUPP => Self::Unsupported,
            _ => Self::Other(byte),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ok => f.write_str("success"),
            Self::IoError => f.write_str("an I/O error"),
            Self::Unsupported => f.write_str("\"unsupported\""),
            Self::Other(byte) => write!(f, "status {byte}"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// What `submit` returned: below the queue's depth, and unique among the requests in flight.
    pub tag: usize,
    pub request: Request,
    pub status: Status,
}

impl Completion {
    /// Turns any status but success into an error.
    #[inline]
    pub fn check(self) -> Result<Self, Error> {
        match self.status {
            Status::Ok => Ok(self),
            status => Err(Error::Failed {
                request: self.request,
                status,
            }),
        }
    }
}
