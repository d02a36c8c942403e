//! A self-tuning SSD cache that serves virtual machines over vhost-user-blk.
fn main() {}
