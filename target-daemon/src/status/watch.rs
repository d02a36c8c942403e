//! `status --watch`: a live view on a terminal, and one plain status after another in a pipe.

use std::cmp::Reverse;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use console::style;
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::{cursor, execute, terminal};

use super::Status;
use super::canvas::Canvas;
use super::view::{Activity, Earlier, View};
use crate::failure::Failure;
use crate::output::{self, printable};
use crate::rpc::client::Client;

const SIGNAL_POLL: Duration = Duration::from_millis(50);

/// The last two statuses.
#[derive(Default)]
pub struct Samples {
    earlier: Option<(Status, Instant)>,
    latest: Option<(Status, Instant)>,
}

impl Samples {
    pub fn push(&mut self, status: Status) {
        // A restarted target counts from zero.
        self.earlier = self
            .latest
            .take()
            .filter(|(earlier, _)| earlier.target.pid == status.target.pid);
        self.latest = Some((status, Instant::now()));
    }

    /// With one sample, the rates are those of no time at all.
    pub fn get(&self) -> Option<(&Status, Earlier<'_>)> {
        let (status, at) = self.latest.as_ref()?;
        let (earlier, since) = self.earlier.as_ref().or(self.latest.as_ref())?;
        Some((status, Some((earlier, *at - *since))))
    }
}

pub fn watch(client: Client, period: Duration) -> Result<(), Failure> {
    let mut samples = Samples::default();
    samples.push(client.status()?);
    if io::stdout().is_terminal() && io::stdin().is_terminal() {
        return watch_on_terminal(client, period, samples);
    }
    loop {
        if let Some((status, earlier)) = samples.get() {
            output::print(&(View::new(status, earlier, Canvas::of_stdout()).text() + "\n"))?;
        }
        thread::sleep(period);
        samples.push(client.status()?);
    }
}

/// A flag that is raised when the process is asked to end, so that it can tidy up first.
pub fn interruption() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// The whole terminal, which is given back as it was when this is dropped.
struct Screen;

