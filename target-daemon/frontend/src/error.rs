use std::io;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Request, Status};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot connect to {}: {cause}", path.display())]
    Connect { path: PathBuf, cause: io::Error },
    #[error("the vhost-user exchange failed: {0}")]
    Protocol(vhost::Error),
    #[error("the target lacks {0}")]
    Missing(&'static str),
    #[error("{wanted} queues were asked for, and the target offers {offered}")]
    TooManyQueues { wanted: u16, offered: u64 },
    #[error("{0}")]
    BadOptions(&'static str),
    #[error("cannot submit {request}: {reason}")]
    BadRequest {
        request: Request,
        reason: &'static str,
    },
    #[error("the target answered {request} with {status}")]
    Failed { request: Request, status: Status },
    #[error("the target closed the connection")]
    Disconnected,
    #[error("the target did not answer within {0:?}")]
    TimedOut(Duration),
    #[error("the target completed descriptor {0}, which is not in flight")]
    BadCompletion(u32),
    #[error("there is no request in flight to wait for")]
    NothingInFlight,
    #[error("cannot use shared memory or an eventfd: {0}")]
    Os(io::Error),
}

impl From<vhost::Error> for Error {
    fn from(error: vhost::Error) -> Self {
        Self::Protocol(error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Os(error)
    }
}
