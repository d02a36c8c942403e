//! A polling vhost-user-blk front end for tests, replay and benchmarks.
