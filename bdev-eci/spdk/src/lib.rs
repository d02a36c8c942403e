//! The SPDK bdev module.
