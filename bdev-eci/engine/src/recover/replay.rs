//! Rebuilds every volume's map from its chains. The time follows the records, not the device.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Header, OpenError, Source};
use crate::checksum::{crc32c, tie};
use crate::directory::{Flags, SlotTable, Slots, prefetch};
use crate::format::chain::{Chain, ChainHead, next_segment};
use crate::format::record::{Kind, Record};
use crate::format::root::Root;
use crate::format::segments::Segments;
use crate::host::PAGE_BYTES;
use crate::journal::{Journal, Shared};
use crate::partition::{DIRTY_LOGGED, Partition};
use crate::units::Slot;

const TAIL_READS_AT_ONCE: usize = 64;

pub(crate) struct Loaded {
    pub shared: Arc<Shared>,
    pub volumes: Vec<Recovered>,
    pub free: Slots,
}

pub(crate) struct Recovered {
    /// If its root says `damaged`, the map holds what could be salvaged, which may be out of date.
    pub partition: Partition,
    /// There was damage that costs nothing but clean blocks.
    pub cooled: bool,
    /// Records of the tail whose data never reached the SSD, and those after them.
    pub dropped_records: usize,
}

/// `tails` holds the records that follow each root's journal, by the root's index.
pub(crate) async fn load<S: Source>(
    source: &S,
    header: &Header,
    tails: &[Vec<Record>],
) -> Result<Loaded, OpenError> {
    let layout = header.survey.layout;
    let table = SlotTable::new(layout.slots(), layout.block_bytes())
        .ok_or(OpenError::Memory(layout.ram_bytes()))?;
    let uuid = header.survey.superblock.uuid();
    let shared = Arc::new(Shared {
        layout,
        uuid,
        table: Arc::new(table),
        segments: Segments::new(layout.segments()),
    });
    let claimed = vec![0; layout.slots() as usize / 64 + 1];
    let mut replay = Replay {
        source,
        shared: shared.clone(),
        claimed,
        claimed_end: 0,
        records: Vec::new(),
    };

    let (mut volumes, mut damaged) = (Vec::new(), Vec::new());
    for root in header.roots.iter().flatten().filter(|root| !root.is_free()) {
        let tail = tails
            .get(root.index as usize)
            .map_or(&[][..], Vec::as_slice);
        match replay.volume(root, tail).await? {
            Some(volume) => volumes.push(volume),
            None => damaged.push(root),
        }
    }
    // These go last: their stale records may name slots that now belong to others.
    for root in damaged {
        volumes.push(replay.salvage(root).await?);
    }

    let mut free = replay.unclaimed();
    for partition in volumes.iter_mut().map(|volume| &mut volume.partition) {
        partition.directory.set_scanned(false);
        partition.owned = partition.directory.len();
        partition.grant(
            free.take(
                partition
                    .slots_for_journal()
                    .saturating_sub(partition.owned),
                usize::MAX,
            ),
        );
    }
    Ok(Loaded {
        shared,
        volumes,
        free,
    })
}

struct Replay<'a, S> {
    source: &'a S,
    shared: Arc<Shared>,
    /// One bit for each slot that some volume maps, and the word after the last that was set.
    claimed: Vec<u64>,
    claimed_end: usize,
    /// Those of one page.
    records: Vec<Record>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Journal,
    Warm,
    /// A journal that is known to be damaged: whatever pages are intact count.
    Salvage,
}

