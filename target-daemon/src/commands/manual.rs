//! `completions` and `man`

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap_mangen::Man;

use crate::failure::Failure;
use crate::output;

/// Print a shell's completions for this command
#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell
    shell: clap_complete::Shell,
}

impl CompletionsArgs {
    pub fn execute(self, mut command: clap::Command) -> Result<(), Failure> {
        let (name, mut script) = (command.get_name().to_owned(), Vec::new());
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        // For bash, clap_complete 4.6 spells a hyphenated command in two ways, and then completes no option.
        let script = String::from_utf8(script)?.replace("eci__subcmd__target", "eci__target");
        Ok(output::print(&script)?)
    }
}

/// Print the man page
#[derive(clap::Args)]
pub struct ManArgs {
    /// Write a page for each command into this directory instead
    #[arg(long, value_name = "DIR")]
    out_dir: Option<PathBuf>,
}

const CLOSING_SECTIONS: &str = r".SH EXIT STATUS
0 on success, 2 on bad usage or configuration, and 1 otherwise.
.SH SIGNALS
SIGTERM and SIGINT stop a target cleanly. SIGHUP makes it read its configuration again.
.SH ENVIRONMENT
.TP
ECI_RPC_SOCKET
The socket of the target to talk to, where \fB\-s\fR is not given.
.TP
NO_COLOR
Turns colours off.
";

impl ManArgs {
    pub fn execute(self, command: clap::Command) -> Result<(), Failure> {
        let mut command = command.disable_help_subcommand(true);
        if let Some(directory) = self.out_dir {
            let written = clap_mangen::generate_to(command, &directory);
            return Ok(written.with_context(|| format!("cannot write to {}", directory.display()))?);
        }
        command.build();
        let (whole, mut page) = (Man::new(command.clone()), Vec::new());
        whole.render_title(&mut page)?;
        whole.render_name_section(&mut page)?;
        whole.render_synopsis_section(&mut page)?;
        whole.render_options_section(&mut page)?;
        writeln!(page, ".SH COMMANDS")?;
        for subcommand in command
            .get_subcommands()
            .filter(|subcommand| !subcommand.is_hide_set())
        {
            let is_common = |arg: &clap::Arg| arg.is_global_set() || arg.get_id() == "help";
            let part = Man::new(
                subcommand
                    .clone()
                    .mut_args(|arg| if is_common(&arg) { arg.hide(true) } else { arg }),
            );
            let mut sections = Vec::new();
            part.render_synopsis_section(&mut sections)?;
            part.render_description_section(&mut sections)?;
            part.render_options_section(&mut sections)?;
            writeln!(page, ".SS {}", subcommand.get_name())?;
            // A command's own sections become paragraphs under its name.
            for line in String::from_utf8(sections)?.lines() {
                writeln!(
                    page,
                    "{}",
                    if line.starts_with(".SH") { ".PP" } else { line }
                )?;
            }
        }
        Ok(output::print(
            &(String::from_utf8(page)? + CLOSING_SECTIONS),
        )?)
    }
}
