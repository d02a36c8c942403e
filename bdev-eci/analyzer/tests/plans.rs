//! The plans that the analyzer makes, for loads whose right answer is known.

use std::ops::Range;
use std::time::Duration;

use eci_analyzer::{
    Analyzer, Decision, Feedback, Sampling, Scheme, Settings, VmFeedback, VmSettings, WritePolicy,
};

const BLOCK_BYTES: u64 = 4096;
const SCHEMES: [Scheme; 4] = [
    Scheme::Adaptive,
    Scheme::Eci,
    Scheme::Centaur,
    Scheme::Static,
];

fn analyzer(scheme: Scheme, capacity_blocks: u64, vms: u32) -> Analyzer {
    let mut analyzer = Analyzer::new(
        capacity_blocks,
        BLOCK_BYTES as u32,
        Settings {
            scheme,
            ..Settings::default()
        },
    );
    (0..vms).for_each(|vm| analyzer.add_vm(vm, VmSettings::default(), 0));
    analyzer.replan();
    analyzer
}

/// Three passes over some blocks, in an order that is the same each time and is not sequential.
fn cycle(analyzer: &mut Analyzer, vm: u32, is_write: bool, blocks: Range<u64>) {
    for block in (0..3).flat_map(|_| blocks.clone().rev()) {
        analyzer.record(vm, is_write, block * BLOCK_BYTES, BLOCK_BYTES);
    }
}

fn decide(analyzer: &mut Analyzer) -> Vec<Decision> {
    analyzer.decide(&Feedback::default()).decisions
}

fn sizes(decisions: &[Decision]) -> Vec<u64> {
    decisions.iter().map(|decision| decision.blocks).collect()
}

fn policies(decisions: &[Decision]) -> Vec<WritePolicy> {
    decisions
        .iter()
        .map(|decision| decision.policy.write)
        .collect()
}

#[test]
fn the_papers_schemes_start_at_ten_thousand_blocks_or_an_equal_share() {
    assert_eq!(
        sizes(&analyzer(Scheme::Eci, 100_000, 3).replan().decisions),
        [10_000; 3]
    );
    assert_eq!(
        sizes(&analyzer(Scheme::Centaur, 10_000, 3).replan().decisions),
        [3333; 3]
    );
    assert_eq!(
        sizes(&analyzer(Scheme::Static, 100_000, 3).replan().decisions),
        [33_333; 3]
    );
}

#[test]
fn eci_sizes_by_reads_and_centaur_by_all_reuse_and_both_follow_a_swap() {
    use WritePolicy::{Ro, Wb};
    for (scheme, writer_blocks, writer_policy) in
        [(Scheme::Eci, 1000, Ro), (Scheme::Centaur, 3000, Wb)]
    {
        let mut analyzer = analyzer(scheme, 100_000, 3);
        let mut interval = 0;
        let mut run = |reader, writer, intervals| {
            let last = (0..intervals).map(|_| {
                interval += 1;
                let area = u64::from(reader) << 20;
                cycle(&mut analyzer, reader, false, area..area + 2000);
                cycle(&mut analyzer, writer, true, area..area + 3000);
                analyzer.record(2, false, interval << 30, 4000 * BLOCK_BYTES);
                decide(&mut analyzer)
            });
            last.reduce(|_, later| later).unwrap()
        };
        let first = run(0, 1, 1);
        assert_eq!(sizes(&first), [2000, writer_blocks, 1000]);
        assert_eq!(policies(&first), [Wb, writer_policy, Wb]);
        let swapped = run(1, 0, 9);
        assert_eq!(sizes(&swapped), [writer_blocks, 2000, 1000]);
        assert_eq!(policies(&swapped), [writer_policy, Wb, Wb]);
    }
}

#[test]
fn the_write_threshold_is_inclusive() {
    let mut analyzer = analyzer(Scheme::Eci, 10_000, 2);
    for (vm, reads) in [(0, 100), (1, 101)] {
        analyzer.record(vm, false, 0, reads * BLOCK_BYTES);
        analyzer.record(vm, true, 0, 100 * BLOCK_BYTES);
    }
    assert_eq!(
        policies(&decide(&mut analyzer)),
        [WritePolicy::Ro, WritePolicy::Wb]
    );
}

