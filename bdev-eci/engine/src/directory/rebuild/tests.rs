use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Mutex;

use fastrand::Rng;

use super::*;
use crate::crew::{Job, Solo};
use crate::directory::Slots;
use crate::format::record::{Kind, Record};
use crate::mask::Mask;
use crate::units::{Block, Slot};

/// Enough for several stretches, of which the histories leave the last ones unused.
const SLOTS: u32 = 300_000;

/// Real threads, which take the jobs in a random order.
struct Threads(usize, Mutex<Rng>);

impl Crew for Threads {
    fn threads(&self) -> usize {
        self.0
    }

    fn start(&self, job: Job<'static>) {
        job();
    }

    fn run(&self, mut jobs: Vec<Job<'_>>) {
        self.1.lock().unwrap().shuffle(&mut jobs);
        let jobs = Mutex::new(jobs);
        let next = || jobs.lock().unwrap().pop();
        let work = || std::iter::from_fn(next).for_each(|job| job());
        std::thread::scope(|scope| {
            scope.spawn(work);
            work();
        });
    }
}

fn crew(rng: &mut Rng) -> Arc<dyn Crew> {
    match rng.usize(1..=4) {
        1 => Arc::new(Solo),
        threads => Arc::new(Threads(threads, Mutex::new(rng.fork()))),
    }
}

fn record(rng: &mut Rng, kind: Kind, block: Block, slot: Slot, sectors: u32) -> Record {
    let first = if rng.u32(..8) == 0 {
        rng.u32(..sectors)
    } else {
        0
    };
    Record {
        kind,
        block,
        slot,
        checksum: rng.u32(..),
        mask: Mask::of(first..sectors),
    }
}

fn start(crew: Arc<dyn Crew>, block_bytes: u32) -> Rebuild {
    let table = Arc::new(SlotTable::new(SLOTS, block_bytes).unwrap());
    Rebuild::new(crew, table, 15 + SlotTable::mask_bytes(block_bytes))
}

/// Feeds `records` in batches of any length. Says whether they all made sense.
fn feed(
    rng: &mut Rng,
    rebuild: &mut Rebuild,
    add: fn(&mut Rebuild, &[u8]) -> bool,
    records: &[Record],
) -> bool {
    let (each, len) = (records.len() / rng.usize(1..5) + 1, rebuild.record_bytes);
    let encode = |record: &Record| record.encode().into_iter().take(len);
    let batches = records
        .chunks(each)
        .map(|batch| batch.iter().flat_map(encode).collect::<Vec<_>>());
    batches.filter(|bytes| !add(rebuild, bytes)).count() == 0
}

/// The volume's blocks in the order of replacement, each of which its index finds.
fn contents(draft: &Draft) -> Vec<Record> {
    let directory = &draft.directory;
    let describe = |slot| {
        assert_eq!(directory.find(directory.block(slot)), Some(slot));
        Record {
            kind: [Kind::Clean, Kind::Dirty][usize::from(directory.is_dirty(slot))],
            block: directory.block(slot),
            slot,
            checksum: directory.table.entry(slot).checksum.get(),
            mask: directory.table.mask(slot),
        }
    };
    let records: Vec<Record> = directory.by_age().map(describe).collect();
    let indexed = (0..).map_while(|bucket| directory.bucket(bucket)).flatten();
    assert_eq!(
        [indexed.count(), directory.len() as usize],
        [records.len(); 2]
    );
    records
}

fn assert_rest_is_free(mut free: Slots, held: impl Iterator<Item = Slot>) {
    let held: BTreeSet<Slot> = held.collect();
    assert_eq!(free.len(), u64::from(SLOTS) - held.len() as u64);
    let expected = (1..=SLOTS).map(Slot).filter(|slot| !held.contains(slot));
    assert!(std::iter::from_fn(|| free.pop()).eq(expected));
}

/// A volume that writes and cleans blocks, and meanwhile makes a checkpoint.
#[derive(Default)]
struct History {
    dirty: BTreeMap<Block, Record>,
    checkpoint: Vec<Record>,
    log: Vec<Record>,
}

/// Three volumes that share few slots, so that each slot has many uses and several users. Also
/// returns the slots that end up free.
fn histories(rng: &mut Rng, sectors: u32) -> (Vec<History>, VecDeque<Slot>) {
    let count = [20, 300, 3000][rng.usize(..3)];
    let mut free: VecDeque<Slot> = (1..=count)
        .map(|nth| Slot(nth * (150_000 / count)))
        .collect();
    let mut volumes: Vec<History> = (0..3).map(|_| History::default()).collect();
    let blocks = u64::from(count) / 2;
    for step in 0..12 * blocks {
        let volume = &mut volumes[rng.usize(..3)];
        let block = Block(rng.u64(..blocks));
        let old = volume.dirty.remove(&block);
        match free.pop_front_if(|_| rng.u32(..4) != 0) {
            Some(slot) => {
                let new = record(rng, Kind::Dirty, block, slot, sectors);
                volume.dirty.insert(block, new);
                volume.log.push(new);
            }
            None => volume.log.extend(old.map(|_| Record::retire(block))),
        }
        free.extend(old.map(|old| old.slot));
        // The checkpoints take a step for each block, and see some blocks again.
        for volume in &mut volumes {
            if step == 6 * blocks {
                volume.log.clear();
            }
            if (6 * blocks..7 * blocks).contains(&step) {
                let seen = [step - 6 * blocks, rng.u64(..8 * blocks)];
                let records = seen
                    .iter()
                    .filter_map(|&block| volume.dirty.get(&Block(block)));
                volume.checkpoint.extend(records);
            }
        }
    }
    (volumes, free)
}

