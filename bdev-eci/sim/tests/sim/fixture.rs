//! Images written by each released format version. Every later version must open them, whole.
//! They are never regenerated; a new version adds its own with `write_fixture`.

use std::io::{Read, Write};

use eci_sim::Sim;
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use serde_json::json;

use crate::rig::*;

const SSD_BYTES: u64 = 2 * MIB;
const DEVICES: [(&str, u64); 3] = [("ssd", SSD_BYTES), ("a-disk", MIB), ("b-disk", MIB)];

/// What the guests had flushed: the VM, offset, length and the byte that fills them.
const CONTENTS: [(&str, u64, u64, u8); 8] = [
    ("a", 0, 512, 0x11),
    ("a", 512, 1024, 0x22),
    ("a", 1536, 64 * KIB - 1536, 0x11),
    ("a", 128 * KIB, 64 * KIB, 40),
    ("a", 256 * KIB, 512, 0),
    ("a", 256 * KIB + 512, 512, 0x33),
    ("b", 0, 16 * KIB, 0x44),
    ("b", 16 * KIB, 16 * KIB, 0x55),
];

fn blank() -> Sim {
    let sim = Sim::new(1);
    for (bdev, size_bytes) in DEVICES {
        sim.add_disk(bdev, size_bytes, SSD_LATENCY);
    }
    sim
}

/// The three devices, one after another. `a` crashed, with a checkpoint, a log and a partial block.
/// `b` was stopped cleanly, with dirty blocks.
#[test]
#[ignore = "writes the fixture of a new format version to the file in ECI_FIXTURE"]
fn write_fixture() {
    let mut sim = blank();
    boot(&mut sim, &["a", "b"]);
    sim.write("a", 0, &[0x11; 64 << 10]).unwrap();
    sim.write("b", 0, &[0x44; 16 << 10]).unwrap();
    for vm in ["a", "b"] {
        drain(&mut sim, vm).unwrap();
    }
    sim.write("b", 16 * KIB, &[0x55; 16 << 10]).unwrap();
    sim.call("bdev_eci_delete", json!({"name": "b", "keep_dirty": true}))
        .unwrap();
    for byte in 1..=40 {
        sim.write("a", 128 * KIB, &[byte; 64 << 10]).unwrap();
    }
    sim.write("a", 512, &[0x22; 1024]).unwrap();
    sim.write("a", 256 * KIB + 512, &[0x33; 512]).unwrap();
    sim.flush("a").unwrap();
    sim.cut_power();
    let mut file = GzEncoder::new(
        std::fs::File::create_new(std::env::var("ECI_FIXTURE").unwrap()).unwrap(),
        Compression::best(),
    );
    for (bdev, size_bytes) in DEVICES {
        let mut image = vec![0; size_bytes as usize];
        sim.disk(bdev).peek(0, &mut image);
        file.write_all(&image).unwrap();
    }
    file.finish().unwrap();
}

#[test]
fn format_version_1_opens_with_its_dirty_data() {
    let (mut sim, mut file) = (
        blank(),
        GzDecoder::new(&include_bytes!("fixtures/format-1.img.gz")[..]),
    );
    for (bdev, size_bytes) in DEVICES {
        let mut image = vec![0; size_bytes as usize];
        file.read_exact(&mut image).unwrap();
        sim.disk(bdev).poke(0, &image);
    }
    let inspection = inspect(&sim, true).unwrap();
    let volumes: Vec<_> = inspection
        .volumes
        .iter()
        .map(|volume| (&*volume.name, volume.dirty_bytes, volume.stopped_cleanly))
        .collect();
    assert_eq!(
        (inspection.format_version, inspection.is_damaged()),
        (1, false)
    );
    assert_eq!(volumes, [("a", 72 * KIB, false), ("b", 16 * KIB, true)]);

    open(&mut sim, json!({})).unwrap();
    for vm in ["a", "b"] {
        // Unpacked images are other files than those that the cache knew.
        create(&mut sim, vm, json!({"recover": "keep_dirty"})).unwrap();
    }
    for (vm, offset_bytes, len_bytes, byte) in CONTENTS {
        assert_eq!(
            sim.read(vm, offset_bytes..offset_bytes + len_bytes)
                .unwrap(),
            vec![byte; len_bytes as usize]
        );
    }
    assert!(sim.stop(true).dirty.is_empty());
    for (vm, offset_bytes, len_bytes, byte) in CONTENTS {
        let mut data = vec![0; len_bytes as usize];
        sim.disk(&format!("{vm}-disk"))
            .peek(offset_bytes, &mut data);
        assert_eq!(data, vec![byte; len_bytes as usize]);
    }
}