#[test]
fn loops_that_do_not_all_fit_are_served_whole_or_not_at_all() {
    for scheme in [Scheme::Eci, Scheme::Adaptive] {
        let mut analyzer = analyzer(scheme, 14_000, 3);
        for (vm, blocks) in [(0, 6000), (1, 9000), (2, 6000)] {
            cycle(&mut analyzer, vm, false, 0..blocks);
        }
        let sizes = sizes(&decide(&mut analyzer));
        assert!(
            sizes[0] >= 6000 && sizes[2] >= 6000,
            "{scheme:?}: {sizes:?}"
        );
    }
}

#[test]
fn weights_decide_between_equal_loads() {
    for scheme in [Scheme::Eci, Scheme::Adaptive, Scheme::Static] {
        for favourite in 0..2 {
            let mut analyzer = analyzer(scheme, 10_000, 2);
            analyzer.set_vm(
                favourite,
                VmSettings {
                    weight: 3.0,
                    ..VmSettings::default()
                },
            );
            (0..2).for_each(|vm| cycle(&mut analyzer, vm, false, 0..7000));
            assert!(
                decide(&mut analyzer)[favourite as usize].blocks >= 7000,
                "{scheme:?}"
            );
        }
    }
}

#[test]
fn the_slower_disk_gets_the_space_unless_latencies_are_configured() {
    let first_gets_it = |hdd_latencies_us: [f64; 2], configured: Option<f64>| {
        let mut analyzer = analyzer(Scheme::Adaptive, 10_000, 2);
        analyzer.set_settings(Settings {
            hdd_latency_us: configured,
            ..Settings::default()
        });
        analyzer.set_vm(
            0,
            VmSettings {
                weight: 2.0,
                ..VmSettings::default()
            },
        );
        (0..2).for_each(|vm| cycle(&mut analyzer, vm, false, 0..7000));
        let measured = |vm: u32| VmFeedback {
            vm,
            hdd_latency_us: Some(hdd_latencies_us[vm as usize]),
            ..VmFeedback::default()
        };
        let feedback = Feedback {
            vms: vec![measured(0), measured(1)],
            ..Feedback::default()
        };
        analyzer.decide(&feedback).decisions[0].blocks >= 7000
    };
    assert!(first_gets_it([5000.0, 5000.0], None));
    assert!(!first_gets_it([2000.0, 12_000.0], None));
    assert!(first_gets_it([2000.0, 12_000.0], Some(5000.0)));
}

#[test]
fn an_idle_vm_keeps_its_space_until_another_wants_it_and_wakes_at_once() {
    for scheme in [Scheme::Eci, Scheme::Adaptive] {
        let mut analyzer = analyzer(scheme, 20_000, 2);
        cycle(&mut analyzer, 0, false, 0..15_000);
        for _ in 0..10 {
            cycle(&mut analyzer, 1, false, 0..2000);
            assert!(decide(&mut analyzer)[0].blocks >= 15_000, "{scheme:?}");
        }
        cycle(&mut analyzer, 1, false, 0..18_000);
        let taken = sizes(&decide(&mut analyzer));
        assert!(taken[1] >= 18_000, "{scheme:?}: {taken:?}");

        assert!(!analyzer.wants_replan());
        analyzer.record(0, false, 0, BLOCK_BYTES);
        assert!(analyzer.wants_replan());
        assert!(
            analyzer.replan().decisions[0].blocks > taken[0],
            "{scheme:?}"
        );
        assert!(!analyzer.wants_replan());
    }
}

#[test]
fn a_new_vm_gets_spare_space_at_once_but_not_a_working_set() {
    let mut analyzer = analyzer(Scheme::Adaptive, 40_000, 1);
    cycle(&mut analyzer, 0, false, 0..28_000);
    assert_eq!(sizes(&decide(&mut analyzer)), [40_000]);
    analyzer.add_vm(7, VmSettings::default(), 0);
    let joined = sizes(&analyzer.replan().decisions);
    assert!(joined[0] >= 28_000 && joined[1] >= 10_000, "{joined:?}");
    analyzer.remove_vm(0);
    assert_eq!(sizes(&analyzer.replan().decisions), [40_000]);
}

