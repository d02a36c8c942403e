//! The ghost list: which blocks were touched lately, without their data.

/// Eight neighbouring blocks share a line, so a long request touches few of them.
const LINE_WORDS: usize = 8;
/// A word is a queue of seven 9-bit fingerprints. A stranger matches one of them 1.4% of the time.
const WORD_PRINTS: u32 = 7;
const PRINT_BITS: u32 = 9;
const PRINT_MASK: u64 = (1 << PRINT_BITS) - 1;
/// Copying more than this on a resize would hold up the reactor, so a larger list starts anew.
const COPY_MAX_LINES: usize = 32 << 10;

/// Remembers about as many blocks as the partition holds, in 1.15 bytes each.
#[derive(Debug, Default)]
pub(crate) struct Ghost {
    words: Vec<u64>,
}

impl Ghost {
    fn lines(&self) -> usize {
        self.words.len() / LINE_WORDS
    }

    /// Changes the reach, unless it is within a quarter of `blocks` already.
    pub fn resize(&mut self, blocks: u64) {
        let lines = blocks.div_ceil(LINE_WORDS as u64 * u64::from(WORD_PRINTS)) as usize;
        let old_lines = self.lines();
        if lines.abs_diff(old_lines) <= lines / 4 {
            return;
        }
        let old = std::mem::replace(&mut self.words, vec![0; lines * LINE_WORDS]);
        if old_lines > 0 && lines <= COPY_MAX_LINES {
            // Lines divide the range of hashes evenly, so each takes over from the one at its middle.
            for (at, line) in self.words.chunks_exact_mut(LINE_WORDS).enumerate() {
                let from = (2 * at + 1) * old_lines / (2 * lines);
                line.copy_from_slice(&old[from * LINE_WORDS..][..LINE_WORDS]);
            }
        }
    }

    /// Notes a touch, and says whether the block was remembered.
    #[inline]
    pub fn touch(&mut self, block: u64) -> bool {
        let product = u128::from(block / LINE_WORDS as u64 + 1) * 0x9e37_79b9_7f4a_7c15;
        let hash = (product as u64 ^ (product >> 96) as u64 ^ product as u64 >> 32)
            .wrapping_mul(0xd6e8_feb8_6659_fd93);
        let line = ((u128::from(hash) * self.lines() as u128) >> 64) as usize;
        let within = block.wrapping_add(hash >> 20) as usize % LINE_WORDS;
        let Some(word) = self.words.get_mut(line * LINE_WORDS + within) else {
            return false;
        };
        let print = (hash >> 24 & PRINT_MASK).max(1);
        let seen = (0..WORD_PRINTS).any(|at| *word >> (at * PRINT_BITS) & PRINT_MASK == print);
        if *word & PRINT_MASK != print {
            *word = *word << PRINT_BITS | print;
        }
        seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remembered(ghost: &mut Ghost, blocks: impl Iterator<Item = u64>) -> usize {
        blocks.filter(|&block| ghost.touch(block)).count()
    }

    #[test]
    fn remembers_recent_blocks_and_forgets_old_ones() {
        for stride in [1, 8, 4096] {
            let blocks = |range: std::ops::Range<u64>| range.map(move |block| block * stride);
            let mut ghost = Ghost::default();
            ghost.resize(100_000);
            assert!(size_of_val(&ghost.words[..]) < 120_000);
            assert!(
                remembered(&mut ghost, blocks(0..300_000)) < 6000,
                "strangers"
            );
            assert!(
                remembered(&mut ghost, blocks(280_000..300_000)) > 19_500,
                "recent"
            );
            assert!(remembered(&mut ghost, blocks(0..20_000)) < 600, "old");
        }
    }

    #[test]
    fn keeps_most_blocks_when_it_grows() {
        let mut ghost = Ghost::default();
        assert!(
            !ghost.touch(1) && !ghost.touch(1),
            "an empty list remembers nothing"
        );
        ghost.resize(10_000);
        remembered(&mut ghost, 0..4000);
        ghost.resize(70_000);
        assert!(remembered(&mut ghost, 0..4000) > 3600);
    }
}
