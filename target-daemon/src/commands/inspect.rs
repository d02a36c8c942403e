//! `inspect`

use std::path::PathBuf;

use eci_engine::inspect::inspect_with;

use crate::crew;
use crate::failure::Failure;
use crate::output::{self, printable};
use crate::preflight::device::Found;

/// Show an SSD's format version, volumes, dirty data and damage, without writing to it
///
/// It exits with 1 if the device is damaged or holds no cache.
#[derive(clap::Args)]
pub struct Args {
    /// The cache's file or block device
    device: PathBuf,
    /// Read only the metadata, and do not check the cached blocks against their checksums
    #[arg(long)]
    quick: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn execute(self) -> Result<(), Failure> {
        let shown = self.device.display();
        let found = Found::open(&self.device, true).map_err(Failure::usage)?;
        let found = found.ok_or_else(|| Failure::usage(format!("{shown} does not exist")))?;
        // What a running target is rewriting would look like damage.
        found.check_free(true).map_err(|problem| {
            Failure::other(format!("{problem}, or ask it with `eci-target status`"))
        })?;
        let inspection = inspect_with(
            crew::beside(&[]),
            found.size_bytes,
            found.reader(),
            !self.quick,
        )
        .map_err(|error| Failure::other(format!("{shown}: {error}")))?;
        let text = if self.json {
            serde_json::to_string_pretty(&inspection)?
        } else {
            printable(&inspection.to_string())
        };
        output::print(&format!("{}\n", text.trim_end()))?;
        if inspection.is_damaged() {
            Err(Failure::other(format!("{shown} is damaged")))
        } else {
            Ok(())
        }
    }
}
