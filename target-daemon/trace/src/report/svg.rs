//! Axes and marks, as inline SVG.

use std::fmt::{self, Display, Write};

use eci_engine::units::format_size;

const WIDTH: f64 = 500.0;
const LEFT: f64 = 92.0;
const RIGHT: f64 = WIDTH - 26.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 210.0;
/// The x axis's labels and title.
const AXIS_HEIGHT: f64 = 40.0;
const STRIP_HEIGHT: f64 = 14.0;
const STRIP_LABEL_CHARS: usize = 13;
const TICKS: f64 = 5.0;

/// Text that stays text, in an element or an attribute.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => f.write_char(c),
        })
    }
}

pub struct Axis {
    title: &'static str,
    min: f64,
    max: f64,
    is_logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// From `min` to `max`, with ticks at round multiples of `unit`, each labelled with `suffix`.
    pub fn linear(
        title: &'static str,
        (min, max): (f64, f64),
        (unit, suffix): (f64, &str),
    ) -> Self {
        let max = if max > min { max } else { min + unit };
        let rough = (max - min) / unit / TICKS;
        let decade = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .map(|n| n * decade)
            .find(|&step| step >= rough);
        let step = step.unwrap_or(10.0 * decade);
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let values = ((min / unit / step).ceil() as u32..)
            .map(|n| f64::from(n) * step)
            .take_while(|value| value * unit <= max * 1.0001);
        Self {
            title,
            min,
            max,
            is_logarithmic: false,
            ticks: values
                .map(|value| (value * unit, format!("{value:.decimals$}{suffix}")))
                .collect(),
        }
    }

    pub fn bytes(title: &'static str, (min, max): (f64, f64)) -> Self {
        let units = [(40, " TiB"), (30, " GiB"), (20, " MiB")]
            .map(|(shift, name)| (f64::from(shift).exp2(), name));
        let unit = units.into_iter().find(|(bytes, _)| max >= 2.0 * bytes);
        Self::linear(title, (min, max), unit.unwrap_or((1024.0, " KiB")))
    }

    pub fn logarithmic_bytes(title: &'static str, min: f64, max: f64) -> Self {
        let (low, high) = (min.log2().floor() as u32, max.log2().ceil() as u32);
        let high = high.clamp(low + 1, 62);
        let shifts = (low..=high).step_by((high - low).div_ceil(TICKS as u32 + 1) as usize);
        Self {
            title,
            min: f64::from(low).exp2(),
            max: f64::from(high).exp2(),
            is_logarithmic: true,
            ticks: shifts
                .map(|shift| (f64::from(shift).exp2(), format_size(1 << shift)))
                .collect(),
        }
    }

    pub fn max(&self) -> f64 {
        self.max
    }

    fn fraction(&self, value: f64) -> f64 {
        let value = value.clamp(self.min, self.max);
        match self.is_logarithmic {
            true => (value / self.min).ln() / (self.max / self.min).ln(),
            false => (value - self.min) / (self.max - self.min),
        }
    }
}

/// A chart, with strips under it that share its x axis.
pub struct Plot {
    x: Axis,
    y: Axis,
    marks: String,
    strips: usize,
}

impl Plot {
    pub fn new(x: Axis, y: Axis) -> Self {
        Self {
            x,
            y,
            marks: String::new(),
            strips: 0,
        }
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + self.x.fraction(value) * (RIGHT - LEFT)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - self.y.fraction(value) * (BOTTOM - TOP)
    }

    /// Without the points that add nothing at this resolution.
    fn points(&self, points: impl IntoIterator<Item = (f64, f64)>) -> String {
        let tenths = |pixels: f64| (pixels * 10.0).round() as i32;
        let mut kept: Vec<(i32, i32)> = Vec::new();
        for (x, y) in points {
            let point = (tenths(self.x(x)), tenths(self.y(y)));
            if matches!(kept[..], [.., a, b] if a.1 == b.1 && b.1 == point.1 && (a.0 <= b.0) == (b.0 <= point.0))
            {
                kept.pop();
            }
            if kept.last() != Some(&point) {
                kept.push(point);
            }
        }
        let pairs = kept
            .iter()
            .map(|(x, y)| format!("{},{}", f64::from(*x) / 10.0, f64::from(*y) / 10.0));
        Vec::from_iter(pairs).join(" ")
    }

