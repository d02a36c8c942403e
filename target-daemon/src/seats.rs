//! A bound on a server's connections that idle clients cannot use to keep others out.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// How long to stop accepting after an error, such as too many open files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// One connection's place. It is freed when dropped.
pub struct Seat {
    /// `None` while the server works for the client.
    waiting_since: Cell<Option<Instant>>,
    evicted: Notify,
}

impl Seat {
    /// Waits for the client. Fails if a newcomer takes the seat meanwhile.
    pub async fn wait<T>(&self, client: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.waiting_since.set(Some(Instant::now()));
        let result = tokio::select! {
            biased;
            () = self.evicted.notified() => Err(io::ErrorKind::ConnectionAborted.into()),
            result = client => result,
        };
        self.waiting_since.set(None);
        result
    }
}

struct Seats {
    limit: usize,
    taken: RefCell<Vec<Weak<Seat>>>,
}

impl Seats {
    /// When all are taken, the client that has kept the server waiting longest loses its own.
    fn take(&self) -> Option<Rc<Seat>> {
        let mut taken = self.taken.borrow_mut();
        taken.retain(|seat| seat.strong_count() > 0);
        if taken.len() >= self.limit {
            let waiting = taken
                .iter()
                .enumerate()
                .filter_map(|(index, seat)| Some((seat.upgrade()?.waiting_since.get()?, index)));
            let (_, index) = waiting.min()?;
            taken.swap_remove(index).upgrade()?.evicted.notify_one();
        }
        let seat = Rc::new(Seat {
            waiting_since: Cell::new(None),
            evicted: Notify::new(),
        });
        taken.push(Rc::downgrade(&seat));
        Some(seat)
    }
}

/// Runs `converse` for each connection that `accept` gives, for at most `limit` at a time.
pub async fn serve<S, F>(
    limit: usize,
    accept: impl AsyncFn() -> io::Result<S>,
    converse: impl Fn(S, Rc<Seat>) -> F,
) where
    F: Future<Output = io::Result<()>> + 'static,
{
    let seats = Seats {
        limit,
        taken: RefCell::default(),
    };
    loop {
        match accept().await {
            Ok(stream) => {
                if let Some(seat) = seats.take() {
                    tokio::task::spawn_local(converse(stream, seat));
                }
                // In a flood, each client gets a turn before the next one is let in.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::debug!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
