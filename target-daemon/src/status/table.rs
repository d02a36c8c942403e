//! Columns that give way, the least important first, as a terminal narrows.

use console::{Alignment, measure_text_width, pad_str};

const GAP: &str = "  ";

pub struct Column {
    pub title: &'static str,
    pub alignment: Alignment,
    /// The column with the highest rank is the first to go.
    pub rank: u8,
    pub cells: Vec<String>,
}

impl Column {
    fn width(&self) -> usize {
        self.cells
            .iter()
            .map(|cell| measure_text_width(cell))
            .chain([self.title.len()])
            .max()
            .unwrap_or(0)
    }
}

/// The room that `columns` leave of `width` for one more; `None` if they do not fit.
pub fn room_after(columns: &[Column], width: usize) -> Option<usize> {
    (width + GAP.len())
        .checked_sub(
            columns
                .iter()
                .map(|column| column.width() + GAP.len())
                .sum(),
        )
        .map(|room| room.saturating_sub(GAP.len()))
}

/// Drops columns until the rest fit `width`.
pub fn fit(columns: &mut Vec<Column>, width: usize) {
    while columns.len() > 1 && room_after(columns, width).is_none() {
        let least = columns
            .iter()
            .enumerate()
            .max_by_key(|(_, column)| column.rank);
        columns.remove(least.map_or(0, |(index, _)| index));
    }
}

/// The line of titles, and a line for each row.
pub fn lines(columns: &[Column]) -> (String, Vec<String>) {
    let widths: Vec<usize> = columns.iter().map(Column::width).collect();
    let line = |cell: &dyn Fn(&Column) -> &str| {
        let cells = columns
            .iter()
            .zip(&widths)
            .map(|(column, &width)| pad_str(cell(column), width, column.alignment, None));
        cells.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
    };
    let rows = columns.first().map_or(0, |column| column.cells.len());
    (
        line(&|column| column.title),
        (0..rows)
            .map(|row| line(&|column| &column.cells[row]))
            .collect(),
    )
}
