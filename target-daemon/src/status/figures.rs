//! Numbers in at most five characters and a unit, for narrow columns.

/// Divides `value` by `step` until three digits hold it.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let decimals = usize::from(unit > 0 && value < 99.95);
    format!("{value:.decimals$}{}", units[unit])
}

pub fn size(bytes: f64) -> String {
    scaled(bytes, 1024.0, &["", "K", "M", "G", "T", "P", "E"])
}

pub fn number(count: f64) -> String {
    scaled(count, 1000.0, &["", "k", "M", "G"])
}

pub fn latency(ns: f64) -> String {
    scaled(ns / 1000.0, 1000.0, &["us", "ms", "s"])
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// The two largest units, such as `3h 5m`.
pub fn age(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_stay_short() {
        assert_eq!(
            [0.0, 4096.0, 1023.9 * 1024.0, 640e6].map(size),
            ["0", "4.0K", "1.0M", "610M"]
        );
        assert_eq!(
            [999.0, 999.6, 123_456.0].map(number),
            ["999", "1.0k", "123k"]
        );
        assert_eq!(
            [12_400.0, 5.2e6, 3e9].map(latency),
            ["12us", "5.2ms", "3.0s"]
        );
        assert_eq!([59, 3725, 90_000].map(age), ["59s", "1h 2m", "1d 1h"]);
    }
}
