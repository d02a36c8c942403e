//! Sets of the sectors of one block.

use std::ops::{BitAnd, BitOr, Range, Sub};

/// Bit `i` stands for a block's `i`th 512-byte sector. A 64 KiB block uses all 128.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mask(pub u128);

impl Mask {
    pub const EMPTY: Mask = Mask(0);

    pub fn of(sectors: Range<u32>) -> Mask {
        match sectors.len() as u32 {
            0 => Mask::EMPTY,
            count => Mask((u128::MAX >> (u128::BITS - count)) << sectors.start),
        }
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn covers(self, other: Mask) -> bool {
        (other - self).is_empty()
    }

    /// The maximal runs of sectors, in order.
    pub fn runs(mut self) -> impl Iterator<Item = Range<u32>> {
        std::iter::from_fn(move || {
            if self.is_empty() {
                return None;
            }
            let start = self.0.trailing_zeros();
            let run = start..start + (self.0 >> start).trailing_ones();
            self = self - Mask::of(run.clone());
            Some(run)
        })
    }

    /// The same runs, as bytes from the start of the block.
    pub fn byte_runs(self) -> impl Iterator<Item = Range<usize>> {
        self.runs()
            .map(|run| run.start as usize * 512..run.end as usize * 512)
    }

    /// Copies these sectors from one image of a block to another.
    pub fn copy(self, from: &[u8], into: &mut [u8]) {
        for run in self.byte_runs() {
            into[run.clone()].copy_from_slice(&from[run]);
        }
    }
}

impl BitOr for Mask {
    type Output = Mask;
    fn bitor(self, other: Mask) -> Mask {
        Mask(self.0 | other.0)
    }
}

impl BitAnd for Mask {
    type Output = Mask;
    fn bitand(self, other: Mask) -> Mask {
        Mask(self.0 & other.0)
    }
}

impl Sub for Mask {
    type Output = Mask;
    fn sub(self, other: Mask) -> Mask {
        Mask(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_rebuild_the_mask() {
        let mask = Mask::of(0..1) | Mask::of(3..9) | Mask::of(120..128);
        assert_eq!(mask.runs().collect::<Vec<_>>(), [0..1, 3..9, 120..128]);
        assert_eq!(Mask::of(0..128).runs().next(), Some(0..128));
        assert_eq!(Mask::of(5..5).runs().next(), None);
    }
}
