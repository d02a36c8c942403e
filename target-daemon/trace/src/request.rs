//! One read or write of a block trace.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// When it was issued, on the trace's own clock; `None` in a format without times.
    pub time_ns: Option<u64>,
    pub offset_bytes: u64,
    pub len_bytes: u32,
    pub is_write: bool,
}
