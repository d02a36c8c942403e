//! The names and errors of the `bdev_eci_*` methods, which both runtimes serve.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::format::root::NAME_BYTES_MAX;

pub const METHODS: &[&str] = &[
    "bdev_eci_create_cache",
    "bdev_eci_delete_cache",
    "bdev_eci_set_cache",
    "bdev_eci_create",
    "bdev_eci_set",
    "bdev_eci_flush",
    "bdev_eci_delete",
    "bdev_eci_get_stats",
    "bdev_eci_start_trace",
    "bdev_eci_stop_trace",
];

/// A JSON-RPC error. As in SPDK, the code is the protocol's own or a negated `errno`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct RpcError {
    pub code: i32,
    pub message: String,
}

impl RpcError {
    pub const PARSE_ERROR: i32 = -32700;
    pub const INVALID_REQUEST: i32 = -32600;
    pub const METHOD_NOT_FOUND: i32 = -32601;
    pub const INVALID_PARAMS: i32 = -32602;
    pub const INTERNAL: i32 = -32603;
    /// Serving the volume would put dirty data at risk. The message names the ways out.
    pub const REFUSED: i32 = -1;
    pub const IO: i32 = -5;
    pub const NO_MEMORY: i32 = -12;
    pub const BUSY: i32 = -16;
    pub const EXISTS: i32 = -17;
    pub const NO_DEVICE: i32 = -19;
    pub const INVALID: i32 = -22;
    pub const NO_SPACE: i32 = -28;

    pub fn new(code: i32, message: impl Into<String>) -> RpcError {
        RpcError {
            code,
            message: message.into(),
        }
    }

    pub(crate) fn invalid_params(cause: impl std::fmt::Display) -> RpcError {
        RpcError::new(Self::INVALID_PARAMS, format!("Invalid parameters: {cause}"))
    }
}

/// Reads named parameters. Absent ones count as an empty object.
pub fn parse_params<T: DeserializeOwned>(params: Value) -> Result<T, RpcError> {
    let params = match params {
        Value::Null => Value::Object(serde_json::Map::new()),
        Value::Object(_) => params,
        _ => return Err(RpcError::invalid_params("they must be an object")),
    };
    serde_path_to_error::deserialize(params).map_err(RpcError::invalid_params)
}

/// Names become file names and lines of the log, and must fit a root.
pub fn check_name(kind: &str, name: &str) -> Result<(), RpcError> {
    let fits = (1..=NAME_BYTES_MAX).contains(&name.len());
    if fits && !name.contains(|c: char| c.is_control() || c == '/') && name != "." && name != ".." {
        return Ok(());
    }
    let shown: String = name.chars().take(80).collect();
    Err(RpcError::invalid_params(format_args!(
        "the {kind} name {shown:?} must have 1 to {NAME_BYTES_MAX} bytes, with no '/' or control character, and not be \".\" or \"..\""
    )))
}