impl Screen {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(screen)
    }

    fn draw(&self, lines: &[String]) -> io::Result<()> {
        let clear = terminal::Clear(terminal::ClearType::CurrentLine);
        let rows = lines
            .iter()
            .enumerate()
            .map(|(row, line)| format!("{}{clear}{line}", cursor::MoveTo(0, row as u16)));
        output::print(&rows.collect::<String>())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

/// What makes the screen be drawn again.
enum News {
    Status(Box<Status>),
    Trouble(String),
    Terminal(Event),
}

/// Keys must work while the target is slow to answer. And reading a terminal that has closed never
/// returns, so that gets a thread of its own too.
fn listen(client: Client, period: Duration) -> mpsc::Receiver<News> {
    let (sender, news) = mpsc::channel();
    let keys = sender.clone();
    thread::spawn(move || {
        while event::read().is_ok_and(|event| keys.send(News::Terminal(event)).is_ok()) {}
    });
    thread::spawn(move || {
        let ask = || match client.status() {
            Ok(status) => News::Status(Box::new(status)),
            Err(error) => News::Trouble(printable(&error.to_string())),
        };
        thread::sleep(period / 4);
        while sender.send(ask()).is_ok() {
            thread::sleep(period);
        }
    });
    news
}

fn watch_on_terminal(
    client: Client,
    period: Duration,
    mut samples: Samples,
) -> Result<(), Failure> {
    let interrupted = interruption()?;
    let screen = Screen::take()?;
    let news = listen(client, period);
    let (mut window, mut trouble, mut is_stale) = (Window::default(), None, true);
    while !interrupted.load(Ordering::Relaxed) {
        if let Some((status, earlier)) = samples.get().filter(|_| is_stale) {
            let (width, height) = terminal::size()?;
            let canvas = Canvas {
                width: Some(width.into()),
                ..Canvas::of_stdout()
            };
            screen.draw(&window.frame(
                status,
                earlier,
                trouble.as_deref(),
                canvas,
                height.into(),
            ))?;
        }
        let next = news.recv_timeout(SIGNAL_POLL).ok();
        is_stale = next.is_some();
        match next {
            Some(News::Status(status)) => {
                samples.push(*status);
                trouble = None;
            }
            Some(News::Trouble(text)) => trouble = Some(text),
            Some(News::Terminal(Event::Key(key))) if !window.press(key) => break,
            Some(News::Terminal(_)) | None => {}
        }
    }
    Ok(())
}

#[derive(Clone, Copy, Default)]
enum Order {
    #[default]
    Listed,
    Size,
    Iops,
    Dirty,
}

/// Which VMs are on the screen.
#[derive(Default)]
struct Window {
    order: Order,
    first_row: usize,
    page_rows: usize,
}

impl Window {
    /// `false` to quit.
    fn press(&mut self, key: KeyEvent) -> bool {
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return false,
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
            KeyCode::Down | KeyCode::Char('j') => self.first_row += 1,
            KeyCode::Up | KeyCode::Char('k') => self.first_row = self.first_row.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => self.first_row += self.page_rows,
            KeyCode::PageUp => self.first_row = self.first_row.saturating_sub(self.page_rows),
            KeyCode::Home => self.first_row = 0,
            KeyCode::End => self.first_row = usize::MAX / 2,
            KeyCode::Char('s') => {
                self.first_row = 0;
                self.order = match self.order {
                    Order::Listed => Order::Size,
                    Order::Size => Order::Iops,
                    Order::Iops => Order::Dirty,
                    Order::Dirty => Order::Listed,
                };
            }
            _ => {}
        }
        true
    }

    /// Exactly `height` lines, none wider than the canvas.
    fn frame(
        &mut self,
        status: &Status,
        earlier: Earlier,
        trouble: Option<&str>,
        canvas: Canvas,
        height: usize,
    ) -> Vec<String> {
        let mut status = status.clone();
        let (order, key): (_, &dyn Fn(&_) -> u64) = match self.order {
            Order::Listed => ("as listed", &|_| 0),
            Order::Size => ("by size", &|volume: &eci_engine::stats::VolumeStats| {
                volume.partition_bytes
            }),
            Order::Iops => ("by IOPS", &|volume| Activity::of(volume, earlier).requests),
            Order::Dirty => ("by dirty data", &|volume| volume.dirty_bytes),
        };
        status
            .stats
            .volumes
            .sort_by_cached_key(|volume| Reverse(key(volume)));
        let View {
            heading: mut lines,
            titles,
            rows,
            reasons,
            mut problems,
        } = View::new(&status, earlier, canvas);

        let shown_problems = (height / 6).max(1);
        if problems.len() > shown_problems {
            let more = problems.drain(shown_problems - 1..).count();
            problems.push(format!(
                "{more} problems are not shown: see `eci-target status`"
            ));
        }
        lines.extend(
            trouble
                .into_iter()
                .chain(problems.iter().map(String::as_str))
                .map(|line| style(line).red().to_string()),
        );
        lines.extend([String::new(), titles]);
        self.page_rows = height.saturating_sub(lines.len() + 1).max(1);
        self.first_row = self
            .first_row
            .min(rows.len().saturating_sub(self.page_rows));
        let shown = self.first_row..rows.len().min(self.first_row + self.page_rows);
        lines.extend_from_slice(&rows[shown.clone()]);
        lines.push(String::new());
        let width = canvas.width.unwrap_or(usize::MAX);
        lines.extend(reasons.iter().flat_map(|reason| wrap(reason, width)));
        lines.resize(height.saturating_sub(1), String::new());

        let place = match shown.len() < rows.len() {
            true => format!(
                "VMs {}-{} of {}, {order}. Arrows scroll,",
                shown.start + 1,
                shown.end,
                rows.len()
            ),
            false => format!("VMs {order}."),
        };
        lines.push(style(format!("{place} s sorts, q quits")).dim().to_string());
        lines.iter().map(|line| canvas.cut(line, width)).collect()
    }
}

/// Breaks `text` at spaces, and indents what follows a break.
pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line)
                if console::measure_text_width(line) + console::measure_text_width(word)
                    < width =>
            {
                line.push(' ');
                line.push_str(word);
            }
            Some(_) => lines.push(format!("  {word}")),
            None => lines.push(word.into()),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::status::view::tests::status;

    #[test]
    fn a_frame_fills_any_screen_exactly() {
        for (vms, width, height) in [
            (0, 80, 24),
            (3, 80, 24),
            (64, 80, 24),
            (64, 160, 50),
            (64, 20, 3),
            (3, 1, 1),
        ] {
            let canvas = Canvas {
                width: Some(width),
                is_unicode: true,
            };
            let frame =
                Window::default().frame(&status(vms), None, Some("trouble"), canvas, height);
            assert_eq!(frame.len(), height);
            assert!(
                frame
                    .iter()
                    .all(|line| console::measure_text_width(line) <= width),
                "{frame:#?}"
            );
        }
    }

    #[test]
    fn scrolling_reaches_the_last_vm_and_stops_there() {
        let (status, canvas) = (
            status(64),
            Canvas {
                width: Some(200),
                is_unicode: false,
            },
        );
        let mut window = Window::default();
        assert!(
            !window
                .frame(&status, None, None, canvas, 24)
                .concat()
                .contains("name-63")
        );
        for _ in 0..10 {
            assert!(window.press(KeyCode::PageDown.into()));
        }
        let frame = window.frame(&status, None, None, canvas, 24);
        assert!(
            frame[22].contains("name-63") && frame[23].contains("47-64 of 64"),
            "{frame:#?}"
        );
        assert!(!window.press(KeyCode::Char('q').into()));
    }
}
