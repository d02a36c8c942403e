//! Some records of one volume, as they are on the SSD.

use std::ops::Range;

use super::table::{Stamp, Table};
use crate::crew::Crew;
use crate::directory::index::Index;
use crate::format::record::{Kind, Record};
use crate::regions::Regions;

/// Records whose places are prefetched together.
pub(super) const CHUNK_RECORDS: usize = 256;

pub(super) struct Batch<'a> {
    pub crew: &'a (dyn Crew + 'static),
    pub table: &'a Table,
    pub index: &'a Index,
    pub bytes: &'a [u8],
    pub record_bytes: usize,
    pub first: Stamp,
}

impl Batch<'_> {
    /// The numbers of the records.
    pub fn all(&self) -> Range<usize> {
        0..self.bytes.len() / self.record_bytes
    }

    /// The same in parts, one for each of the crew's shares at most.
    pub fn parts(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let each = self.all().len().div_ceil(self.crew.shares());
        cut(self.all(), each.max(1))
    }

    #[inline]
    pub fn stamp(&self, at: usize) -> Stamp {
        Stamp {
            record: self.first.record + at as u64,
            ..self.first
        }
    }

    pub fn record(&self, at: usize) -> Option<Record> {
        Record::decode(self.bytes_of(at..at + 1), self.table.slots.slots())
    }

    /// Gives `take` the records of `part` in chunks, each with the number of its first. A chunk is
    /// left out unless all of it makes sense and is of `kinds`; says whether none was.
    #[inline]
    pub fn decode(
        &self,
        part: Range<usize>,
        kinds: [Kind; 2],
        mut take: impl FnMut(usize, &[Record]),
    ) -> bool {
        let (mut records, mut sensible) = (Vec::with_capacity(part.len().min(CHUNK_RECORDS)), true);
        for chunk in cut(part, CHUNK_RECORDS) {
            records.clear();
            let bytes = self.bytes_of(chunk.clone());
            // The smallest blocks make the most records, and a constant length makes less code.
            match self.record_bytes {
                16 => self.decode_into(bytes, 16, kinds, &mut records),
                each => self.decode_into(bytes, each, kinds, &mut records),
            }
            match records.len() == chunk.len() {
                true => take(chunk.start, &records),
                false => sensible = false,
            }
        }
        sensible
    }

    /// Stops at the first record that makes no sense.
    #[inline(always)]
    fn decode_into(&self, bytes: &[u8], each: usize, kinds: [Kind; 2], records: &mut Vec<Record>) {
        let slots = self.table.slots.slots();
        for bytes in bytes.chunks_exact(each) {
            match Record::decode(bytes, slots) {
                Some(record) if kinds.contains(&record.kind) => {
                    self.table.prepare(record.slot);
                    records.push(record);
                }
                _ => return,
            }
        }
    }

    /// Marks the regions of the dirty blocks.
    pub fn mark(&self, regions: &mut Regions) {
        let records = self.bytes.chunks_exact(self.record_bytes);
        regions.mark_all(records.filter_map(Record::dirty_block));
    }

    /// Has the kernel supply the buckets of an empty index, if the records would soon need them
    /// all. They are written first for the sake of huge pages, as the table's entries are.
    pub fn prepare_index(&self) {
        let heads = self.index.first_heads();
        if self.index.len() == 0 && self.all().len() >= heads.len() {
            self.crew.map(heads, |head| head.set(0));
        }
    }

    fn bytes_of(&self, records: Range<usize>) -> &[u8] {
        &self.bytes[records.start * self.record_bytes..records.end * self.record_bytes]
    }
}

/// `range` in pieces of `each`, and the rest.
pub(super) fn cut(range: Range<usize>, each: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(each)
        .map(move |first| first..end.min(first + each))
}
