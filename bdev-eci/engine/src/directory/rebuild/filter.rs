//! A set of buckets that may seem to have a few more than it was given.

pub(super) struct Filter {
    words: Vec<u64>,
    shift: u32,
}

impl Filter {
    pub fn new(buckets_max: usize) -> Filter {
        let words = (buckets_max / 8).next_power_of_two();
        Filter {
            words: vec![0; words],
            shift: u64::BITS - 6 - words.ilog2(),
        }
    }

    #[inline]
    fn place(&self, bucket: u32) -> (usize, u64) {
        let bit = u64::from(bucket).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift;
        (bit as usize / 64, 1 << (bit % 64))
    }

    #[inline]
    pub fn add(&mut self, bucket: u32) {
        let (word, bit) = self.place(bucket);
        self.words[word] |= bit;
    }

    #[inline]
    pub fn may_have(&self, bucket: u32) -> bool {
        let (word, bit) = self.place(bucket);
        self.words[word] & bit != 0
    }
}
