//! The traces that a command line names.

use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::read::{self, Options, Reader};
use crate::text::printable;

/// `FILE`, `FILE@DEVICE`, or `-` for standard input.
pub struct Input {
    path: PathBuf,
    device: Option<String>,
}

impl Input {
    pub fn new(argument: &Path) -> Self {
        let split = argument.to_str().and_then(|text| text.rsplit_once('@'));
        match split {
            Some((path, device))
                if !argument.exists() && (path == "-" || Path::new(path).exists()) =>
            {
                Self {
                    path: path.into(),
                    device: Some(device.to_owned()),
                }
            }
            _ => Self {
                path: argument.into(),
                device: None,
            },
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_stdin(&self) -> bool {
        self.path == Path::new("-")
    }

    /// `None` for what can be read only once, such as a pipe.
    pub fn len_bytes(&self) -> Option<u64> {
        let metadata = self.path.metadata().ok()?;
        (metadata.is_file() && !self.is_stdin()).then_some(metadata.len())
    }

    /// The file's name without its extensions, and the device.
    pub fn name(&self) -> String {
        let path = match self.path.extension() {
            _ if self.is_stdin() => Path::new("stdin"),
            Some(extension) if extension == "gz" => {
                Path::new(self.path.file_stem().unwrap_or_default())
            }
            _ => &self.path,
        };
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        printable(
            &self
                .device
                .as_ref()
                .map_or(stem.to_string(), |device| format!("{stem}@{device}")),
        )
    }

    pub fn open(&self, options: &Options, progress: &ProgressBar) -> Result<Reader, read::Error> {
        let options = Options {
            device: self.device.clone().or_else(|| options.device.clone()),
            ..options.clone()
        };
        Reader::open(&self.path, &options, progress)
    }
}

/// A bar over the bytes of `inputs`. It shows only on a terminal, and goes when it is dropped.
pub fn progress(verb: &'static str, inputs: &[Input]) -> ProgressBar {
    let (bar, template) = match inputs.iter().map(Input::len_bytes).sum() {
        Some(len_bytes) => (
            ProgressBar::new(len_bytes),
            "{msg} {wide_bar} {percent:>3}%, {eta} left",
        ),
        None => (
            ProgressBar::no_length(),
            "{msg} {spinner} {bytes} read in {elapsed}",
        ),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style)
        .with_message(verb)
        .with_finish(ProgressFinish::AndClear)
}

/// Ends the bar, and tells the user what was assumed or left out.
pub fn conclude<'a>(
    progress: &ProgressBar,
    readers: impl IntoIterator<Item = &'a Reader>,
) -> Vec<String> {
    progress.finish_and_clear();
    let notes: Vec<String> = readers.into_iter().flat_map(Reader::notes).collect();
    notes.iter().for_each(|note| eprintln!("note: {note}"));
    notes
}
