//! Weights by reuse distance, in buckets whose width grows with the distance.

/// Buckets that split each doubling into `2^BITS` equal parts. Small values have one each.
pub(crate) struct Scale<const BITS: u32>;

impl<const BITS: u32> Scale<BITS> {
    #[inline]
    pub fn bucket(value: u64) -> usize {
        let shift = (value >> BITS).checked_ilog2().unwrap_or(0);
        ((u64::from(shift) << BITS) + (value >> shift)) as usize
    }

    /// The least value in a bucket.
    pub fn start(bucket: usize) -> u64 {
        let shift = (bucket >> BITS).saturating_sub(1);
        ((bucket - (shift << BITS)) as u64) << shift
    }
}

/// Sizes are resolved to 1.6% or better.
type Fine = Scale<6>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Histogram {
    weights: Vec<f64>,
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, distance: u64, weight: f64) {
        let bucket = Fine::bucket(distance);
        if bucket >= self.weights.len() {
            self.weights.resize(bucket + 1, 0.0);
        }
        self.weights[bucket] += weight;
    }

    pub fn scale(&mut self, factor: f64) {
        for weight in &mut self.weights {
            // Subnormal numbers are slow, and a weight this small means nothing.
            *weight = if *weight > 1e-9 {
                *weight * factor
            } else {
                0.0
            };
        }
    }

    /// The steps of the hit curve: each size at which it rises, and the weight that hits there.
    pub fn steps(&self) -> impl Iterator<Item = (u64, f64)> {
        let filled = self
            .weights
            .iter()
            .enumerate()
            .filter(|(_, weight)| **weight > 0.0);
        filled.scan(0.0, |hits, (bucket, weight)| {
            *hits += weight;
            Some((Fine::start(bucket + 1), *hits))
        })
    }

    pub fn memory_bytes(&self) -> usize {
        self.weights.capacity() * size_of::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_lies_in_its_bucket() {
        let mut rng = fastrand::Rng::with_seed(1);
        for value in (0..1000).chain((0..10_000).map(|_| rng.u64(..) >> rng.u32(1..64))) {
            let bucket = Fine::bucket(value);
            assert!(
                (Fine::start(bucket)..Fine::start(bucket + 1)).contains(&value),
                "{value}"
            );
            assert!(Fine::start(bucket + 1) - Fine::start(bucket) <= (value / 64).max(1));
        }
    }
}
