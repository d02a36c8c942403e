//! `demo`
//!
//! Two real targets get the very same requests, so the comparison at the end is measured.

mod guests;
mod scratch;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use console::{Alignment, Term, style};
use eci_engine::stats::{Stats, VolumeStats};
use eci_engine::units::format_size;

use guests::{GUESTS, PHASES};
use scratch::ScratchTarget;

use crate::config::Time;
use crate::failure::Failure;
use crate::output;
use crate::status::canvas::Canvas;
use crate::status::table::{self, Column};
use crate::status::view::View;
use crate::status::watch::{Samples, interruption, wrap};

const REDRAW_PERIOD: Duration = Duration::from_millis(500);
/// How many views of each phase a pipe gets.
const PIPED_VIEWS: u32 = 3;
const NAP: Duration = Duration::from_millis(20);

/// Start a target on scratch files, load it with three contrasting VMs and watch it adapt
///
/// A second target with fixed, equal shares gets the same requests, for comparison. The files take
/// about 300 MiB of $TMPDIR, and are removed at the end or on Ctrl-C.
#[derive(clap::Args)]
pub struct Args {
    /// How long the load runs
    #[arg(long, value_name = "TIME", default_value = "30s")]
    duration: Time,
}

impl Args {
    pub fn execute(self) -> Result<(), Failure> {
        if !(1000..=3_600_000).contains(&self.duration.as_ms()) {
            return Err(Failure::usage("--duration: it must be from 1s to 1h"));
        }
        let interrupted = interruption()?;
        let directory = tempfile::Builder::new()
            .prefix("eci-demo-")
            .tempdir()
            .map_err(|error| {
                Failure::other(format!(
                    "cannot make a scratch directory: {error}. Set TMPDIR to a writable one"
                ))
            })?;
        let start = |scheme| ScratchTarget::start(directory.path(), scheme);
        let targets = [start("adaptive")?, start("static")?];
        output::print(&format!(
            "Three VMs share a {} MiB cache in {}.\nThe files there stand for an SSD of 0.1 ms and disks of 5 ms.\n",
            scratch::CACHE_MIB,
            directory.path().display()
        ))?;

        let (phase, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
        thread::scope(|scope| -> Result<(), Failure> {
            let guests = GUESTS
                .each_ref()
                .map(|guest| scope.spawn(|| guest.run(&targets, &phase, &is_over)));
            let should_end =
                || interrupted.load(Relaxed) || guests.iter().any(|guest| guest.is_finished());
            let shown = show(
                &targets[0],
                self.duration.0 / PHASES.len() as u32,
                &phase,
                should_end,
            );
            is_over.store(true, Relaxed);
            for guest in guests {
                guest
                    .join()
                    .map_err(|_| Failure::other("a guest crashed"))??;
            }
            shown
        })?;

        let [adaptive, fixed] = [
            targets[0].client.status()?.stats,
            targets[1].client.status()?.stats,
        ];
        output::print(&summary(&adaptive, &fixed))?;
        drop(targets);
        directory.close()?;
        Ok(output::print(
            "\nThe scratch files are gone. To serve real VMs: eci-target run\n",
        )?)
    }
}

/// Steps through the phases, and shows the target meanwhile.
fn show(
    target: &ScratchTarget,
    length: Duration,
    phase: &AtomicUsize,
    should_end: impl Fn() -> bool,
) -> Result<(), Failure> {
    let terminal = Term::stdout();
    let period = if terminal.is_term() {
        REDRAW_PERIOD
    } else {
        length / PIPED_VIEWS
    };
    let mut samples = Samples::default();
    samples.push(target.client.status()?);
    for (index, story) in PHASES.iter().enumerate() {
        phase.store(index, Relaxed);
        let width = Canvas::of_stdout().width.unwrap_or(100);
        output::print(&format!(
            "\n{}\n",
            style(wrap(story, width).join("\n")).bold()
        ))?;
        let (began, mut drawn_lines) = (Instant::now(), 0);
        for view in 1..=(length.div_duration_f64(period).round() as u32).max(1) {
            while began.elapsed() < period * view {
                if should_end() {
                    return Ok(());
                }
                thread::sleep(NAP);
            }
            samples.push(target.client.status()?);
            let lines = frame(&samples, began.elapsed(), length);
            if terminal.is_term() {
                terminal.clear_last_lines(drawn_lines)?;
            }
            drawn_lines = lines.len();
            output::print(&(lines.join("\n") + "\n"))?;
        }
    }
    Ok(())
}

fn frame(samples: &Samples, elapsed: Duration, length: Duration) -> Vec<String> {
    let Some((status, earlier)) = samples.get() else {
        return Vec::new();
    };
    let canvas = Canvas::of_stdout();
    let width = canvas.width.unwrap_or(usize::MAX);
    let View {
        titles,
        rows,
        reasons,
        problems,
        ..
    } = View::new(status, earlier, canvas);
    let clock = style(format!(
        "after {:.0} of {:.0} s",
        elapsed.as_secs_f64(),
        length.as_secs_f64()
    ))
    .dim();
    let notes = reasons
        .iter()
        .chain(&problems)
        .flat_map(|note| wrap(note, width));
    let lines = [String::new(), clock.to_string(), titles]
        .into_iter()
        .chain(rows)
        .chain(notes);
    lines.map(|line| canvas.cut(&line, width)).collect()
}

/// What the guests got from a target, and what it cost the SSD.
#[derive(Clone, Copy, Default)]
struct Tally {
    read_blocks: u64,
    hit_blocks: u64,
    ssd_bytes: u64,
}

impl Tally {
    fn of(stats: &Stats, vm: Option<&str>) -> Self {
        let is_counted = |volume: &&VolumeStats| vm.is_none_or(|vm| volume.name == vm);
        stats
            .volumes
            .iter()
            .filter(is_counted)
            .fold(Self::default(), |sum, volume| Self {
                read_blocks: sum.read_blocks + volume.read_blocks,
                hit_blocks: sum.hit_blocks + volume.read_hit_blocks,
                ssd_bytes: sum.ssd_bytes + volume.ssd_written_bytes,
            })
    }