    fn mark(&mut self, element: &str, attributes: fmt::Arguments<'_>, tip: &str) {
        self.marks += &format!(
            "<{element} {attributes}><title>{}</title></{element}>\n",
            Escaped(tip)
        );
    }

    pub fn line(&mut self, points: impl IntoIterator<Item = (f64, f64)>, colour: &str, tip: &str) {
        let points = self.points(points);
        self.mark(
            "polyline",
            format_args!(r#"class="line" stroke="{colour}" points="{points}""#),
            tip,
        );
    }

    pub fn area(&mut self, outline: impl IntoIterator<Item = (f64, f64)>, colour: &str, tip: &str) {
        let points = self.points(outline);
        self.mark(
            "polygon",
            format_args!(r#"fill="{colour}" points="{points}""#),
            tip,
        );
    }

    pub fn dot(&mut self, (x, y): (f64, f64), radius: f64, colour: &str, tip: &str) {
        let (x, y) = (self.x(x), self.y(y));
        self.mark(
            "circle",
            format_args!(
                r#"cx="{x:.1}" cy="{y:.1}" r="{radius:.1}" fill="{colour}" fill-opacity="0.8""#
            ),
            tip,
        );
    }

    /// Adds a strip of spans: from, to, colour and tip.
    pub fn strip(
        &mut self,
        label: &str,
        spans: impl IntoIterator<Item = (f64, f64, &'static str, String)>,
    ) {
        let (top, height) = (
            BOTTOM + AXIS_HEIGHT + 4.0 + self.strips as f64 * STRIP_HEIGHT,
            STRIP_HEIGHT - 3.0,
        );
        self.strips += 1;
        let short = match label.char_indices().nth(STRIP_LABEL_CHARS) {
            Some(_) => label
                .chars()
                .take(STRIP_LABEL_CHARS - 1)
                .chain(['…'])
                .collect(),
            None => label.to_owned(),
        };
        let (x, y, short, label) = (
            LEFT - 6.0,
            top + height - 1.5,
            Escaped(&short),
            Escaped(label),
        );
        self.marks += &format!(
            r#"<text x="{x}" y="{y}" text-anchor="end" font-size="11">{short}<title>{label}</title></text>"#
        );
        for (from, to, colour, tip) in spans {
            let (x, width) = (self.x(from), (self.x(to) - self.x(from)).max(0.5));
            let place = format!(r#"x="{x:.1}" y="{top}" width="{width:.1}" height="{height}""#);
            self.mark(
                "rect",
                format_args!(r#"{place} style="fill:{colour}""#),
                &tip,
            );
        }
    }

    pub fn figure(&self, caption: &str) -> String {
        let height = BOTTOM + AXIS_HEIGHT + 4.0 + self.strips as f64 * STRIP_HEIGHT;
        let caption = Escaped(caption);
        let mut svg = format!(
            r#"<figure><figcaption>{caption}</figcaption><svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{caption}">"#
        );
        for (value, label) in &self.y.ticks {
            let (x, y) = (LEFT - 6.0, self.y(*value));
            svg += &format!(
                r#"<path class="rule" d="M{LEFT} {y:.1}H{RIGHT}"/><text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#
            );
        }
        for (value, label) in &self.x.ticks {
            let (x, y) = (self.x(*value), BOTTOM + 16.0);
            svg += &format!(
                r#"<path class="rule" d="M{x:.1} {TOP}V{BOTTOM}"/><text x="{x:.1}" y="{y}" text-anchor="middle">{label}</text>"#
            );
        }
        let (x, y, middle) = ((LEFT + RIGHT) / 2.0, BOTTOM + 33.0, (TOP + BOTTOM) / 2.0);
        svg += &format!(
            r#"<text x="{x}" y="{y}" text-anchor="middle">{}</text>"#,
            self.x.title
        );
        svg += &format!(
            r#"<text transform="translate(14 {middle}) rotate(-90)" text-anchor="middle">{}</text>"#,
            self.y.title
        );
        svg + "\n" + &self.marks + "</svg></figure>\n"
    }
}

/// Names beside their colours.
pub fn legend<'a>(entries: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let item = |(name, colour)| {
        format!(
            r#"<li><i style="background:{colour}"></i>{}</li>"#,
            Escaped(name)
        )
    };
    format!(
        "<ul class=\"legend\">{}</ul>\n",
        String::from_iter(entries.into_iter().map(item))
    )
}
