//! Block accesses and the paper's six classes of them.

use std::ops::{AddAssign, Range};

use serde::{Deserialize, Serialize};

/// The blocks that a request touches. An empty request touches none.
#[inline]
pub fn blocks_of(offset_bytes: u64, len_bytes: u64, block_bytes: u32) -> Range<u64> {
    let block = |bytes: u64| {
        if block_bytes.is_power_of_two() {
            bytes >> block_bytes.trailing_zeros()
        } else {
            bytes / u64::from(block_bytes)
        }
    };
    let first = block(offset_bytes);
    match len_bytes.checked_sub(1) {
        Some(rest) => first..block(offset_bytes.saturating_add(rest)).saturating_add(1),
        None => first..first,
    }
}

/// An access, named by what it does and by the previous access to its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Cold read.
    Cr,
    /// Cold write.
    Cw,
    /// Read after read.
    Rar,
    /// Read after write.
    Raw,
    /// Write after read.
    War,
    /// Write after write.
    Waw,
}

impl Class {
    #[inline]
    pub fn of(is_write: bool, previous_was_write: Option<bool>) -> Self {
        // Tables rather than branches, which a mix of reads and writes would mispredict.
        const CLASSES: [[Class; 2]; 3] = [
            [Class::Cr, Class::Cw],
            [Class::Rar, Class::War],
            [Class::Raw, Class::Waw],
        ];
        CLASSES[previous_was_write.map_or(0, |was| 1 + usize::from(was))][usize::from(is_write)]
    }
}

/// Counts of accesses by [`Class`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Classes {
    pub cr: u64,
    pub cw: u64,
    pub rar: u64,
    pub raw: u64,
    pub war: u64,
    pub waw: u64,
}

impl Classes {
    #[inline]
    pub(crate) fn count(&mut self, class: Class, accesses: u64) {
        let Self {
            cr,
            cw,
            rar,
            raw,
            war,
            waw,
        } = self;
        *[cr, cw, rar, raw, war, waw][class as usize] += accesses;
    }

    pub fn reads(&self) -> u64 {
        self.cr + self.rar + self.raw
    }

    pub fn writes(&self) -> u64 {
        self.cw + self.war + self.waw
    }

    pub fn total(&self) -> u64 {
        self.reads() + self.writes()
    }

    /// The paper's write ratio, (WAW + WAR) / accesses; 0 if there were none.
    pub fn write_ratio(&self) -> f64 {
        (self.waw + self.war) as f64 / self.total().max(1) as f64
    }
}

impl AddAssign for Classes {
    fn add_assign(&mut self, other: Self) {
        self.cr += other.cr;
        self.cw += other.cw;
        self.rar += other.rar;
        self.raw += other.raw;
        self.war += other.war;
        self.waw += other.waw;
    }
}
