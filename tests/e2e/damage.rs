//! Random damage to the SSD gives errors or the right bytes, never wrong ones.
//! `ECI_TEST_DAMAGE_ROUNDS` sets how often.

use eci_frontend::{Disk, Request, Status};

use crate::harness::{KIB, Load, MIB, Model, Target, Variant, is_guest_data, seed, setting};

on_every_runtime!(damage_never_gives_wrong_bytes);

const DISK_BYTES: u64 = 8 * MIB;

#[derive(Debug, Default)]
struct Outcomes {
    refused_starts: u64,
    good_reads: u64,
    failed_reads: u64,
    checksum_errors: u64,
}

fn damage_never_gives_wrong_bytes(variant: Variant) {
    let mut random = fastrand::Rng::with_seed(seed());
    let mut outcomes = Outcomes::default();
    let rounds = setting("ECI_TEST_DAMAGE_ROUNDS", 6);
    for round in 0..rounds {
        let mut target = Target::new(variant, "cache: {scheme: static}")
            .vm("vm", DISK_BYTES, "policy: wb")
            .started();
        let mut load = Load::new(DISK_BYTES, round);
        let mut disk = target.connect("vm");
        load.run(disk.queue(), random.u64(100..600));
        load.flush(disk.queue());
        if round % 2 == 0 {
            target.stop();
        } else {
            target.kill();
        }

        let mut image = std::fs::read(target.path("ssd.img")).unwrap();
        let hurt = damage(&mut image, round / 2 % 3, &mut random);
        println!("round {round}: damaged the sectors {hurt:?}");
        std::fs::write(target.path("ssd.img"), image).unwrap();

        if let Err(status) = target.try_start(|_| {}) {
            assert!(
                matches!(status.code(), Some(1 | 2)),
                "it ended with {status}"
            );
            let message = target.process().stderr();
            assert!(
                message.contains("ssd"),
                "the refusal does not name the device: {message}"
            );
            outcomes.refused_starts += 1;
        } else if target.stats().volumes.is_empty() {
            outcomes.refused_starts += 1;
        } else {
            read_everything(&mut target.connect("vm"), &load.model, &mut outcomes);
            outcomes.checksum_errors += target.volume("vm").checksum_errors;
        }
    }
    println!("{rounds} rounds: {outcomes:?}");
    assert!(
        outcomes.checksum_errors > 0 && outcomes.good_reads > 0,
        "nothing was shown"
    );
}

/// Hurts sectors that are in use: cached data (0), metadata (1) or both (2). Returns which.
fn damage(image: &mut [u8], kinds: u64, random: &mut fastrand::Rng) -> Vec<usize> {
    let sectors = image.as_chunks_mut::<512>().0;
    let used = (0..sectors.len()).filter(|&index| sectors[index] != [0; 512]);
    let (data, metadata): (Vec<_>, Vec<_>) =
        used.partition(|&index| is_guest_data(&sectors[index]));
    let mut hurt = Vec::new();
    if kinds != 1 {
        hurt.extend(random.choose_multiple(data.iter().copied(), 30));
    }
    if kinds != 0 {
        let count = random.usize(1..=3);
        hurt.extend(random.choose_multiple(metadata.iter().copied(), count));
    }
    for &index in &hurt {
        match random.u8(..4) {
            0 => sectors[index][random.usize(..512)] ^= 1 << random.u8(..8),
            1 => sectors[index].fill(0),
            2 => random.fill(&mut sectors[index]),
            // A misdirected write: sound in itself, but in the wrong place.
            _ => {
                let peers = if is_guest_data(&sectors[index]) {
                    &data
                } else {
                    &metadata
                };
                sectors[index] = sectors[peers[random.usize(..peers.len())]];
            }
        }
    }
    hurt
}

/// Twice, since the first read of a bad block must not turn it into a good one.
fn read_everything(disk: &mut Disk, model: &Model, outcomes: &mut Outcomes) {
    let queue = disk.queue();
    for len_bytes in [4 * KIB, 32 * KIB] {
        let mut offsets = (0..DISK_BYTES).step_by(len_bytes as usize).peekable();
        while offsets.peek().is_some() || queue.in_flight() > 0 {
            if let Some(offset_bytes) = offsets.next_if(|_| !queue.is_full()) {
                queue
                    .submit(Request::Read {
                        offset_bytes,
                        len_bytes: len_bytes as u32,
                    })
                    .unwrap();
                continue;
            }
            let done = queue.wait().unwrap();
            if done.status == Status::Ok {
                model.check(done.request.extent().0, queue.data(&done));
                outcomes.good_reads += 1;
            } else {
                outcomes.failed_reads += 1;
            }
        }
    }
}
