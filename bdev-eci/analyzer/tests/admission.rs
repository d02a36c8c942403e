//! The filters that run on the reactor.

use eci_analyzer::{Admission, Allowance, Fill, Policy, blocks_of};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

fn admission(policy: Policy) -> Admission {
    let mut admission = Admission::new(4096);
    admission.configure(policy, 10_000);
    admission
}

/// The blocks that a read fills if all of it misses, and the blocks that it reads ahead.
fn read(admission: &mut Admission, offset_bytes: u64, len_bytes: u64) -> (usize, u32) {
    let verdict = admission.begin(false, offset_bytes, len_bytes);
    let filled = blocks_of(offset_bytes, len_bytes, 4096)
        .filter(|&block| admission.admit_fill(verdict, block))
        .count();
    (filled, admission.read_ahead_blocks(verdict))
}

fn write(admission: &mut Admission, offset_bytes: u64, len_bytes: u64) -> bool {
    let verdict = admission.begin(true, offset_bytes, len_bytes);
    admission.admit_write(verdict, blocks_of(offset_bytes, len_bytes, 4096))
}

#[test]
fn filters_go_by_size_and_by_second_touch() {
    let policy = Policy {
        large_reads: Fill::SecondTouch,
        write_max_bytes: Some(32 * KIB),
        ..Policy::default()
    };
    let admission = &mut admission(policy);
    assert_eq!(read(admission, 0, 16 * KIB), (4, 0));
    assert_eq!(read(admission, MIB, 64 * KIB), (0, 0));
    assert_eq!(read(admission, MIB, 64 * KIB), (16, 0));
    assert!(write(admission, 2 * MIB, 32 * KIB));
    assert!(!write(admission, 3 * MIB, 64 * KIB));
    assert_eq!(
        read(admission, 3 * MIB, 64 * KIB),
        (16, 0),
        "the write was a first touch"
    );
}

#[test]
fn a_stream_is_cut_off_even_among_random_requests() {
    let admission = &mut admission(Policy {
        sequential_cutoff_bytes: MIB,
        ..Policy::default()
    });
    let mut rng = fastrand::Rng::with_seed(1);
    for at in 0..100 {
        assert_eq!(
            write(admission, at * 64 * KIB, 64 * KIB),
            at < 16,
            "write {at}"
        );
        for _ in 0..(4 * at).min(200) {
            assert!(write(
                admission,
                (1 << 40) + rng.u64(..1 << 30) * 8 * KIB,
                4 * KIB
            ));
        }
    }
}

#[test]
fn read_ahead_grows_with_the_run_and_stops_at_the_cutoff() {
    let policy = Policy {
        read_ahead_max_bytes: 32 * KIB,
        sequential_cutoff_bytes: 320 * KIB,
        ..Policy::default()
    };
    let admission = &mut admission(policy);
    let ahead: Vec<_> = (0..11)
        .map(|at| read(admission, at * 32 * KIB, 32 * KIB).1)
        .collect();
    assert_eq!(ahead, [0, 16, 24, 32, 40, 48, 56, 64, 64, 64, 0]);
    assert!((0..4).all(|at| read(admission, MIB + at * 64 * KIB, 64 * KIB).1 == 0));
}

#[test]
fn an_allowance_lasts_until_the_next_grant() {
    let granted = |grant| Policy {
        allowance: Some(Allowance {
            grant,
            blocks: 10,
            reserved_for_fills: 4,
        }),
        ..Policy::default()
    };
    let admission = &mut admission(granted(1));
    assert_eq!((0..9).filter(|_| write(admission, 0, 4 * KIB)).count(), 6);
    assert_eq!(read(admission, MIB, 64 * KIB).0, 4);
    admission.configure(granted(1), 5000);
    assert!(!write(admission, 0, 4 * KIB));
    admission.configure(granted(2), 5000);
    assert!(write(admission, 0, 4 * KIB));
}
