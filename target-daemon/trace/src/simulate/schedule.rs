//! Merges the traces into one order of requests and decisions.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use super::config::Pacing;
use crate::request::Request;

/// The time between requests that have no times.
const UNTIMED_GAP_NS: u64 = 1_000_000;
/// A trace's clock that goes back by more than this was reset; less is requests out of order.
const CLOCK_RESET_NS: u64 = 1_000_000_000;
/// After this many decisions in a row every VM is idle, and one more covers the rest of a pause.
const EMPTY_INTERVALS_MAX: u32 = 8;

pub(super) enum Event {
    Request(usize, Request),
    /// An interval of this length has ended.
    Decision(Duration),
}

struct Source<I> {
    requests: I,
    pending: Option<Request>,
    /// The latest time seen on the trace's own clock.
    latest_ns: Option<u64>,
}

pub(super) struct Schedule<I> {
    pacing: Pacing,
    sources: Vec<Source<I>>,
    /// When each VM's pending request is due.
    due: BinaryHeap<Reverse<(u64, usize)>>,
    now_ns: u64,
    decided_ns: u64,
    empty_intervals: u32,
}

impl<I: Iterator<Item = Result<Request, E>>, E> Schedule<I> {
    pub fn new(pacing: Pacing, traces: Vec<I>) -> Result<Self, E> {
        let source = |requests| Source {
            requests,
            pending: None,
            latest_ns: None,
        };
        let mut schedule = Self {
            pacing,
            sources: traces.into_iter().map(source).collect(),
            due: BinaryHeap::new(),
            now_ns: 0,
            decided_ns: 0,
            empty_intervals: 0,
        };
        for vm in 0..schedule.sources.len() {
            if schedule.fetch(vm)?.is_some() {
                schedule.due.push(Reverse((0, vm)));
            }
        }
        Ok(schedule)
    }

    pub fn next(&mut self) -> Result<Option<Event>, E> {
        let Some(&Reverse((due_ns, vm))) = self.due.peek() else {
            return Ok(None);
        };
        let interval_ns = self.pacing.interval_ns();
        let intervals = (due_ns - self.decided_ns) / interval_ns;
        if intervals > 0 {
            self.empty_intervals += 1;
            let covered = if self.empty_intervals > EMPTY_INTERVALS_MAX {
                intervals
            } else {
                1
            };
            self.decided_ns += covered * interval_ns;
            return Ok(Some(Event::Decision(Duration::from_nanos(
                covered * interval_ns,
            ))));
        }
        self.empty_intervals = 0;
        self.now_ns = due_ns;
        self.due.pop();
        let request = self.sources[vm].pending;
        if let Some(gap_ns) = self.fetch(vm)? {
            self.due.push(Reverse((due_ns.saturating_add(gap_ns), vm)));
        }
        Ok(request.map(|request| Event::Request(vm, request)))
    }

    pub fn has_ended(&self, vm: usize) -> bool {
        self.sources[vm].pending.is_none()
    }

    /// The time of the latest request.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now_ns)
    }

    /// Reads a VM's next request, and returns how long after the previous one it comes.
    fn fetch(&mut self, vm: usize) -> Result<Option<u64>, E> {
        let source = &mut self.sources[vm];
        source.pending = source.requests.next().transpose()?;
        Ok(source
            .pending
            .map(|request| match (self.pacing, request.time_ns) {
                (Pacing::Turns(_), _) => Pacing::TURN_NS,
                (Pacing::Clock(_), None) => UNTIMED_GAP_NS,
                (Pacing::Clock(_), Some(time_ns)) => {
                    let latest_ns = source.latest_ns.unwrap_or(time_ns);
                    let is_late = latest_ns
                        .checked_sub(time_ns)
                        .is_some_and(|ns| ns <= CLOCK_RESET_NS);
                    source.latest_ns = Some(if is_late { latest_ns } else { time_ns });
                    time_ns.saturating_sub(latest_ns)
                }
            }))
    }
}
