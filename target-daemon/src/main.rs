//! A self-tuning SSD cache that serves virtual machines over vhost-user-blk.

use std::process::ExitCode;

use eci_target::allocator::HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

fn main() -> ExitCode {
    eci_target::cli::main()
}