    fn hits(self) -> String {
        format!(
            "{:.1}%",
            100.0 * self.hit_blocks as f64 / self.read_blocks.max(1) as f64
        )
    }
}

fn summary(adaptive: &Stats, fixed: &Stats) -> String {
    let vms: Vec<Option<&str>> = GUESTS
        .iter()
        .map(|guest| Some(guest.name))
        .chain([None])
        .collect();
    let column = |title, alignment, cell: &dyn Fn(Option<&str>) -> String| Column {
        title,
        alignment,
        rank: 0,
        cells: vms.iter().map(|&vm| cell(vm)).collect(),
    };
    let (titles, rows) = table::lines(&[
        column("VM", Alignment::Left, &|vm| vm.unwrap_or("all").into()),
        column("READ HITS", Alignment::Right, &|vm| {
            Tally::of(adaptive, vm).hits()
        }),
        column("(PLAIN)", Alignment::Right, &|vm| {
            Tally::of(fixed, vm).hits()
        }),
        column("SSD WRITES", Alignment::Right, &|vm| {
            format_size(Tally::of(adaptive, vm).ssd_bytes)
        }),
        column("(PLAIN)", Alignment::Right, &|vm| {
            format_size(Tally::of(fixed, vm).ssd_bytes)
        }),
    ]);
    let (ours, plain) = (Tally::of(adaptive, None), Tally::of(fixed, None));
    let difference_bytes = ours.ssd_bytes.abs_diff(plain.ssd_bytes);
    format!(
        "\n{}\n\n{}\n{}\n\nRead hits: {} against {}. SSD writes {}: {}, or {:.0}%.\n",
        style("Beside a plain write-back cache in equal shares, which got the same requests:")
            .bold(),
        style(titles).bold(),
        rows.join("\n"),
        ours.hits(),
        plain.hits(),
        if ours.ssd_bytes <= plain.ssd_bytes {
            "saved"
        } else {
            "added"
        },
        format_size(difference_bytes),
        100.0 * difference_bytes as f64 / plain.ssd_bytes.max(1) as f64
    )
}
