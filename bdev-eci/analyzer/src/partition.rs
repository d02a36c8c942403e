//! Ways to divide a number of blocks among VMs.

/// The sizes that a VM may have, and its weight in a division.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub min: u64,
    pub max: u64,
    pub weight: f64,
}

/// Gives each claim a share in proportion to its weight, within its bounds, rounded down.
/// Minimums are met even if they exceed `total`.
pub(crate) fn share_out(total: u64, claims: &[Claim]) -> Vec<u64> {
    let at = |level: f64| {
        claims.iter().map(move |claim| {
            ((level * claim.weight) as u64)
                .min(claim.max)
                .max(claim.min)
        })
    };
    // Positive floats order as their bits do, so this finds the greatest level that fits.
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        if at(f64::from_bits(middle)).fold(0, u64::saturating_add) <= total {
            low = middle;
        } else {
            high = middle;
        }
    }
    at(f64::from_bits(low)).collect()
}

/// One size that a VM could have, and what the VM would gain by it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub blocks: u64,
    pub gain: f64,
}

/// Picks one offer from each list for the greatest total gain within `total` blocks, and returns
/// the sizes. Each list rises in size, and the first offers must fit together.
///
/// Hit curves are steps, so no greedy method is exact. This is a multiple-choice knapsack, solved
/// by dynamic programming over size units: the result is the optimum once each offer's excess over
/// its list's first is rounded up to whole units.
pub(crate) fn best_sizes(total: u64, lists: &[Vec<Offer>]) -> Vec<u64> {
    let spare = total.saturating_sub(lists.iter().map(|offers| offers[0].blocks).sum());
    let unit_blocks = spare
        .div_ceil((4 * lists.len() as u64).clamp(512, 1024))
        .max(1);
    let units = (spare / unit_blocks) as usize;
    let items: Vec<_> = lists
        .iter()
        .map(|offers| useful(offers, unit_blocks, units))
        .collect();

    // Row `i` holds the best gain of the first `i` VMs, for each number of units.
    let mut rows = vec![vec![0.0; units + 1]];
    for items in &items {
        let before = &rows[rows.len() - 1];
        let mut row = vec![f64::NEG_INFINITY; units + 1];
        for (cost, offer) in items {
            for (best, rest) in row[*cost..].iter_mut().zip(before) {
                let gain = rest + offer.gain;
                *best = if gain > *best { gain } else { *best };
            }
        }
        rows.push(row);
    }

    let mut left = units;
    let mut sizes = vec![0; lists.len()];
    for (vm, items) in items.iter().enumerate().rev() {
        let made_best = |(cost, offer): &&(usize, Offer)| {
            *cost <= left && rows[vm][left - cost] + offer.gain == rows[vm + 1][left]
        };
        let (cost, offer) = items.iter().find(made_best).unwrap_or(&items[0]);
        sizes[vm] = offer.blocks;
        left -= cost;
    }
    sizes
}

/// The offers that fit and gain more than any smaller one, with their costs in units.
fn useful(offers: &[Offer], unit_blocks: u64, units: usize) -> Vec<(usize, Offer)> {
    let mut items = vec![(0, offers[0])];
    for &offer in &offers[1..] {
        let cost = (offer.blocks - offers[0].blocks).div_ceil(unit_blocks) as usize;
        let (last_cost, last) = items[items.len() - 1];
        if cost <= units && offer.gain > last.gain {
            if cost == last_cost {
                items.pop();
            }
            items.push((cost, offer));
        }
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    fn brute_force(total: u64, lists: &[Vec<Offer>]) -> f64 {
        let Some((first, rest)) = lists.split_first() else {
            return 0.0;
        };
        let fitting = first.iter().filter(|offer| offer.blocks <= total);
        fitting
            .map(|offer| offer.gain + brute_force(total - offer.blocks, rest))
            .fold(f64::NEG_INFINITY, f64::max)
    }

    fn random_lists(rng: &mut fastrand::Rng, max_step: u64) -> Vec<Vec<Offer>> {
        let list = |_| {
            let mut blocks = 0;
            let offer = |_| {
                blocks += rng.u64(1..max_step);
                Offer {
                    blocks,
                    gain: f64::from(rng.i32(-20..100)),
                }
            };
            (0..6).map(offer).collect()
        };
        (0..4).map(list).collect()
    }

    /// The total size and gain of what `best_sizes` picks.
    fn solve(total: u64, lists: &[Vec<Offer>]) -> (u64, f64) {
        let sizes = best_sizes(total, lists);
        let gain = |(offers, &size): (&Vec<Offer>, _)| {
            offers
                .iter()
                .find(|offer| offer.blocks == size)
                .expect("a size on offer")
                .gain
        };
        (sizes.iter().sum(), lists.iter().zip(&sizes).map(gain).sum())
    }

    #[test]
    fn equals_brute_force_when_a_unit_is_a_block() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let lists = random_lists(&mut rng, 40);
            let total = lists.iter().map(|offers| offers[0].blocks).sum::<u64>() + rng.u64(..500);
            let (size, gain) = solve(total, &lists);
            assert!(size <= total, "seed {seed}");
            assert_eq!(gain, brute_force(total, &lists), "seed {seed}");
        }
    }

    #[test]
    fn loses_at_most_a_unit_a_vm_to_rounding() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let lists = random_lists(&mut rng, 1_000_000);
            let spare = rng.u64(..10_000_000);
            let total = lists.iter().map(|offers| offers[0].blocks).sum::<u64>() + spare;
            let (size, gain) = solve(total, &lists);
            assert!(size <= total, "seed {seed}");
            assert!(
                gain >= brute_force(total - 5 * spare.div_ceil(512), &lists),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn shares_follow_weights_within_bounds() {
        let claim = |min, max, weight| Claim { min, max, weight };
        assert_eq!(share_out(100, &[claim(0, 100, 1.0); 3]), [33, 33, 33]);
        let claims = [
            claim(0, 10, 1.0),
            claim(50, 99, 1.0),
            claim(0, 99, 3.0),
            claim(0, 99, 1.0),
        ];
        assert_eq!(share_out(100, &claims), [10, 50, 30, 10]);
        assert_eq!(share_out(1000, &claims), [10, 99, 99, 99]);
    }
}
