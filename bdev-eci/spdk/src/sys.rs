//! The bindings that the build script generates from the installed headers.
#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unnecessary_transmutes,
    unsafe_op_in_unsafe_fn
)]

include!(concat!(env!("OUT_DIR"), "/spdk.rs"));

unsafe extern "C" {
    /// Writes one object for each of a controller's sessions. SPDK's vhost library defines it but
    /// installs no header for it.
    pub fn vhost_session_info_json(vdev: *mut spdk_vhost_dev, w: *mut spdk_json_write_ctx);
}
