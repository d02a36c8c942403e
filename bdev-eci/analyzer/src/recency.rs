//! An LRU stack that answers "how many entries are above this one?" in O(log n).
//!
//! Each push takes the next stamp. An entry's depth is the number of later stamps, less those
//! that were removed, and a shallow tree counts the removed ones. The owner keeps the stamps, and
//! renumbers them when they run out.

const FAN_OUT: usize = 16;
const WORD_BITS: usize = 64;
const MIN_STAMPS: usize = 1024;

/// Row `i` has a one in each place before `i`, so that a node is updated by one vector addition.
const BEFORE: [[u32; FAN_OUT]; FAN_OUT] = {
    let mut rows = [[0; FAN_OUT]; FAN_OUT];
    let mut at = 0;
    while at < FAN_OUT * FAN_OUT {
        rows[at / FAN_OUT][at % FAN_OUT] = (at % FAN_OUT < at / FAN_OUT) as u32;
        at += 1;
    }
    rows
};

#[derive(Debug)]
pub(crate) struct Recency {
    /// A bit for each stamp.
    removed: Vec<u64>,
    /// From the leaves up. A node holds, for each child, the removals under its later siblings.
    levels: Vec<Vec<[u32; FAN_OUT]>>,
    next: u32,
    len: u32,
}

impl Default for Recency {
    fn default() -> Self {
        Self::holding(0, 0)
    }
}

impl Recency {
    /// A stack of the stamps `0..len`, with room for twice as many pushes and `extra_room` more.
    fn holding(len: u32, extra_room: usize) -> Self {
        let words = (len as usize * 3 + extra_room)
            .max(MIN_STAMPS)
            .div_ceil(WORD_BITS);
        let mut levels = Vec::new();
        let mut nodes = words;
        while nodes > 1 {
            nodes = nodes.div_ceil(FAN_OUT);
            levels.push(vec![[0; FAN_OUT]; nodes]);
        }
        Self {
            removed: vec![0; words],
            levels,
            next: len,
            len,
        }
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    /// Whether [`Self::renumber`] must come before the next push.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.room() == 0
    }

    /// The pushes left until it is full.
    #[inline]
    pub fn room(&self) -> usize {
        self.removed.len() * WORD_BITS - self.next as usize
    }

    /// Puts a new entry on top, and returns its stamp.
    #[inline]
    pub fn push(&mut self) -> u32 {
        debug_assert!(!self.is_full());
        self.len += 1;
        self.next += 1;
        self.next - 1
    }

    /// Takes an entry out, and returns how many were above it.
    #[inline]
    pub fn remove(&mut self, stamp: u32) -> u32 {
        let mut child = stamp as usize / WORD_BITS;
        let bit = stamp as usize % WORD_BITS;
        let word = &mut self.removed[child];
        debug_assert!(*word >> bit & 1 == 0, "stamp {stamp} was removed twice");
        let mut gone = (*word >> bit).count_ones();
        *word |= 1 << bit;
        for level in &mut self.levels {
            let node = &mut level[child / FAN_OUT];
            gone += node[child % FAN_OUT];
            for (count, one) in node.iter_mut().zip(&BEFORE[child % FAN_OUT]) {
                *count += one;
            }
            child /= FAN_OUT;
        }
        self.len -= 1;
        self.next - 1 - stamp - gone
    }

    /// Closes the gaps that removals left. The result maps each old stamp to its new one, which
    /// is its height above the bottom of the stack.
    pub fn renumber(&mut self, extra_room: usize) -> impl Fn(u32) -> u32 + use<> {
        let removed = std::mem::replace(self, Self::holding(self.len, extra_room)).removed;
        let mut total = 0;
        let removed_before: Vec<u32> = removed
            .iter()
            .map(|word| {
                total += word.count_ones();
                total - word.count_ones()
            })
            .collect();
        move |stamp| {
            let (word, bit) = (stamp as usize / WORD_BITS, stamp as usize % WORD_BITS);
            stamp - removed_before[word] - (removed[word] & ((1 << bit) - 1)).count_ones()
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let nodes: usize = self.levels.iter().map(Vec::len).sum();
        size_of_val(&self.removed[..]) + nodes * size_of::<[u32; FAN_OUT]>()
    }
}
