//! Detection of sequential runs among one VM's requests.

/// Enough for a backup, a log and a few readers at once.
const STREAMS: usize = 8;
const ENDS: usize = 64;
const LIVES_MAX: u8 = 16;
/// The most that one read is extended by.
pub(crate) const READ_AHEAD_MAX_BYTES: u64 = 256 << 10;

/// A request's place in a run of requests, each of which starts where the one before it ended.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Run {
    /// The length of the run before this request.
    pub before_bytes: u64,
    /// Which of the runs that are followed it is; below [`Streams::COUNT`]. Only for a request
    /// that continues one.
    pub index: u8,
    /// This request made it a run.
    pub is_new: bool,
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

/// The latest runs, and the ends of single requests that may begin one.
///
/// Random requests touch only the table of ends, so no number of them breaks up a run.
#[derive(Clone, Debug)]
pub(crate) struct Streams {
    /// Where each run goes on, shifted up by one. The lowest bit is set for writes.
    next: [u64; STREAMS],
    run_bytes: [u64; STREAMS],
    /// How often each run is spared from replacement, so that a long one outlasts short ones.
    lives: [u8; STREAMS],
    hand: usize,
    /// In the form of `next`, and placed by hash.
    ends: [u64; ENDS],
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            next: [u64::MAX; STREAMS],
            run_bytes: [0; STREAMS],
            lives: [0; STREAMS],
            hand: 0,
            ends: [u64::MAX; ENDS],
        }
    }
}

impl Streams {
    pub const COUNT: usize = STREAMS;

    #[inline]
    pub fn observe(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) -> Run {
        let key = |position: u64| position << 1 | u64::from(is_write);
        let place = |key: u64| {
            (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - ENDS.ilog2())) as usize
        };
        let (start, end) = (key(offset_bytes), key(offset_bytes.wrapping_add(len_bytes)));
        let run = if let Some(index) = self.next.iter().position(|&next| next == start) {
            self.lives[index] = (self.lives[index] + 1).min(LIVES_MAX);
            Run {
                before_bytes: self.run_bytes[index],
                index: index as u8,
                is_new: false,
            }
        } else if self.ends[place(start)] == start {
            self.ends[place(start)] = u64::MAX;
            // The first request's length was not kept; a run's requests are mostly alike.
            Run {
                before_bytes: len_bytes,
                index: self.vacate() as u8,
                is_new: true,
            }
        } else {
            self.ends[place(end)] = end;
            return Run::default();
        };
        let index = usize::from(run.index);
        self.next[index] = end;
        self.run_bytes[index] = run.before_bytes.saturating_add(len_bytes);
        run
    }

    /// Each step takes a life that an earlier request gave, so this is O(1) amortised.
    fn vacate(&mut self) -> usize {
        loop {
            self.hand = (self.hand + 1) % STREAMS;
            match &mut self.lives[self.hand] {
                0 => return self.hand,
                lives => *lives -= 1,
            }
        }
    }
}
