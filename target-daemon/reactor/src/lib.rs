//! The embedded runtime: polling reactors, io_uring and vhost-user-blk.