#[test]
fn a_warm_restart_keeps_what_is_cached() {
    for scheme in [Scheme::Eci, Scheme::Adaptive] {
        let mut analyzer = analyzer(scheme, 100_000, 0);
        for (vm, held_blocks) in [(0, 15_000), (1, 80_000)] {
            analyzer.add_vm(vm, VmSettings::default(), held_blocks);
        }
        let sizes = sizes(&analyzer.replan().decisions);
        assert!(
            sizes[0] >= 15_000 && sizes[1] >= 80_000,
            "{scheme:?}: {sizes:?}"
        );
    }
}

#[test]
fn sampling_bounds_memory_and_still_finds_the_working_set() {
    const WORKING_BLOCKS: u64 = 1 << 22;
    for scheme in [Scheme::Eci, Scheme::Adaptive] {
        let mut analyzer = analyzer(scheme, 6 << 20, 2);
        for _ in 0..3 {
            for at in (0..WORKING_BLOCKS / 4).rev().map(|run| run * 4) {
                analyzer.record(0, false, at * BLOCK_BYTES, 4 * BLOCK_BYTES);
            }
            analyzer.record(1, true, 0, BLOCK_BYTES);
            assert!(analyzer.memory_bytes(0) < 16 << 20, "{scheme:?}");
            decide(&mut analyzer);
        }
        let decision = decide(&mut analyzer).remove(0);
        assert!(
            decision.blocks >= WORKING_BLOCKS,
            "{scheme:?}: {decision:?}"
        );
        assert!(
            decision.urd_blocks.abs_diff(WORKING_BLOCKS) < WORKING_BLOCKS / 50,
            "{decision:?}"
        );
        assert!(
            decision.classes.total().abs_diff(3 * WORKING_BLOCKS) < WORKING_BLOCKS / 10,
            "{decision:?}"
        );
    }
}

#[test]
fn memory_is_bounded_whatever_the_disk() {
    let settings = Settings {
        interval: Duration::from_secs(86_400),
        ..Settings::default()
    };
    let mut analyzer = Analyzer::new(1 << 30, BLOCK_BYTES as u32, settings);
    analyzer.add_vm(0, VmSettings::default(), 0);
    let mut rng = fastrand::Rng::with_seed(1);
    for request in 0..400_000 {
        analyzer.record(
            0,
            request % 4 != 0,
            rng.u64(..1 << 38) * BLOCK_BYTES,
            BLOCK_BYTES,
        );
        if request % 1000 == 0 {
            assert!(analyzer.memory_bytes(0) < 16 << 20);
        }
    }
}

fn random_vm(rng: &mut fastrand::Rng, capacity_blocks: u64) -> VmSettings {
    let policies = [
        WritePolicy::Wb,
        WritePolicy::Wt,
        WritePolicy::Ro,
        WritePolicy::Bypass,
    ];
    let mut maybe_size = || (rng.u8(..3) == 0).then(|| rng.u64(..=capacity_blocks));
    VmSettings {
        min_blocks: maybe_size().map(|blocks| blocks / 2),
        max_blocks: maybe_size(),
        disk_blocks: maybe_size().map_or(0, |blocks| blocks * 4),
        policy: rng.choice(policies).filter(|_| rng.u8(..4) == 0),
        weight: [1.0, 1.0, 0.01, 50.0, 0.0, f64::NAN, f64::INFINITY][rng.usize(..7)],
    }
}

fn random_settings(rng: &mut fastrand::Rng) -> Settings {
    Settings {
        scheme: SCHEMES[rng.usize(..6).saturating_sub(2)],
        interval: Duration::from_millis(rng.u64(..1000)),
        budget_bytes_per_day: rng.bool().then(|| rng.u64(..) >> rng.u32(..64)),
        sampling: if rng.u8(..4) == 0 {
            Sampling::Off
        } else {
            Sampling::Auto
        },
        sequential_cutoff_bytes: rng.u64(..3) << 16,
        ..Settings::default()
    }
}

