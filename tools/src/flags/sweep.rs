//! The values of `--length`, `--frame-size`, `--rate` and `--bitrate`: one, a list, a range, or for lengths a mix.

use tp4x_bench::{Bitrate, Sizes};

use super::units;

/// The most runs in a sweep.
pub(crate) const MAX_RUNS: usize = 256;
/// The customary mix of small, middling and full packets.
const IMIX: &str = "64:7+576:4+1500:1";

/// A value for each run.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Steps<T>(pub(crate) Vec<T>);

pub(crate) fn lengths(text: &str) -> Result<Steps<Sizes>, String> {
    steps(text, |item| match item.split_once("..") {
        Some(ends) => Ok(octet_range(ends)?.map(Sizes::fixed).collect()),
        None if item.trim().eq_ignore_ascii_case("imix") => Ok(vec![mix(IMIX)?]),
        None => Ok(vec![mix(item)?]),
    })
}

pub(crate) fn rates(text: &str) -> Result<Steps<f64>, String> {
    steps(text, |item| match item.split_once("..") {
        Some((first, last)) => doubling(units::rate(first)?, units::rate(last)?),
        None => Ok(vec![units::rate(item)?]),
    })
}

pub(crate) fn frame_sizes(text: &str) -> Result<Steps<usize>, String> {
    steps(text, |item| match item.split_once("..") {
        Some(ends) => Ok(octet_range(ends)?.map(|size| size as usize).collect()),
        None => Ok(vec![units::size(item)?]),
    })
}

/// `None` is a closed loop.
pub(crate) fn bitrates(text: &str) -> Result<Steps<Option<Bitrate>>, String> {
    use Bitrate::{PerSecond, PercentOfLine};
    steps(text, |item| {
        let Some((first, last)) = item.split_once("..") else {
            return Ok(vec![units::bitrate(item)?]);
        };
        let (first, last, kind): (_, _, fn(f64) -> Bitrate) =
            match (units::bitrate(first)?, units::bitrate(last)?) {
                (Some(PerSecond(first)), Some(PerSecond(last))) => (first, last, PerSecond),
                (Some(PercentOfLine(first)), Some(PercentOfLine(last))) => {
                    (first, last, PercentOfLine)
                }
                _ => {
                    return Err(
                        "a range has two rates above zero or two shares, as in 10%..100%".into()
                    );
                }
            };
        Ok(doubling(first, last)?.into_iter().map(|value| Some(kind(value))).collect())
    })
}

fn steps<T>(text: &str, item: impl Fn(&str) -> Result<Vec<T>, String>) -> Result<Steps<T>, String> {
    let mut steps = Vec::new();
    for text in text.split(',') {
        if text.len() == 3 && text.starts_with('0') && text.bytes().all(|c| c.is_ascii_digit()) {
            return Err("commas separate the values of a sweep: write 1,000 as 1000 or 1k".into());
        }
        steps.extend(item(text)?);
        if steps.len() > MAX_RUNS {
            return Err(format!("a sweep has at most {MAX_RUNS} runs"));
        }
    }
    Ok(Steps(steps))
}

/// `first`, twice that and so on, and then `last`.
fn doubling(first: f64, last: f64) -> Result<Vec<f64>, String> {
    if first <= 0.0 || first > last {
        return Err("a range doubles from above zero up to its end, as in 64..8k".into());
    }
    let doubles = std::iter::successors(Some(first), |value| Some(value * 2.0));
    Ok(doubles.take_while(|&value| value < last).chain([last]).collect())
}

fn octet_range((first, last): (&str, &str)) -> Result<impl Iterator<Item = u32>, String> {
    let range = doubling(length(first)?.into(), length(last)?.into())?;
    Ok(range.into_iter().map(|octets| octets as u32))
}

fn length(text: &str) -> Result<u32, String> {
    u32::try_from(units::size(text)?).map_err(|_| "a message must be shorter than 4G".into())
}

fn mix(text: &str) -> Result<Sizes, String> {
    let entry = |text: &str| {
        let (octets, weight) = text.split_once(':').unwrap_or((text, "1"));
        Ok((length(octets)?, units::count(weight)?))
    };
    let entries = text.split('+').map(entry).collect::<Result<Vec<_>, String>>()?;
    Sizes::mix(&entries).ok_or("a mix has at most 8 lengths, with weights from 1 to 65535".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_ranges_and_mixes_expand() {
        let expanded: Vec<_> =
            lengths("0, 64..300,IMIX,1+1k:3").unwrap().0.iter().map(Sizes::to_string).collect();
        assert_eq!(expanded, ["0", "64", "128", "256", "300", IMIX, "1:1+1024:3"]);
        assert_eq!(rates("10k..40k,1M"), Ok(Steps(vec![1e4, 2e4, 4e4, 1e6])));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "1,", "1,000", "0..8", "8..4", "4G", "1:0", "1+1+1+1+1+1+1+1+1"] {
            assert!(lengths(text).is_err(), "{text}");
        }
        assert!(rates("1e-300..1e300").is_err());
    }
}
