//! Runs seeds until enough power cuts have passed, or replays one.

use clap::Parser;
use eci_sim::torture::{self, Tally};

#[derive(Parser)]
struct Args {
    /// Replays this seed alone, with a log of what happens.
    #[arg(long, conflicts_with_all = ["first_seed", "power_cuts"])]
    seed: Option<u64>,
    #[arg(long, default_value_t = 0)]
    first_seed: u64,
    #[arg(long, default_value_t = 100_000)]
    power_cuts: u64,
}

fn main() {
    let args = Args::parse();
    if let Some(seed) = args.seed {
        tracing_subscriber::fmt()
            .without_time()
            .with_max_level(tracing::Level::DEBUG)
            .with_ansi(false)
            .with_writer(std::io::stderr)
            .init();
        return println!("seed {seed} passed: {:#?}", torture::run(seed));
    }
    let (mut tally, mut seed) = (Tally::default(), args.first_seed);
    while tally.power_cuts < args.power_cuts {
        tally += torture::run(seed);
        seed += 1;
    }
    println!(
        "seeds {} to {} passed: {tally:#?}",
        args.first_seed,
        seed.saturating_sub(1)
    );
}