fn check(capacity_blocks: u64, vms: &[Option<VmSettings>], decisions: &[Decision]) {
    let present: Vec<_> = vms.iter().flatten().collect();
    assert_eq!(decisions.len(), present.len());
    assert!(sizes(decisions).iter().sum::<u64>() <= capacity_blocks);
    let minimums_fit =
        present.iter().filter_map(|vm| vm.min_blocks).sum::<u64>() <= capacity_blocks;
    for (vm, decision) in present.iter().zip(decisions) {
        let bypass = (vm.policy == Some(WritePolicy::Bypass)).then_some(0);
        let disk = Some(vm.disk_blocks).filter(|&blocks| blocks > 0);
        let max = [vm.max_blocks, bypass, disk]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(u64::MAX);
        assert!(decision.blocks <= max, "{vm:?} {decision:?}");
        assert!(
            !minimums_fit || decision.blocks >= vm.min_blocks.unwrap_or(0).min(max),
            "{vm:?} {decision:?}"
        );
        assert_eq!(
            decision.policy.write,
            vm.policy.unwrap_or(decision.policy.write)
        );
        assert!(
            !decision.reason.is_empty() && !decision.reason.contains("NaN"),
            "{decision:?}"
        );
    }
}

#[test]
fn every_plan_is_within_bounds_whatever_happens() {
    for seed in 0..100 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut capacity_blocks = rng.u64(..20_000);
        let mut analyzer = Analyzer::new(
            capacity_blocks,
            BLOCK_BYTES as u32,
            random_settings(&mut rng),
        );
        let mut vms: [Option<VmSettings>; 5] = Default::default();
        for _ in 0..60 {
            let id = rng.u32(..5);
            match (rng.u8(..12), &mut vms[id as usize]) {
                (0..6, vm @ None) => analyzer.add_vm(
                    id,
                    vm.insert(random_vm(&mut rng, capacity_blocks)).clone(),
                    rng.u64(..9000),
                ),
                (0, vm) => {
                    analyzer.set_vm(id, vm.insert(random_vm(&mut rng, capacity_blocks)).clone())
                }
                (1, vm) => {
                    *vm = None;
                    analyzer.remove_vm(id);
                }
                (6, _) => analyzer.set_settings(random_settings(&mut rng)),
                (7, _) => {
                    capacity_blocks = rng.u64(..20_000) >> rng.u32(..2).saturating_mul(12);
                    analyzer.set_capacity(capacity_blocks);
                }
                _ => {
                    let (base, span) =
                        (rng.u64(..2) * (u64::MAX - (1 << 25)), 1 << rng.u32(12..26));
                    for _ in 0..rng.u32(..1500) {
                        analyzer.record(
                            id,
                            rng.u8(..4) == 0,
                            base + rng.u64(..span),
                            rng.u64(..24_000),
                        );
                    }
                }
            }
            let feedback = Feedback {
                elapsed: Duration::from_millis(rng.u64(..1000)),
                ssd_written_bytes: rng.u64(..1 << 24),
                vms: Vec::new(),
            };
            let plan = if rng.bool() {
                analyzer.decide(&feedback)
            } else {
                analyzer.replan()
            };
            assert!(plan.write_price_ms.is_finite());
            check(capacity_blocks, &vms, &plan.decisions);
        }
    }
}

#[test]
fn pacing_samples_an_early_flood_and_still_sizes_it() {
    let follow = |passed: Duration| {
        let mut analyzer = analyzer(Scheme::Eci, 1 << 20, 1);
        analyzer.pace(passed);
        cycle(&mut analyzer, 0, false, 0..40_000);
        decide(&mut analyzer)[0].blocks
    };
    assert_eq!(follow(Settings::default().interval), 40_000);
    let estimate = follow(Duration::ZERO);
    assert!((40_001..42_000).contains(&estimate), "{estimate}");
}
