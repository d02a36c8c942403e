//! One statement about one block. A later record of a block replaces the earlier ones.

use crate::mask::Mask;
use crate::units::{Block, Slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// The sectors in `mask` are in `slot`, and the HDD may lack them.
    Dirty = 1,
    /// The block is no longer dirty.
    Retire = 2,
    /// The sectors in `mask` are in `slot`, and on the HDD too.
    Clean = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: Kind,
    pub block: Block,
    pub slot: Slot,
    /// Of the whole slot, tied to the volume and the block.
    pub checksum: u32,
    pub mask: Mask,
}

impl Record {
    /// The length with a mask of 128 sectors. Smaller blocks leave the end off.
    pub const BYTES_MAX: usize = 31;

    pub fn retire(block: Block) -> Record {
        Record {
            kind: Kind::Retire,
            block,
            slot: Slot(0),
            checksum: 0,
            mask: Mask::EMPTY,
        }
    }

    #[inline]
    pub fn encode(&self) -> [u8; Self::BYTES_MAX + 1] {
        let mut bytes = [0; Self::BYTES_MAX + 1];
        bytes[..8].copy_from_slice(&(self.kind as u64 | self.block.0 << 8).to_le_bytes());
        bytes[7..11].copy_from_slice(&self.slot.0.to_le_bytes());
        bytes[11..15].copy_from_slice(&self.checksum.to_le_bytes());
        bytes[15..31].copy_from_slice(&self.mask.0.to_le_bytes());
        bytes
    }

    /// The block of a [`Kind::Dirty`] record, without a look at the rest.
    #[inline]
    pub fn dirty_block(bytes: &[u8]) -> Option<Block> {
        let head = bytes.first_chunk()?;
        block(head).filter(|_| head[0] == Kind::Dirty as u8)
    }

    /// `None` if the record makes no sense in a cache of `slots` slots.
    #[inline(always)]
    pub fn decode(bytes: &[u8], slots: u32) -> Option<Record> {
        let (head, mask) = bytes.split_first_chunk::<15>()?;
        let kind = match head[0] {
            1 => Kind::Dirty,
            2 => Kind::Retire,
            3 => Kind::Clean,
            _ => return None,
        };
        let record = Record {
            kind,
            block: block(head.first_chunk()?)?,
            slot: Slot(bytemuck::pod_read_unaligned(&head[7..11])),
            checksum: bytemuck::pod_read_unaligned(&head[11..]),
            mask: Mask(match mask {
                &[byte] => byte.into(),
                _ => mask
                    .iter()
                    .rev()
                    .fold(0, |mask, &byte| mask << 8 | u128::from(byte)),
            }),
        };
        let maps = matches!(kind, Kind::Dirty | Kind::Clean);
        let slot_fits = match maps {
            true => (1..=slots).contains(&record.slot.0) && !record.mask.is_empty(),
            false => record.slot.0 == 0,
        };
        slot_fits.then_some(record)
    }
}

#[inline]
fn block(head: &[u8; 8]) -> Option<Block> {
    let number = u64::from_le_bytes(*head) >> 8 & (u64::MAX >> 16);
    (number < Block::LIMIT).then_some(Block(number))
}
