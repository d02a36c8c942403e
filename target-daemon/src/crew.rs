//! The threads that build a cache's map.

use std::sync::Arc;

use eci_engine::crew::{Crew, Job, Solo};
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use crate::machine;

/// Reading the SSD and cutting the work up take one thread each, so more would only wait.
const THREADS_MAX: usize = 16;

struct Pool(ThreadPool);

/// A thread pinned to each spare core, or the caller's own if no others can be had.
pub fn beside(reactor_cores: &[u32]) -> Arc<dyn Crew> {
    let cores = choose(machine::allowed_cores(), reactor_cores);
    let pool = ThreadPoolBuilder::new()
        .num_threads(cores.len().clamp(1, THREADS_MAX))
        .thread_name(|_| "eci-recovery".into())
        // A thread that cannot move still does its work.
        .start_handler(move |nth| {
            _ = machine::pin(cores.get(nth).map_or(&[], std::slice::from_ref))
        })
        .build();
    match pool {
        Ok(pool) => Arc::new(Pool(pool)),
        Err(error) => {
            tracing::warn!("cannot start threads to build the cache's map: {error}");
            Arc::new(Solo)
        }
    }
}

/// Reactors may be serving other caches, so their cores are taken only on the smallest machines.
fn choose(allowed: &[u32], reactor_cores: &[u32]) -> Vec<u32> {
    let others = allowed.iter().filter(|core| !reactor_cores.contains(core));
    match others.copied().collect::<Vec<u32>>() {
        others if others.len() < 2 => allowed.to_vec(),
        others => others,
    }
}

impl Crew for Pool {
    fn threads(&self) -> usize {
        self.0.current_num_threads()
    }

    fn start(&self, job: Job<'static>) {
        self.0.spawn(job);
    }

    fn run(&self, jobs: Vec<Job<'_>>) {
        self.0.scope_fifo(|scope| {
            for job in jobs {
                scope.spawn_fifo(|_| job());
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reactors_keep_their_cores_where_two_others_are_left() {
        assert_eq!(choose(&[0, 1, 2, 3], &[0, 3]), [1, 2]);
        assert_eq!(choose(&[0, 1], &[0]), [0, 1]);
        assert_eq!(choose(&[2], &[5]), [2]);
    }
}
