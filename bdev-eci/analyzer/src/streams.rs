//! Detection of sequential runs among one VM's requests.

/// Enough for a backup, a log and a few readers at once.
const STREAMS: usize = 8;
/// The most that one read is extended by.
pub(crate) const READ_AHEAD_MAX_BYTES: u64 = 256 << 10;

/// A request's place in a run of requests, each of which starts where the one before it ended.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Run {
    /// The length of the run before this request.
    pub before_bytes: u64,
    /// Which of the runs that are followed it is; below [`Streams::COUNT`].
    pub index: usize,
}

impl Run {
    /// How far to read ahead of a request: as far as the run has come, for it may end at any time.
    #[inline]
    pub fn read_ahead_bytes(self, len_bytes: u64) -> u64 {
        match self.before_bytes {
            0 => 0,
            before => before.saturating_add(len_bytes).min(READ_AHEAD_MAX_BYTES),
        }
    }
}

/// The latest runs.
#[derive(Clone, Debug)]
pub(crate) struct Streams {
    /// Where each run goes on, shifted up by one. The lowest bit is set for writes.
    next: [u64; STREAMS],
    run_bytes: [u64; STREAMS],
    /// How often each run is spared from replacement. Long runs outlast many random requests.
    lives: [u8; STREAMS],
    hand: usize,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            next: [u64::MAX; STREAMS],
            run_bytes: [0; STREAMS],
            lives: [0; STREAMS],
            hand: 0,
        }
    }
}

impl Streams {
    pub const COUNT: usize = STREAMS;
    const LIVES_MAX: u8 = 64;

    #[inline]
    pub fn observe(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) -> Run {
        let key = |position: u64| position << 1 | u64::from(is_write);
        let end = key(offset_bytes.wrapping_add(len_bytes));
        if let Some(index) = self.next.iter().position(|&next| next == key(offset_bytes)) {
            let before_bytes = self.run_bytes[index];
            self.next[index] = end;
            self.run_bytes[index] = before_bytes.saturating_add(len_bytes);
            self.lives[index] = (self.lives[index] + 1).min(Self::LIVES_MAX);
            return Run {
                before_bytes,
                index,
            };
        }
        // Each step takes a life that an earlier request gave, so this is O(1) amortised.
        while self.lives[self.hand] > 0 {
            self.lives[self.hand] -= 1;
            self.hand = (self.hand + 1) % STREAMS;
        }
        let index = self.hand;
        self.hand = (index + 1) % STREAMS;
        self.next[index] = end;
        self.run_bytes[index] = len_bytes;
        Run {
            before_bytes: 0,
            index,
        }
    }
}
