//! Shadow caches: what each of several policies would hit and write, at every size at once.
//!
//! A lane is one policy's LRU stack, which holds only what that policy admits. Whether a block was
//! admitted depends on the size, through the ghost list's reach and through earlier evictions, so
//! each entry also keeps the least size at which it is there. Sizes are counted in levels.

use crate::histogram::Scale;
use crate::policy::{Fill, SMALL_BYTES};
use crate::recency::Recency;
use crate::tracker::{Touch, sampling_error};

/// The rules for small and for large reads, from the most generous.
pub(super) const READ_RULES: [(Fill, Fill); 6] = [
    (Fill::Always, Fill::Always),
    (Fill::Always, Fill::SecondTouch),
    (Fill::Always, Fill::Never),
    (Fill::SecondTouch, Fill::SecondTouch),
    (Fill::SecondTouch, Fill::Never),
    (Fill::Never, Fill::Never),
];

/// The longest write admitted: none, small ones, all. Other limits are interpolated.
pub(super) const WRITE_RULES: [u64; 3] = [0, SMALL_BYTES, u64::MAX];
pub(super) const LANES: usize = READ_RULES.len() * WRITE_RULES.len();
/// The lane that admits everything.
pub(super) const PLAIN_LANE: usize = lane(0, WRITE_RULES.len() - 1);

pub(super) const fn lane(read_rule: usize, write_rule: usize) -> usize {
    write_rule * READ_RULES.len() + read_rule
}

/// A size on a logarithmic scale, with 16 steps to each doubling. Level 0 holds nothing.
pub(super) type Level = u16;
pub(super) const NEVER: Level = Level::MAX;
const LEVEL_MIN_BLOCKS: u64 = 16;

/// The highest level that `blocks` can hold.
#[inline]
pub(super) fn level_of(blocks: u64) -> Level {
    Scale::<4>::bucket(blocks / LEVEL_MIN_BLOCKS) as Level
}

pub(super) fn blocks_at(level: Level) -> u64 {
    Scale::<4>::start(level.into()).saturating_mul(LEVEL_MIN_BLOCKS)
}

/// One block's place in each lane.
#[derive(Clone, Copy, Debug)]
struct Row {
    stamps: [u32; LANES],
    /// The least level that has the block if nothing has pushed it out; `NEVER` if not in the lane.
    needs: [Level; LANES],
}

const ABSENT: Row = Row {
    stamps: [0; LANES],
    needs: [NEVER; LANES],
};

/// What is the same for every block of a request.
#[derive(Clone, Copy, Debug)]
pub(super) struct Context {
    pub len_bytes: u64,
    pub is_stream: bool,
    /// The tracker's.
    pub shift: u32,
    /// The level of the whole cache.
    pub top: Level,
}

impl Context {
    /// The least level that holds a block with `depth` others above it.
    #[inline]
    fn level_for(self, depth: u64) -> Level {
        let level = level_of(depth) + 1;
        if level > self.top {
            NEVER
        } else if self.shift == 0 {
            level
        } else {
            (level_of(depth + sampling_error(depth, self.shift)) + 1).min(self.top)
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Shadows {
    /// By the tracker's slots.
    rows: Vec<Row>,
    stacks: [Recency; LANES],
}

impl Shadows {
    /// Plays a block read. For each lane, tells `outcome` the least level that would hit, and the
    /// least that would fill on a miss.
    #[inline]
    pub fn read(
        &mut self,
        touch: Touch,
        context: Context,
        mut outcome: impl FnMut(usize, Level, Level),
    ) {
        // A ghost list reaches as far as its partition is large.
        let remembered = touch
            .distance
            .map_or(NEVER, |distance| context.level_for(distance));
        let fills = READ_RULES.map(|rules| {
            match Fill::for_read(rules, context.len_bytes, context.is_stream) {
                Fill::Always => 0,
                Fill::SecondTouch => remembered,
                Fill::Never => NEVER,
            }
        });
        self.reserve(touch.slot);
        for lane in 0..LANES {
            let hit = match self.take(touch.slot, lane) {
                Some((need, depth)) => {
                    need.max(context.level_for(u64::from(depth) << context.shift))
                }
                None => NEVER,
            };
            let fill = fills[lane % READ_RULES.len()];
            self.put(touch.slot, lane, hit.min(fill));
            outcome(lane, hit, fill);
        }
    }

    /// Plays a block write.
    #[inline]
    pub fn write(&mut self, touch: Touch, context: Context) {
        self.reserve(touch.slot);
        for lane in 0..LANES {
            self.take(touch.slot, lane);
            if !context.is_stream && context.len_bytes <= WRITE_RULES[lane / READ_RULES.len()] {
                self.put(touch.slot, lane, 0);
            }
        }
    }

    /// How many blocks each read rule has let in beside all writes, of those that are followed.
    pub fn populations(&self) -> [u32; READ_RULES.len()] {
        std::array::from_fn(|rule| self.stacks[lane(rule, WRITE_RULES.len() - 1)].len())
    }

    /// Drops the block that had this slot.
    pub fn forget(&mut self, slot: usize) {
        if slot < self.rows.len() {
            for lane in 0..LANES {
                self.take(slot, lane);
            }
        }
    }

    #[inline]
    fn reserve(&mut self, slot: usize) {
        if slot >= self.rows.len() {
            self.rows.resize(slot + 1, ABSENT);
        }
    }

    /// Takes a block out of a lane, and returns its need and its depth if it was there.
    #[inline]
    fn take(&mut self, slot: usize, lane: usize) -> Option<(Level, u32)> {
        let row = &mut self.rows[slot];
        let need = std::mem::replace(&mut row.needs[lane], NEVER);
        (need != NEVER).then(|| (need, self.stacks[lane].remove(row.stamps[lane])))
    }

    #[inline]
    fn put(&mut self, slot: usize, lane: usize, need: Level) {
        if need != NEVER {
            if self.stacks[lane].is_full() {
                self.renumber(lane);
            }
            self.rows[slot].stamps[lane] = self.stacks[lane].push();
            self.rows[slot].needs[lane] = need;
        }
    }

    #[cold]
    fn renumber(&mut self, lane: usize) {
        // This reads every row, so even a short lane must last for as many pushes.
        let renumbered = self.stacks[lane].renumber(self.rows.len());
        for row in self.rows.iter_mut().filter(|row| row.needs[lane] != NEVER) {
            row.stamps[lane] = renumbered(row.stamps[lane]);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.rows.capacity() * size_of::<Row>()
            + self.stacks.iter().map(Recency::memory_bytes).sum::<usize>()
    }
}
