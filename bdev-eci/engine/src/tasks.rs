//! The executor of one reactor's tasks.
//!
//! A task waits only for this engine's own events, on this thread, so it is woken by its number
//! and no waker is involved. A wake may be spurious: every wait sits in a loop that checks why.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TaskId(u32);

#[derive(Default)]
struct Task {
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    queued: bool,
    /// The earliest timer that is set for it.
    timer_ns: Option<u64>,
}

#[derive(Default)]
struct Queues {
    tasks: Vec<Task>,
    vacant: Vec<TaskId>,
    ready: VecDeque<TaskId>,
    /// Tasks that go on, one in each turn of the reactor.
    yielded: VecDeque<TaskId>,
    timers: BinaryHeap<Reverse<(u64, TaskId)>>,
}

impl Queues {
    #[inline]
    fn wake(&mut self, id: TaskId) {
        if !std::mem::replace(&mut self.tasks[id.0 as usize].queued, true) {
            self.ready.push_back(id);
        }
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    queues: RefCell<Queues>,
    current: Cell<TaskId>,
    running: Cell<bool>,
}

impl Tasks {
    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let queues = &mut *self.queues.borrow_mut();
        let id = queues.vacant.pop().unwrap_or_else(|| {
            queues.tasks.push(Task::default());
            TaskId(queues.tasks.len() as u32 - 1)
        });
        queues.tasks[id.0 as usize].future = Some(Box::pin(future));
        queues.wake(id);
    }

    #[inline]
    pub fn current(&self) -> TaskId {
        self.current.get()
    }

    #[inline]
    pub fn wake(&self, id: TaskId) {
        self.queues.borrow_mut().wake(id);
    }

    /// Runs tasks until none is ready. Called from within a task, it leaves that to its caller.
    pub fn run(&self) -> bool {
        if self.running.replace(true) {
            return false;
        }
        let mut worked = false;
        loop {
            let mut queues = self.queues.borrow_mut();
            let Some(id) = queues.ready.pop_front() else {
                break;
            };
            let task = &mut queues.tasks[id.0 as usize];
            task.queued = false;
            let Some(mut future) = task.future.take() else {
                continue;
            };
            drop(queues);
            worked = true;
            self.current.set(id);
            if future
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_ready()
            {
                drop(future);
                self.queues.borrow_mut().vacant.push(id);
            } else {
                self.queues.borrow_mut().tasks[id.0 as usize].future = Some(future);
            }
        }
        self.running.set(false);
        worked
    }

    /// Wakes one task that yielded, and those whose time has come.
    pub fn turn(&self, now_ns: u64) {
        let queues = &mut *self.queues.borrow_mut();
        if let Some(id) = queues.yielded.pop_front() {
            queues.wake(id);
        }
        while let Some(&Reverse((deadline_ns, id))) = queues.timers.peek()
            && deadline_ns <= now_ns
        {
            queues.timers.pop();
            let timer_ns = &mut queues.tasks[id.0 as usize].timer_ns;
            if timer_ns.take_if(|set_ns| *set_ns == deadline_ns).is_some() {
                queues.wake(id);
            }
        }
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        let queues = self.queues.borrow();
        match queues.ready.is_empty() && queues.yielded.is_empty() {
            true => queues.timers.peek().map(|timer| timer.0.0),
            false => Some(0),
        }
    }

    /// Wakes the current task at `deadline_ns` at the latest.
    pub fn set_timer(&self, deadline_ns: u64) {
        let (queues, id) = (&mut *self.queues.borrow_mut(), self.current());
        let timer_ns = &mut queues.tasks[id.0 as usize].timer_ns;
        if timer_ns.is_none_or(|set_ns| deadline_ns < set_ns) {
            *timer_ns = Some(deadline_ns);
            queues.timers.push(Reverse((deadline_ns, id)));
        }
    }

    /// Lets the reactor serve guests before a long job goes on.
    pub async fn yield_turn(&self) {
        self.queues.borrow_mut().yielded.push_back(self.current());
        park().await;
    }

    /// Drops every task.
    pub fn clear(&self) {
        let futures: Vec<_> = self
            .queues
            .borrow_mut()
            .tasks
            .iter_mut()
            .map(|task| task.future.take())
            .collect();
        drop(futures);
    }
}

/// Returns once the task has been woken.
#[inline]
pub(crate) fn park() -> impl Future<Output = ()> {
    let mut parked = false;
    poll_fn(move |_| {
        if std::mem::replace(&mut parked, true) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
}

/// Runs `futures` side by side within the current task.
pub(crate) async fn join_all<F: Future<Output = ()>>(futures: impl Iterator<Item = F>) {
    let mut futures: Vec<_> = futures.map(Box::pin).collect();
    poll_fn(|context| {
        futures.retain_mut(|future| future.as_mut().poll(context).is_pending());
        if futures.is_empty() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
}

/// Tasks that wait for something to change.
#[derive(Default)]
pub(crate) struct Signal(RefCell<Vec<TaskId>>);

impl Signal {
    pub async fn wait(&self, tasks: &Tasks) {
        if !self.0.borrow().contains(&tasks.current()) {
            self.0.borrow_mut().push(tasks.current());
        }
        park().await;
    }

    pub async fn wait_until(&self, tasks: &Tasks, deadline_ns: u64) {
        tasks.set_timer(deadline_ns);
        self.wait(tasks).await;
    }

    #[inline]
    pub fn notify(&self, tasks: &Tasks) {
        let mut waiting = self.0.borrow_mut();
        if !waiting.is_empty() {
            waiting.drain(..).for_each(|id| tasks.wake(id));
        }
    }
}

/// Lets one task at a time through, in the order that they came.
#[derive(Default)]
pub(crate) struct Gate {
    next_ticket: Cell<u64>,
    serving: Cell<u64>,
    changed: Signal,
}

impl Gate {
    pub async fn pass<T>(&self, tasks: &Tasks, work: impl Future<Output = T>) -> T {
        let ticket = self.next_ticket.replace(self.next_ticket.get() + 1);
        while self.serving.get() != ticket {
            self.changed.wait(tasks).await;
        }
        let result = work.await;
        self.serving.set(ticket + 1);
        self.changed.notify(tasks);
        result
    }
}