#[test]
fn any_crew_arrives_at_the_last_record_of_each_block() {
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let block_bytes = 4096 << rng.u32(..5);
        let (volumes, mut spare) = histories(rng, block_bytes / 512);
        let (mut rebuild, mut warm_lists) = (start(crew(rng), block_bytes), Vec::new());
        for volume in &volumes {
            let slots: Vec<Slot> = spare.drain(..spare.len() / 2).collect();
            let clean =
                |(slot, block)| record(rng, Kind::Clean, Block(block), slot, block_bytes / 512);
            let warm: Vec<Record> = slots.into_iter().zip(1 << 20..).map(clean).collect();
            rebuild.begin(rng.u64(..), rng.u64(..3000));
            assert!(feed(
                rng,
                &mut rebuild,
                Rebuild::add_journal,
                &volume.checkpoint
            ));
            assert!(feed(rng, &mut rebuild, Rebuild::add_journal, &volume.log));
            assert!(feed(rng, &mut rebuild, Rebuild::add_warm, &warm));
            warm_lists.push(warm);
        }
        let ((drafts, free), mut held) = (rebuild.finish(), Vec::new());
        for ((draft, volume), warm) in drafts.iter().zip(&volumes).zip(warm_lists) {
            let mut found = contents(draft);
            held.extend(found.iter().map(|record| record.slot));
            assert_eq!(found.split_off(draft.dirty as usize), warm, "seed {seed}");
            found.sort_by_key(|record| record.block);
            assert!(found.iter().eq(volume.dirty.values()), "seed {seed}");
            for &block in volume.dirty.keys() {
                assert!(draft.regions.next(block).unwrap().contains(&block.0));
            }
        }
        assert_rest_is_free(free, held.into_iter());
    }
}

/// Dirty blocks 0, 1000, 2000 and so on, whose slots fall as they rise.
fn list(rng: &mut Rng, len: u32) -> Vec<Record> {
    let nth = |nth| {
        record(
            rng,
            Kind::Dirty,
            Block(u64::from(nth) * 1000),
            Slot(SLOTS - nth * 40),
            8,
        )
    };
    (0..len).map(nth).collect()
}

#[test]
fn a_list_of_dirty_blocks_keeps_its_order_within_a_32nd() {
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let len = rng.u32(1000..5000);
        let (records, mut rebuild) = (list(rng, len), start(crew(rng), 4096));
        rebuild.begin(seed, len.into());
        assert!(feed(rng, &mut rebuild, Rebuild::add_dirty, &records));
        let (drafts, free) = rebuild.finish();
        let found = contents(&drafts[0]);
        assert_eq!([found.len(), drafts[0].dirty as usize], [records.len(); 2]);
        for (place, record) in found.iter().enumerate() {
            let nth = record.block.0 as usize / 1000;
            assert_eq!(*record, records[nth]);
            assert!(place.abs_diff(nth) <= records.len() / 32);
            assert!(
                drafts[0]
                    .regions
                    .next(record.block)
                    .unwrap()
                    .contains(&record.block.0)
            );
        }
        assert_rest_is_free(free, records.iter().map(|record| record.slot));
    }
}

#[test]
fn a_list_that_names_slots_twice_gives_each_to_one_block() {
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let (mut records, mut rebuild) = (list(rng, 4000), start(crew(rng), 4096));
        for (record, nth) in records.iter_mut().zip(0..) {
            (record.kind, record.slot) = (Kind::Clean, Slot(1 + nth % 250));
        }
        rebuild.begin(seed, 4000);
        feed(rng, &mut rebuild, Rebuild::add_warm, &records);
        let (drafts, free) = rebuild.finish();
        let found = contents(&drafts[0]);
        assert!(found.len() == 250 && found.iter().all(|record| records.contains(record)));
        assert_rest_is_free(free, (1..=250).map(Slot));
    }
}

#[test]
fn nonsense_is_reported_and_an_abandoned_volume_leaves_nothing() {
    let adds = [
        Rebuild::add_journal,
        Rebuild::add_in_order,
        Rebuild::add_dirty,
    ];
    for (seed, add) in (0..24).zip(adds.into_iter().cycle()) {
        let rng = &mut Rng::with_seed(seed);
        let (mut records, mut rebuild) = (list(rng, 2000), start(crew(rng), 4096));
        let spoilt = &mut records[rng.usize(..2000)];
        match seed / 3 % 4 {
            0 => spoilt.kind = Kind::Clean,
            1 => spoilt.slot = Slot(SLOTS + 1),
            2 => spoilt.block = Block(Block::LIMIT),
            _ => spoilt.mask = Mask::EMPTY,
        }
        rebuild.begin(seed, 2000);
        assert!(!feed(rng, &mut rebuild, add, &records));
        assert!(rebuild.draft().dirty > 1000);
        rebuild.abandon();
        let (drafts, free) = rebuild.finish();
        assert!(drafts.is_empty());
        assert_rest_is_free(free, std::iter::empty());
    }
}