impl<S: Source> Replay<'_, S> {
    fn partition(&self, root: Root, entries: u64) -> Partition {
        let mut partition = Partition::new(Journal::new(self.shared.clone(), root));
        partition
            .directory
            .reserve(entries.min(self.shared.layout.slots().into()));
        partition.directory.set_scanned(true);
        partition
    }

    /// `None` if dirty data may be missing.
    async fn volume(
        &mut self,
        root: &Root,
        tail: &[Record],
    ) -> Result<Option<Recovered>, OpenError> {
        if root.damaged != 0 {
            return Ok(None);
        }
        let mut partition =
            self.partition(*root, root.dirty_blocks.saturating_add(root.warm.len()));
        let (checkpoint, log, mut intact);
        (checkpoint, intact) = self
            .chain(&mut partition, &root.checkpoint, Role::Journal)
            .await?;
        partition.journal.checkpoint = checkpoint;
        if intact {
            (log, intact) = self
                .chain(&mut partition, &root.journal, Role::Journal)
                .await?;
            partition.journal.log = log;
        }
        let mut cooled = !intact || partition.dirty != root.dirty_blocks;
        if cooled {
            while let Some(slot) = partition.directory.oldest() {
                self.unmap(&mut partition, slot);
            }
            self.shared
                .segments
                .give_back(partition.journal.into_segments());
            if root.dirty_blocks > 0 {
                return Ok(None);
            }
            partition = self.partition(*root, 0);
        }
        let dropped_records = self.tail(&mut partition, tail).await?;
        if root.stopped != 0 && !cooled {
            let (warm, intact) = self.chain(&mut partition, &root.warm, Role::Warm).await?;
            // The list is true only until the first write, so the next commit drops it.
            partition.journal.obsolete.extend(warm.into_segments());
            cooled = !intact;
        }
        Ok(Some(Recovered {
            partition,
            cooled,
            dropped_records,
        }))
    }

    async fn salvage(&mut self, root: &Root) -> Result<Recovered, OpenError> {
        let mut partition = self.partition(*root, root.dirty_blocks);
        partition.journal.root.damaged = 1;
        for head in [&root.checkpoint, &root.journal] {
            let (chain, _) = self.chain(&mut partition, head, Role::Salvage).await?;
            partition.journal.obsolete.extend(chain.into_segments());
        }
        Ok(Recovered {
            partition,
            cooled: false,
            dropped_records: 0,
        })
    }

    /// Applies a chain's records and takes its segments. Says whether all of it was intact.
    async fn chain(
        &mut self,
        partition: &mut Partition,
        head: &ChainHead,
        role: Role,
    ) -> Result<(Chain, bool), OpenError> {
        let layout = self.shared.layout;
        if head.end == 0 || head.first > head.end || head.end > u64::MAX / 2 {
            return Ok((Chain::new(head.generation), head.end == 0));
        }
        let (per_page, per_segment) = (layout.records_per_page(), layout.pages_per_segment());
        let (mut segments, mut open, mut intact) = (VecDeque::new(), Vec::new(), true);
        let end_page = head.end / per_page + 1;
        let locate = |segment: u32, page: u64| {
            let pages = page..(page + 1).next_multiple_of(per_segment).min(end_page);
            let offset_bytes =
                layout.segment_offset(segment) + page % per_segment * PAGE_BYTES as u64;
            (
                offset_bytes,
                (pages.end - pages.start) as usize * PAGE_BYTES,
                pages,
            )
        };
        let (mut segment, mut page, mut ahead) = (head.segment, head.first / per_page, None);
        while page < end_page {
            if !self.shared.segments.take(segment) {
                intact = false;
                break;
            }
            segments.push_back(segment);
            let (offset_bytes, len_bytes, pages) = locate(segment, page);
            let is_intact = |bytes: &[u8]| {
                pages
                    .clone()
                    .zip(bytes.chunks(PAGE_BYTES))
                    .all(|(page, bytes)| head.verify(&layout, page, bytes).is_some())
            };
            // A mismatch counts as damage when a second read confirms it.
            let first_try = match ahead.take() {
                Some(bytes) => bytes,
                None => self.source.read(offset_bytes, len_bytes).await?,
            };
            let verified = is_intact(&first_try);
            let bytes = if verified {
                first_try
            } else {
                self.source.read(offset_bytes, len_bytes).await?
            };

            (segment, page) = (next_segment(&bytes[len_bytes - PAGE_BYTES..]), pages.end);
            let mut next = None;
            if page < end_page && segment < layout.segments() {
                let (offset_bytes, len_bytes, _) = locate(segment, page);
                next = Some(self.source.start(offset_bytes, len_bytes).await);
                self.source.pause().await;
            }
            for (page, bytes) in pages.zip(bytes.chunks(PAGE_BYTES)) {
                let records = if verified {
                    Some(head.records(&layout, page, bytes))
                } else {
                    head.verify(&layout, page, bytes)
                };
                let skip_bytes =
                    head.first.saturating_sub(page * per_page) as usize * layout.record_bytes();
                intact &= records
                    .is_some_and(|records| self.page(partition, &records[skip_bytes..], role));
                if page + 1 == end_page {
                    open = head.records(&layout, page, bytes).to_vec();
                }
            }
            if let Some(read) = next {
                ahead = self.source.finish(read).await.ok();
            }
            if !intact && role != Role::Salvage {
                break;
            }
        }
        Ok((Chain::resume(head, segments, open), intact))
    }

    /// Applies a page's records, if they all make sense. Each touches several places in RAM, so
    /// those are asked for together, a step at a time.
    fn page(&mut self, partition: &mut Partition, bytes: &[u8], role: Role) -> bool {
        let (layout, mut records) = (&self.shared.layout, std::mem::take(&mut self.records));
        records.clear();
        let decoded = bytes
            .chunks_exact(layout.record_bytes())
            .map_while(|bytes| Record::decode(bytes, layout.slots()));
        records
            .extend(decoded.filter(|record| (record.kind == Kind::Clean) == (role == Role::Warm)));
        let sensible = records.len() * layout.record_bytes() == bytes.len();
        for batch in records.chunks(64).filter(|_| sensible) {
            for record in batch {
                partition.directory.prefetch_bucket(record.block);
                prefetch(partition.entry(record.slot));
                prefetch(&self.claimed[record.slot.0 as usize / 64]);
            }
            for record in batch.iter().filter(|record| record.kind == Kind::Dirty) {
                partition.regions.prefetch(record.block);
            }
            for depth in (0..2).filter(|_| role != Role::Warm) {
                batch
                    .iter()
                    .for_each(|record| partition.directory.prefetch_chain(record.block, depth));
            }
            batch
                .iter()
                .for_each(|record| self.apply(partition, record));
        }
        self.records = records;
        sensible
    }

    #[inline]
    fn apply(&mut self, partition: &mut Partition, record: &Record) {
        // The warm list names each block once, and none that is dirty.
        if record.kind != Kind::Clean
            && let Some(old) = partition.directory.find(record.block)
        {
            self.unmap(partition, old);
        }
        let (slot, word, bit) = (
            record.slot,
            record.slot.0 as usize / 64,
            1 << (record.slot.0 % 64),
        );
        if record.kind == Kind::Retire {
            return;
        }
        if self.claimed[word] & bit != 0 {
            // The slot has had several uses, and a later record ends all but one of them.
            if record.kind == Kind::Clean
                || partition.directory.find(partition.directory.block(slot)) != Some(slot)
            {
                return;
            }
            self.unmap(partition, slot);
        }
        self.claimed[word] |= bit;
        self.claimed_end = self.claimed_end.max(word + 1);
        let dirty = record.kind == Kind::Dirty;
        partition.directory.insert(
            record.block,
            slot,
            if dirty { DIRTY_LOGGED } else { Flags::CLEAN },
        );
        partition.directory.table().set_mask(slot, record.mask);
        partition.entry(slot).checksum.set(record.checksum);
        if dirty {
            partition.dirty += 1;
            partition.regions.mark(record.block);
        }
    }

    /// Only dirty blocks are mapped while the journal is replayed.
    #[inline]
    fn unmap(&mut self, partition: &mut Partition, slot: Slot) {
        partition.directory.remove(slot);
        partition.dirty -= 1;
        self.claimed[slot.0 as usize / 64] &= !(1 << (slot.0 % 64));
    }

    /// Adds the tail to the journal, up to the first record whose data is not on the SSD, as after
    /// a power cut. Returns how many records that leaves out.
    async fn tail(
        &mut self,
        partition: &mut Partition,
        tail: &[Record],
    ) -> Result<usize, OpenError> {
        let (layout, uid, mut applied) = (self.shared.layout, partition.journal.root.uid, 0);
        for batch in tail.chunks(TAIL_READS_AT_ONCE) {
            let place = |record: &Record| layout.slot_offset(record.slot);
            let (len_bytes, mut reads, mut found) =
                (layout.block_bytes() as usize, Vec::new(), Vec::new());
            let matches = |record: &Record, data: &[u8]| {
                tie(crc32c(data), uid, record.block.0) == record.checksum
            };
            for record in batch.iter().filter(|record| record.kind == Kind::Dirty) {
                reads.push((record, self.source.start(place(record), len_bytes).await));
            }
            for (record, read) in reads {
                found.push(
                    self.source
                        .finish(read)
                        .await
                        .is_ok_and(|data| matches(record, &data)),
                );
            }
            let mut found = found.into_iter();
            for record in batch {
                let present = match record.kind {
                    Kind::Retire => true,
                    Kind::Clean => false,
                    Kind::Dirty => {
                        // A record that only trims a mask vouches for no new data.
                        found.next() == Some(true)
                            || partition.directory.find(record.block) == Some(record.slot)
                            || matches(record, &self.source.read(place(record), len_bytes).await?)
                    }
                };
                if !present {
                    return Ok(tail.len() - applied);
                }
                self.apply(partition, record);
                partition.journal.append(record);
                applied += 1;
            }
        }
        Ok(0)
    }

    fn unclaimed(&self) -> Slots {
        let (mut free, end) = (Slots::default(), u64::from(self.shared.layout.slots()) + 1);
        let mut push = |run: std::ops::Range<u64>| {
            free.push_run(run.start.clamp(1, end) as u32..run.end.clamp(1, end) as u32)
        };
        for (&word, base) in self.claimed[..self.claimed_end]
            .iter()
            .zip((0u64..).step_by(64))
        {
            for run in crate::mask::Mask((!word).into()).runs() {
                push(base + u64::from(run.start)..base + u64::from(run.end));
            }
        }
        push(self.claimed_end as u64 * 64..end);
        free
    }
}
