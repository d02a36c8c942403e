//! The readers of the superblock, the roots and the journal, on input made to get past their
//! checksums. They may refuse it or believe it, but never panic or hang.

use std::time::Duration;

use eci_engine::checksum::crc32c;
use eci_engine::rpc::RpcError;
use eci_sim::{Disk, Sim};
use fastrand::Rng;
use serde_json::json;

use crate::rig::*;

/// Where a root has the heads of its chains.
const LOG: u64 = 144;
const WARM: u64 = 176;

fn mix(state: u64, value: u64) -> u64 {
    let mut x = (state ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

fn mutate(rng: &mut Rng, bytes: &mut [u8]) {
    for _ in 0..rng.u32(1..4) {
        let word = [
            0,
            1,
            rng.u64(..600),
            rng.u64(..),
            u64::MAX,
            u64::MAX / 2 - 1,
            u32::MAX.into(),
        ][rng.usize(..7)];
        let width = 1 << rng.u32(..4);
        let at = rng.usize(..bytes.len() / width) * width;
        bytes[at..at + width].copy_from_slice(&word.to_le_bytes()[..width]);
    }
}

/// Changes the fields in `range` of both copies of a sector, and seals them again.
fn forge_sector(rng: &mut Rng, ssd: &mut Disk, copies: &[u64], range: std::ops::Range<usize>) {
    let mut sector = [0; 512];
    ssd.peek(copies[0], &mut sector);
    mutate(rng, &mut sector[range]);
    let crc = crc32c(&sector[..508]);
    sector[508..].copy_from_slice(&crc.to_le_bytes());
    copies
        .iter()
        .for_each(|&offset_bytes| ssd.poke(offset_bytes, &sector));
}

/// Changes the first page of the chain whose head is at `head`, and seals it again as
/// docs/format.md says.
fn forge_page(ssd: &mut Disk, head: u64, change: impl FnOnce(&mut [u8])) {
    let (mut page, mut fields) = ([0; 4096], [0; 28]);
    ssd.peek(head, &mut fields);
    let generation = u64::from_le_bytes(fields[..8].try_into().unwrap());
    let segment = u32::from_le_bytes(fields[24..].try_into().unwrap());
    let offset_bytes = FIRST_SEGMENT + u64::from(segment) * 8192;
    ssd.peek(offset_bytes, &mut page);
    let seal =
        |page: &[u8; 4096]| (crc32c(&page[..4092]) ^ mix(generation, 0) as u32).to_le_bytes();
    assert_eq!(seal(&page), page[4092..], "the format is not as documented");
    change(&mut page[..4088]);
    let seal = seal(&page);
    page[4092..].copy_from_slice(&seal);
    ssd.poke(offset_bytes, &page);
}

fn sample(crashed: bool) -> Sim {
    let mut sim = machine(1, 8 * MIB);
    boot(&mut sim, &["a", "b"]);
    put_flushed(&mut sim, "a", 512, 300 * BLOCK, 1);
    put_flushed(&mut sim, "b", 0, 8 * BLOCK, 1);
    expect(&mut sim, "a", 8 * MIB, 300 * BLOCK, 0);
    expect(&mut sim, "b", MIB, 8 * BLOCK, 0);
    if crashed {
        sim.cut_power();
    } else {
        sim.stop(false);
    }
    sim
}

#[test]
fn forged_metadata_is_refused_or_served_without_a_panic() {
    let (mut rng, mut refused, mut served) = (Rng::with_seed(1), 0, 0);
    let samples = [sample(false), sample(true)];
    for round in 0..600 {
        let original = &samples[round % 2];
        let mut sim = machine(1, 8 * MIB);
        let roots = [root_pages(original, 0), root_pages(original, 1)];
        let mut ssd = original.disk("ssd").clone();
        match rng.u32(..5) {
            0 => forge_sector(&mut rng, &mut ssd, &[0, 8 * MIB - 4096], 8..48),
            1 | 2 => forge_sector(&mut rng, &mut ssd, &roots[round / 2 % 2], 24..272),
            3 if round % 2 == 0 => {
                forge_page(&mut ssd, roots[0][0] + WARM, |page| mutate(&mut rng, page))
            }
            _ => forge_page(&mut ssd, roots[0][0] + LOG, |page| mutate(&mut rng, page)),
        }
        sim.put_disk("ssd", ssd);
        let _ = inspect(&sim, round % 16 == 0).map(|inspection| inspection.to_string());
        if open(&mut sim, json!({})).is_err() {
            refused += 1;
            continue;
        }
        for vm in ["a", "b"] {
            if create(&mut sim, vm, json!({"recover": "keep_dirty"})).is_ok() {
                served += 1;
                let _ = (
                    sim.read(vm, 0..64 * KIB),
                    sim.write(vm, 512, &[1; 8192]),
                    drain(&mut sim, vm),
                );
            }
        }
        sim.stop(false);
    }
    assert!(
        refused > 20 && served > 500,
        "{refused} refused, {served} served"
    );
}

#[test]
fn a_warm_list_that_hides_dirty_blocks_fails_a_drain_and_stops_nothing() {
    let mut sim = sample(false);
    let root = root_pages(&sim, 0)[0];
    forge_page(&mut sim.disk("ssd"), root + WARM, |page| {
        for (record, block) in page.chunks_exact_mut(16).zip(0u64..) {
            record[1..7].copy_from_slice(&block.to_le_bytes()[..6]);
        }
    });
    boot(&mut sim, &["a", "b"]);
    assert_says(
        drain(&mut sim, "a"),
        RpcError::IO,
        &["names a dirty block twice"],
    );
    // Replacement now asks the cleaner for blocks that it cannot find.
    for block in 0..800 {
        expect(&mut sim, "a", 12 * MIB + block * BLOCK, BLOCK, 0);
    }
    sim.run_for(Duration::from_millis(100));
    expect(&mut sim, "b", 0, 8 * BLOCK, 1);
    assert!(sim.stop(false).errors.is_empty());
}
