//! Numbers as people like to read them.

/// A number to about three significant digits, without an exponent.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        size if size == 0.0 || size >= 99.95 => 0,
        size => (2.0 - size.log10().floor()).min(9.0) as usize,
    };
    format!("{value:.decimals$}")
}

/// A number to about three significant digits, with `k`, `M` or `G` for powers of a thousand.
pub(crate) fn scaled(value: f64) -> String {
    match [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(unit, _)| value >= unit * 0.9995)
    {
        Some((unit, suffix)) => format!("{}{suffix}", rounded((value / unit).max(1.0))),
        None => rounded(value),
    }
}

/// Bits per second, in the unit that suits them.
pub(crate) fn bit_rate(bits_per_second: f64) -> String {
    let text = scaled(bits_per_second);
    let (number, prefix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    format!("{number} {prefix}bit/s")
}

/// Microseconds, in the unit that suits them.
pub(crate) fn time(micros: f64) -> String {
    match [(1e6, "s"), (1e3, "ms")].into_iter().find(|(unit, _)| micros >= unit * 0.9995) {
        Some((unit, name)) => format!("{} {name}", rounded((micros / unit).max(1.0))),
        None => format!("{} µs", rounded(micros)),
    }
}

/// A quotient that JSON can hold: zero where there is nothing to divide by.
pub(crate) fn ratio(amount: f64, per: f64) -> f64 {
    if per > 0.0 { amount / per } else { 0.0 }
}

pub(crate) fn gigabits(octets: u64, seconds: f64) -> f64 {
    ratio(octets as f64 * 8e-9, seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_digits_are_shown() {
        assert_eq!(
            [0.0, 0.00512, 3.456, 45.67, 12_345.6].map(rounded),
            ["0", "0.00512", "3.46", "45.7", "12346"]
        );
        assert_eq!([12.0, 999.9, 13_104.0, 2.5e7].map(scaled), ["12.0", "1.00k", "13.1k", "25.0M"]);
        assert_eq!([0.0, 1.88e6, 1e10].map(bit_rate), ["0 bit/s", "1.88 Mbit/s", "10.0 Gbit/s"]);
        assert_eq!([0.85, 11_985.0, 999_999.0].map(time), ["0.850 µs", "12.0 ms", "1.00 s"]);
    }
}
