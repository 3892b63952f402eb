//! The axes of a chart: their ranges, and where their ticks go.

use crate::figure::{scaled, time};

/// Values beyond this, or on a logarithmic axis below its inverse, are not drawn.
const LARGEST: f64 = 1e15;

/// An axis of a [`Chart`](super::Chart). Its range follows the data.
#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub(super) label: String,
    scale: Scale,
    /// Writes a tick's value.
    text: fn(f64) -> String,
}

#[derive(Clone, Copy, Debug)]
enum Scale {
    Linear,
    Logarithmic,
    Percentile,
}

/// An axis fitted to data: ticks in the units of [`Axis::place`], rising, from end to end.
#[derive(Debug)]
pub(super) struct Ticks(pub(super) Vec<(f64, String)>);

impl Axis {
    /// Even steps from zero.
    pub(super) fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), scale: Scale::Linear, text: scaled }
    }

    /// Even steps for equal factors. Points at zero are left out.
    pub(super) fn logarithmic(label: impl Into<String>) -> Self {
        Self { label: label.into(), scale: Scale::Logarithmic, text: scaled }
    }

    /// For percentiles from 0 to just under 100, with a step for each nine: 90%, 99%, 99.9%.
    pub(super) fn percentile() -> Self {
        Self { label: "percentile".into(), scale: Scale::Percentile, text: scaled }
    }

    /// For round trips in microseconds.
    pub(super) fn round_trip() -> Self {
        Self { text: time, ..Self::logarithmic("round trip") }
    }

    /// A value in units that are evenly spaced on the page, if this axis can show it.
    pub(super) fn place(&self, value: f64) -> Option<f64> {
        match self.scale {
            Scale::Linear => (0.0..=LARGEST).contains(&value).then_some(value),
            Scale::Logarithmic => (1.0 / LARGEST..=LARGEST).contains(&value).then(|| value.log10()),
            Scale::Percentile => {
                (0.0..100.0).contains(&value).then(|| 2.0 - (100.0 - value).log10())
            }
        }
    }

    /// At least two ticks that span the `places`, of which there must be some.
    pub(super) fn fit(&self, places: impl Iterator<Item = f64> + Clone) -> Ticks {
        let low = places.clone().fold(f64::MAX, f64::min);
        let high = places.fold(f64::MIN, f64::max);
        let label = |value| without_zeros(&(self.text)(value));
        Ticks(match self.scale {
            Scale::Linear => even_ticks(if high > 1.0 / LARGEST { high } else { 1.0 }, label),
            Scale::Logarithmic => factor_ticks(low, high, label),
            Scale::Percentile => (0..=((high - 1e-6).ceil() as usize).max(1)).map(nines).collect(),
        })
    }
}

impl Ticks {
    /// How far along the axis a place is, from 0 to 1.
    pub(super) fn fraction(&self, place: f64) -> f64 {
        let low = self.0[0].0;
        let high = self.0[self.0.len() - 1].0;
        (place - low) / (high - low)
    }
}

fn even_ticks(high: f64, label: impl Fn(f64) -> String) -> Vec<(f64, String)> {
    let power = 10f64.powf((high / 6.0).log10().floor());
    let step =
        power * [1.0, 2.0, 5.0].into_iter().find(|n| n * power * 6.0 >= high).unwrap_or(10.0);
    // A last value that is only just past a tick, as the end of a run is, does not need a further
    // tick.
    let steps = ((high / step - 0.02).ceil() as u32).max(1);
    (0..=steps).map(|n| f64::from(n) * step).map(|value| (value, label(value))).collect()
}

fn factor_ticks(low: f64, high: f64, label: impl Fn(f64) -> String) -> Vec<(f64, String)> {
    let within: &[f64] = if high - low < 2.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
    let powers = low.floor() as i32 - 1..=high.ceil() as i32 + 1;
    let values: Vec<_> =
        powers.flat_map(|power| within.iter().map(move |n| n * 10f64.powi(power))).collect();
    let first = values.iter().rposition(|value| value.log10() <= low + 1e-9).unwrap_or(0);
    let last = values
        .iter()
        .position(|value| value.log10() >= high - 1e-9)
        .unwrap_or(first)
        .max(first + 1);
    values[first..=last].iter().map(|&value| (value.log10(), label(value))).collect()
}

fn nines(count: usize) -> (f64, String) {
    let percent = 100.0 - 10f64.powi(2 - count as i32);
    (count as f64, format!("{percent:.*}%", count.saturating_sub(2)))
}

/// A round number without the zeros after its point.
fn without_zeros(text: &str) -> String {
    let (number, suffix) =
        text.split_at(text.trim_end_matches(|c: char| !c.is_ascii_digit()).len());
    let number = if number.contains('.') { number.trim_end_matches('0') } else { number };
    format!("{}{suffix}", number.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis, values: &[f64]) -> String {
        let ticks = axis.fit(values.iter().filter_map(|&value| axis.place(value)));
        ticks.0.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_span_the_data() {
        assert_eq!(labels(&Axis::linear(""), &[3e5, 2.2e6]), "0 500k 1M 1.5M 2M 2.5M");
        assert_eq!(labels(&Axis::linear(""), &[0.0, f64::MAX, -1.0]), "0 0.2 0.4 0.6 0.8 1");
        assert_eq!(labels(&Axis::logarithmic(""), &[3.0, 70.0]), "2 5 10 20 50 100");
        assert_eq!(labels(&Axis::logarithmic(""), &[0.0, 10.0]), "10 20");
        assert_eq!(labels(&Axis::round_trip(), &[150.0, 9e5]), "100 µs 1 ms 10 ms 100 ms 1 s");
        assert_eq!(labels(&Axis::percentile(), &[50.0, 99.9, 100.0]), "0% 90% 99% 99.9%");
    }
}
