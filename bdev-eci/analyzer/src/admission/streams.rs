//! Detection of sequential streams among one VM's requests.

/// Enough for a backup, a log and a few readers at once.
const STREAMS: usize = 8;

/// The latest runs of requests in which each starts where the one before it ended.
#[derive(Clone, Debug)]
pub(crate) struct Streams {
    /// Where each run goes on. The lowest bit is set for writes.
    next: [u64; STREAMS],
    run_bytes: [u64; STREAMS],
    /// Set when a run is continued; spares it once from replacement.
    continued: [bool; STREAMS],
    hand: usize,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            next: [u64::MAX; STREAMS],
            run_bytes: [0; STREAMS],
            continued: [false; STREAMS],
            hand: 0,
        }
    }
}

impl Streams {
    /// Notes a request, and returns the length of the run that leads up to it.
    #[inline]
    pub fn observe(&mut self, is_write: bool, offset_bytes: u64, len_bytes: u64) -> u64 {
        let key = |position: u64| position << 1 | u64::from(is_write);
        let end = key(offset_bytes.wrapping_add(len_bytes));
        if let Some(at) = self.next.iter().position(|&next| next == key(offset_bytes)) {
            let before = self.run_bytes[at];
            self.next[at] = end;
            self.run_bytes[at] = before.saturating_add(len_bytes);
            self.continued[at] = true;
            return before;
        }
        while std::mem::take(&mut self.continued[self.hand]) {
            self.hand = (self.hand + 1) % STREAMS;
        }
        self.next[self.hand] = end;
        self.run_bytes[self.hand] = len_bytes;
        self.hand = (self.hand + 1) % STREAMS;
        0
    }
}
