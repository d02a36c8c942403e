//! Where on a disk dirty blocks may be, so that write-back can sweep it in order.

use std::ops::Range;

use crate::units::Block;

const WORDS_MAX: u64 = 1 << 17;

/// One bit for each region of the disk, at most 1 MiB in all: on a larger disk, regions are
/// larger. A bit is set for every dirty block, and cleared once a sweep finds its region clean.
pub(crate) struct Regions {
    words: Vec<u64>,
    shift: u32,
}

impl Regions {
    pub fn new() -> Regions {
        Regions {
            words: Vec::new(),
            shift: 3,
        }
    }

    #[inline]
    pub fn mark(&mut self, block: Block) {
        if block.0 >> self.shift >> 6 >= self.words.len() as u64 {
            self.cover(block);
        }
        let region = block.0 >> self.shift;
        self.words[(region / 64) as usize] |= 1 << (region % 64);
    }

    /// Quicker than marking each: the marks come in a loop of their own, where their cache misses
    /// overlap, and neighbours share one.
    pub fn mark_all(&mut self, mut blocks: impl Iterator<Item = Block>) {
        let mut firsts = [Block(0); 256];
        loop {
            let (mut count, mut last) = (0, u64::MAX);
            for block in blocks.by_ref().take(firsts.len()) {
                firsts[count] = block;
                count += usize::from(block.0 >> self.shift != last);
                last = block.0 >> self.shift;
            }
            if count == 0 {
                return;
            }
            firsts[..count].iter().for_each(|&block| self.mark(block));
        }
    }

    /// Makes room for blocks up to `last`.
    #[cold]
    pub fn cover(&mut self, last: Block) {
        while last.0 >> self.shift >> 6 >= WORDS_MAX {
            let mut coarser = Regions {
                words: Vec::new(),
                shift: self.shift + 1,
            };
            let mut from = Block(0);
            while let Some(region) = self.next(from) {
                coarser.mark(Block(region.start));
                from = Block(region.end);
            }
            *self = coarser;
        }
        let words = (last.0 >> self.shift >> 6) as usize + 1;
        self.words.resize(words.max(self.words.len()), 0);
    }

    pub fn clear(&mut self, block: Block) {
        let region = block.0 >> self.shift;
        self.words[(region / 64) as usize] &= !(1 << (region % 64));
    }

    /// The blocks of the first marked region that ends after `from`.
    pub fn next(&self, from: Block) -> Option<Range<u64>> {
        let start = from.0 >> self.shift;
        let mut words = self.words.iter().zip(0u64..).skip((start / 64) as usize);
        let region = words.find_map(|(&word, at)| {
            let word = if at == start / 64 {
                word & u64::MAX << (start % 64)
            } else {
                word
            };
            (word != 0).then(|| at * 64 + u64::from(word.trailing_zeros()))
        })?;
        Some(region << self.shift..(region + 1) << self.shift)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_survive_coarsening() {
        let blocks = [3, 70_000, 1 << 27, Block::LIMIT - 1];
        let mut regions = Regions::new();
        blocks.iter().for_each(|&block| regions.mark(Block(block)));
        assert!(regions.words.len() as u64 <= WORDS_MAX);
        for block in blocks {
            assert!(regions.next(Block(block)).unwrap().contains(&block));
        }
        regions.clear(Block(Block::LIMIT - 1));
        assert_eq!(regions.next(Block(1 << 30)), None);
    }
}
