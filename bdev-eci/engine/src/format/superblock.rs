//! What marks a device as a cache.

use bytemuck::{Pod, Zeroable};

use super::{Piece, seal, twice, unseal};
use crate::layout::Layout;

pub const MAGIC: [u8; 8] = *b"ECICACHE";
pub const VERSION: u32 = 1;

/// The magic, the version and the CRC keep their places in every version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 8],
    pub version: u32,
    pub block_bytes: u32,
    uuid: [u8; 16],
    pub device_bytes: u64,
    /// 0 until the roots are durable, so that an interrupted format starts again.
    ready: u64,
}

impl Superblock {
    pub fn new(layout: &Layout, uuid: u128, ready: bool) -> Superblock {
        Superblock {
            magic: MAGIC,
            version: VERSION,
            block_bytes: layout.block_bytes(),
            uuid: uuid.to_be_bytes(),
            device_bytes: layout.device_bytes(),
            ready: ready.into(),
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Superblock> {
        unseal::<Superblock>(bytes).filter(|superblock| superblock.magic == MAGIC)
    }

    pub fn pieces(&self, layout: &Layout, sector_bytes: u32) -> [Piece; 2] {
        twice(layout.superblock_offsets(), seal(self, sector_bytes))
    }

    pub fn uuid(&self) -> u128 {
        u128::from_be_bytes(self.uuid)
    }

    pub fn is_ready(&self) -> bool {
        self.ready != 0
    }
}

/// A UUID in its usual notation.
pub fn format_uuid(uuid: u128) -> String {
    let hex = format!("{uuid:032x}");
    [
        &hex[..8],
        &hex[8..12],
        &hex[12..16],
        &hex[16..20],
        &hex[20..],
    ]
    .join("-")
}
