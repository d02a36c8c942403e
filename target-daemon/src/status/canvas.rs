//! What the terminal or pipe can show.

use console::{measure_text_width, style, truncate_str};

/// Where the text goes.
#[derive(Clone, Copy)]
pub struct Canvas {
    /// `None` for a pipe, which gets every column.
    pub width: Option<usize>,
    pub is_unicode: bool,
}

impl Canvas {
    pub fn of_stdout() -> Self {
        let terminal = console::Term::stdout();
        let width = terminal
            .size_checked()
            .filter(|_| terminal.is_term())
            .map(|(_, columns)| columns.into());
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"]
            .into_iter()
            .filter_map(|name| std::env::var(name).ok());
        let locale = locale
            .into_iter()
            .find(|value| !value.is_empty())
            .unwrap_or_default();
        Self {
            width,
            is_unicode: width.is_some() && locale.to_lowercase().replace('-', "").contains("utf8"),
        }
    }

    /// A bar whose parts reach these shares of its width: dirty, then filled, then empty.
    pub fn bar(self, width: usize, shares: [f64; 3]) -> String {
        let [dirty, filled, empty] = if self.is_unicode {
            ["▓", "█", "░"]
        } else {
            ["*", "#", "-"]
        };
        let cells = |share: f64| ((share * width as f64).round() as usize).min(width);
        let end = cells(shares[2]).max(usize::from(shares[2] > 0.0));
        let filled_end = cells(shares[1]).min(end);
        let dirty_end = cells(shares[0]).min(filled_end);
        format!(
            "{}{}{}{}",
            style(dirty.repeat(dirty_end)).yellow(),
            style(filled.repeat(filled_end - dirty_end)).cyan(),
            style(empty.repeat(end - filled_end)).dim(),
            " ".repeat(width - end)
        )
    }

    /// Shortens a name in the middle, since names often differ only at their ends.
    pub fn abridge(self, name: &str, width: usize) -> String {
        if measure_text_width(name) <= width {
            return name.into();
        }
        let mut ends = name.char_indices().map(|(at, _)| &name[at..]);
        let end = ends
            .find(|end| measure_text_width(end) <= width / 3)
            .unwrap_or("");
        self.cut(
            &name[..name.len() - end.len()],
            width - measure_text_width(end),
        ) + end
    }

    pub fn cut(self, text: &str, width: usize) -> String {
        truncate_str(text, width, if self.is_unicode { "…" } else { "~" }).into()
    }
}
