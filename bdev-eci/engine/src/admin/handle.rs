//! How other threads reach the control plane.

use futures::channel::{mpsc, oneshot};
use serde_json::Value;

use crate::analysis::{CacheId, Planned};
use crate::directory::Slots;
use crate::rpc::RpcError;
use crate::runtime::DeviceEvent;
use crate::stats::Stats;
use crate::units::VolumeId;

/// What a stop left behind.
#[derive(Clone, Debug, Default)]
pub struct StopReport {
    /// Each volume whose disk is not whole without the SSD, and its dirty bytes.
    pub dirty: Vec<(String, u64)>,
    pub errors: Vec<String>,
}

pub(super) enum Event {
    Call {
        method: String,
        params: Value,
        reply: Reply,
    },
    Stats(oneshot::Sender<Stats>),
    Device {
        event: DeviceEvent,
        done: Done,
    },
    Stop {
        drain: bool,
        reply: oneshot::Sender<StopReport>,
    },
    Planned(Planned),
    Surrendered {
        cache: CacheId,
        volume: VolumeId,
        slots: Slots,
    },
}

type Answer = Result<Value, RpcError>;

/// Answers a call exactly once, even if the control plane ends first.
pub(super) struct Reply(Option<Box<dyn FnOnce(Answer) + Send>>);

impl Reply {
    pub fn send(mut self, answer: Answer) {
        if let Some(reply) = self.0.take() {
            reply(answer);
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(reply) = self.0.take() {
            reply(Err(stopping()));
        }
    }
}

/// Runs when it is dropped, which is when its event has been dealt with.
pub(super) struct Done(Option<Box<dyn FnOnce() + Send>>);

impl Drop for Done {
    fn drop(&mut self) {
        if let Some(done) = self.0.take() {
            done();
        }
    }
}

pub(super) fn stopping() -> RpcError {
    RpcError::new(RpcError::BUSY, "the target is stopping")
}

/// The receiving end of every [`AdminHandle`].
pub struct Inbox {
    pub(super) events: mpsc::UnboundedReceiver<Event>,
    pub(super) handle: AdminHandle,
}

#[derive(Clone)]
pub struct AdminHandle(mpsc::UnboundedSender<Event>);

/// The handle comes first, since a runtime needs it in order to start.
pub fn channel() -> (AdminHandle, Inbox) {
    let (sender, events) = mpsc::unbounded();
    (
        AdminHandle(sender.clone()),
        Inbox {
            events,
            handle: AdminHandle(sender),
        },
    )
}

impl AdminHandle {
    /// An event that finds the control plane gone is dropped, which answers whoever waits for it.
    pub(super) fn send(&self, event: Event) {
        let _ = self.0.unbounded_send(event);
    }

    /// Runs one of [`crate::rpc::METHODS`].
    pub async fn call(&self, method: &str, params: Value) -> Result<Value, RpcError> {
        let (sender, answer) = oneshot::channel();
        self.call_then(method, params, |answer| drop(sender.send(answer)));
        answer.await.map_err(|_| stopping())?
    }

    /// The same for a caller that cannot wait. `reply` runs on the control plane's thread, or at
    /// once if that has ended.
    pub fn call_then(
        &self,
        method: &str,
        params: Value,
        reply: impl FnOnce(Result<Value, RpcError>) + Send + 'static,
    ) {
        self.send(Event::Call {
            method: method.to_owned(),
            params,
            reply: Reply(Some(Box::new(reply))),
        });
    }

    pub async fn stats(&self) -> Result<Stats, RpcError> {
        let (sender, stats) = oneshot::channel();
        self.send(Event::Stats(sender));
        stats.await.map_err(|_| stopping())
    }

    pub fn notify(&self, event: DeviceEvent) {
        self.send(Event::Device {
            event,
            done: Done(None),
        });
    }

    /// `done` runs when everything that the event set off has finished or failed.
    pub fn notify_then(&self, event: DeviceEvent, done: impl FnOnce() + Send + 'static) {
        self.send(Event::Device {
            event,
            done: Done(Some(Box::new(done))),
        });
    }

    /// Withdraws every volume, saves the maps for a warm restart and releases the devices. With
    /// `drain`, dirty data is written back first. The control plane then ends.
    pub async fn stop(&self, drain: bool) -> StopReport {
        let (reply, report) = oneshot::channel();
        self.send(Event::Stop { drain, reply });
        report.await.unwrap_or_default()
    }
}
