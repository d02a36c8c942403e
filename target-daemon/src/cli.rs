//! The command line.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::commands::{check_config, demo, drain, inspect, manual, query, run, vm};
use crate::failure::Failure;
use crate::output::printable;

/// A self-tuning SSD cache that serves virtual machines over vhost-user-blk
#[derive(Parser)]
#[command(name = "eci-target", version, max_term_width = 100)]
#[command(
    after_help = "To see it work, run `eci-target demo`. Sizes are written 4096, 4KiB, 1GiB or 1G."
)]
struct Cli {
    /// How much to log to standard error: off, error, warn, info, debug or trace
    #[arg(
        long,
        global = true,
        value_name = "LEVEL",
        default_value = "info",
        display_order = 100
    )]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Demo(demo::Args),
    CheckConfig(check_config::Args),
    Status(query::StatusArgs),
    AddVm(vm::AddArgs),
    RemoveVm(vm::RemoveArgs),
    Grow(vm::GrowArgs),
    Flush(vm::FlushArgs),
    Recover(vm::RecoverArgs),
    Reload(query::ReloadArgs),
    Rpc(query::RpcArgs),
    Inspect(inspect::Args),
    Drain(drain::Args),
    Analyze(eci_trace::analyze::Args),
    Simulate(eci_trace::compare::Args),
    Replay(eci_trace::replay::Args),
    Bench(crate::bench::Args),
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

impl Command {
    fn execute(self) -> Result<(), Failure> {
        match self {
            Self::Run(args) => args.execute(),
            Self::Demo(args) => args.execute(),
            Self::CheckConfig(args) => args.execute(),
            Self::Status(args) => args.execute(),
            Self::AddVm(args) => args.execute(),
            Self::RemoveVm(args) => args.execute(),
            Self::Grow(args) => args.execute(),
            Self::Flush(args) => args.execute(),
            Self::Recover(args) => args.execute(),
            Self::Reload(args) => args.execute(),
            Self::Rpc(args) => args.execute(),
            Self::Inspect(args) => args.execute(),
            Self::Drain(args) => args.execute(),
            Self::Analyze(args) => with_traces(eci_trace::analyze::run, &args),
            Self::Simulate(args) => with_traces(eci_trace::compare::run, &args),
            Self::Replay(args) => with_traces(eci_trace::replay::run, &args),
            Self::Bench(args) => args.execute(),
            Self::Completions(args) => args.execute(Cli::command()),
            Self::Man(args) => args.execute(Cli::command()),
        }
    }
}

fn with_traces<A>(
    run: fn(&A, &mut dyn Write) -> anyhow::Result<()>,
    args: &A,
) -> Result<(), Failure> {
    run(args, &mut io::stdout()).map_err(|error| match error.downcast::<eci_trace::UsageError>() {
        Ok(usage) => Failure::usage(usage),
        Err(other) => other.into(),
    })
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    start_log(cli.log);
    match cli.command.execute() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if failure.is_closed_pipe() => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(
                io::stderr(),
                "eci-target: {}",
                printable(&failure.to_string())
            );
            failure.exit_code().into()
        }
    }
}

fn start_log(level: LevelFilter) {
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal() && console::colors_enabled_stderr())
        // To report that standard error is closed, it would panic.
        .log_internal_errors(false)
        .with_writer(io::stderr);
    // The journal keeps the time itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal() {
        log.without_time().init();
    } else {
        log.init();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_names_every_command() {
        Cli::command().debug_assert();
        let manual = include_str!("../../docs/configuration.md");
        for command in Cli::command()
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
        {
            assert!(
                manual.contains(&format!("| `{}", command.get_name())),
                "{}",
                command.get_name()
            );
        }
    }
}
