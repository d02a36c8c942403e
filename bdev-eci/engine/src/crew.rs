//! Threads for work that is too long for a reactor: building the map of a cache that is opened.

pub type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

/// Some threads. The engine's results do not depend on their number or their timing.
pub trait Crew: Send + Sync {
    /// How many jobs can run at once; at least 1.
    fn threads(&self) -> usize;

    /// Sees to it that `job` runs, now or soon.
    fn start(&self, job: Job<'static>);

    /// Runs `jobs` in any order, or at once, and returns when all have ended. Only a job calls it.
    fn run(&self, jobs: Vec<Job<'_>>);
}

/// The calling thread alone.
pub struct Solo;

impl Crew for Solo {
    fn threads(&self) -> usize {
        1
    }

    fn start(&self, job: Job<'static>) {
        job();
    }

    fn run(&self, jobs: Vec<Job<'_>>) {
        jobs.into_iter().for_each(|job| job());
    }
}

impl dyn Crew {
    /// Into how many jobs to cut a piece of work. Spare ones let a fast thread relieve a slow one.
    pub(crate) fn shares(&self) -> usize {
        match self.threads() {
            1 => 1,
            threads => (8 * threads).next_power_of_two().min(32),
        }
    }

    /// Calls `work` on each input as a job, and returns the results in order.
    pub(crate) fn map<I: Send, T: Send>(
        &self,
        inputs: impl IntoIterator<Item = I>,
        work: impl Fn(I) -> T + Sync,
    ) -> Vec<T> {
        self.map_beside(|| (), inputs, work)
    }

    /// The same, with one job of another kind.
    pub(crate) fn map_beside<I: Send, T: Send>(
        &self,
        other: impl FnOnce() + Send,
        inputs: impl IntoIterator<Item = I>,
        work: impl Fn(I) -> T + Sync,
    ) -> Vec<T> {
        let inputs: Vec<I> = inputs.into_iter().collect();
        let mut results: Vec<Option<T>> = inputs.iter().map(|_| None).collect();
        let mut jobs: Vec<Job<'_>> = vec![Box::new(other)];
        for (input, result) in inputs.into_iter().zip(&mut results) {
            jobs.push(Box::new(|| *result = Some(work(input))));
        }
        self.run(jobs);
        let results: Option<Vec<T>> = results.into_iter().collect();
        results.expect("every job has run")
    }
}
