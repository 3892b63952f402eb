//! Sizes, rates, counts, durations and lists of cores, as people write them.

use tp4x_bench::Bitrate;
pub(crate) use tp4x_engine::config::parse_duration as duration;

/// The highest core that an affinity mask can name.
const MAX_CORE: usize = 1_023;
/// Above this, a double no longer holds every whole number.
const MAX_WHOLE: f64 = (1u64 << 53) as f64;

/// The spellings of bits per second. One that ends with another comes first.
const BITS: [&str; 8] = ["bits/sec", "bits/s", "bit/s", "bits", "bit", "bps", "b/s", "b"];

/// Octets. As in iperf3, every suffix is binary: `64k`, `64KB` and `64KiB` are all 65,536.
pub(crate) fn size(text: &str) -> Result<usize, String> {
    let expected = "expected a size in octets, such as 1400, 64k or 1.5M (k is 1024)";
    let (number, suffix) = split(text).ok_or(expected)?;
    let scale = scale(suffix.strip_suffix('b').unwrap_or(&suffix), 1024.0).ok_or(expected)?;
    whole(if scale > 1.0 { (number * scale).round() } else { number }).ok_or(expected.into())
}

/// A number of things. `k`, `M` and `G` are decimal; `Ki`, `Mi` and `Gi` are binary.
pub(crate) fn count<T: TryFrom<usize>>(text: &str) -> Result<T, String> {
    let expected = "expected a whole number, such as 100 or 60k (k is 1000)";
    let (number, suffix) = split(text).ok_or(expected)?;
    let value = number * scale(&suffix, 1000.0).ok_or(expected)?;
    let value = whole((value * 1e6).round() / 1e6).ok_or(expected)?;
    T::try_from(value).map_err(|_| "the number is too large".into())
}

/// Events per second, with the suffixes of [`count`] and an optional `/s`.
pub(crate) fn rate(text: &str) -> Result<f64, String> {
    let expected = "expected a rate per second above zero, such as 500, 20k or 1.5M (k is 1000)";
    let (number, suffix) = split(text).ok_or(expected)?;
    if BITS.iter().any(|unit| suffix.ends_with(unit)) {
        return Err(
            "this rate counts messages or frames: --bitrate (-b) and --min-bitrate take bits"
                .into(),
        );
    }
    let suffix =
        ["pps", "fps"].iter().find_map(|unit| suffix.strip_suffix(unit)).unwrap_or(&suffix);
    let scale = scale(suffix.strip_suffix("/s").unwrap_or(suffix), 1000.0).ok_or(expected)?;
    Some(number * scale).filter(|rate| rate.is_normal()).ok_or(expected.into())
}

/// Bits per second with the suffixes of [`count`], or a percentage of the line. As in iperf3, zero
/// sets no rate.
pub(crate) fn bitrate(text: &str) -> Result<Option<Bitrate>, String> {
    let expected =
        "expected bits per second or a share of the line, such as 500M, 1Gbps or 80% (k is 1000)";
    if ["B/s", "Bps", "B"].iter().any(|octets| text.trim().ends_with(octets)) {
        return Err("a capital B stands for octets: give the rate in bits, such as 800M".into());
    }
    let (number, suffix) = split(text).ok_or(expected)?;
    let prefix = BITS.iter().find_map(|unit| suffix.strip_suffix(unit)).unwrap_or(&suffix);
    let bitrate = match prefix {
        "%" if number > 100.0 => return Err("a share of the line is at most 100%".into()),
        "%" => Bitrate::PercentOfLine(number),
        _ => Bitrate::PerSecond(
            scale(prefix, 1000.0)
                .map(|it| number * it)
                .filter(|it| it.is_finite())
                .ok_or(expected)?,
        ),
    };
    Ok((number > 0.0).then_some(bitrate))
}

/// A percentage, with or without its sign.
pub(crate) fn percent(text: &str) -> Result<f64, &'static str> {
    // Batch files and printf double the sign.
    let number = text.trim().trim_end_matches('%').trim_end().parse().ok();
    number
        .filter(|percent: &f64| percent.is_finite() && *percent >= 0.0)
        .ok_or("expected a percentage, such as 5 or 2.5%")
}

/// One core for each worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cores(pub(crate) Vec<usize>);

/// A list in the form that `taskset -c` takes: `0,2,4-7`. Cores may repeat.
pub(crate) fn cores(text: &str) -> Result<Cores, String> {
    let expected = "expected core numbers below 1024 and rising ranges, such as 2 or 0,2,4-7";
    let core = |text: &str| text.trim().parse().ok().filter(|&core: &usize| core <= MAX_CORE);
    let mut cores = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = core(first).zip(core(last)).filter(|(a, b)| a <= b).ok_or(expected)?;
        cores.extend(first..=last);
        if cores.len() > tp4x_engine::MAX_WORKERS {
            return Err(format!("an engine has at most {} workers", tp4x_engine::MAX_WORKERS));
        }
    }
    Ok(Cores(cores))
}

/// The longest leading number that is not negative, and the rest in lower case.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim().replace('_', "");
    let end = text.find(|c: char| !c.is_ascii_digit() && !".eE+-".contains(c));
    let (number, suffix) = text.split_at(end.unwrap_or(text.len()));
    let number = number.parse().ok().filter(|n: &f64| n.is_finite() && n.is_sign_positive())?;
    Some((number, suffix.trim().to_lowercase()))
}

fn scale(suffix: &str, thousand: f64) -> Option<f64> {
    let (prefix, base) = match suffix.strip_suffix('i') {
        Some(prefix) if !prefix.is_empty() => (prefix, 1024.0),
        _ => (suffix, thousand),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == prefix)?;
    Some(f64::powi(base, power as i32))
}

fn whole(value: f64) -> Option<usize> {
    (value.fract() == 0.0 && value <= MAX_WHOLE).then_some(value as usize)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_percentage_has_any_number_of_signs() {
        assert_eq!(["2.5", "2.5%", " 2.5 %", "2.5%%"].map(percent), [Ok(2.5); 4]);
        assert!(["", "%", "-1", "inf", "2k"].map(percent).iter().all(Result::is_err));
    }

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in ["65536", "64k", "64K", "64KB", "64KiB", "64 kib", "0.0625M", "65_536B"] {
            assert_eq!(size(text), Ok(65_536), "{text}");
        }
        assert_eq!(size("0"), Ok(0));
        assert_eq!(size("1.5G"), Ok(3 << 29));
    }

    #[test]
    fn rates_and_counts_are_decimal_unless_they_say_otherwise() {
        assert_eq!(rate("1.5M"), Ok(1.5e6));
        assert_eq!(rate("20k/s"), Ok(2e4));
        assert_eq!(rate("1e6"), Ok(1e6));
        assert_eq!(count("1.1k"), Ok(1_100u32));
        assert_eq!(count("1Ki"), Ok(1_024u32));
        assert!(count::<u16>("66k").is_err());
    }

    #[test]
    fn bit_rates_take_the_usual_spellings() {
        for text in ["1G", "1g", "1Gbps", "1 Gbit/s", "1000Mb/s", "1e9", "1gbit"] {
            assert_eq!(bitrate(text), Ok(Some(Bitrate::PerSecond(1e9))), "{text}");
        }
        assert_eq!(bitrate("12.5 %"), Ok(Some(Bitrate::PercentOfLine(12.5))));
        assert_eq!(bitrate("0"), Ok(None));
        assert!(
            ["1GB/s", "101%", "-1", "fast", "1e308T"].iter().all(|text| bitrate(text).is_err())
        );
        assert!(rate("1Gbps").unwrap_err().contains("--bitrate"));
        assert_eq!(rate("1.5Mpps"), Ok(1.5e6));
    }

    #[test]
    fn durations_are_seconds_unless_they_say_otherwise() {
        assert_eq!(duration("2.5"), Ok(Duration::from_millis(2_500)));
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        assert_eq!(duration("10µs"), Ok(Duration::from_micros(10)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "k", "-1", "nan", "inf", "1e999", "1x", "1i", "1..2", "é", "1e300T"] {
            assert!(size(text).is_err(), "{text}");
            assert!(rate(text).is_err(), "{text}");
            assert!(count::<usize>(text).is_err(), "{text}");
            assert!(duration(text).is_err(), "{text}");
        }
        assert!(size("1.5").is_err() && rate("0").is_err() && duration("1e30").is_err());
    }

    #[test]
    fn cores_take_ranges_and_repeats() {
        assert_eq!(cores("0, 0,2-4"), Ok(Cores(vec![0, 0, 2, 3, 4])));
        for text in ["", "1,", "3-1", "0-64", "0-99999999999", "a"] {
            assert!(cores(text).is_err(), "{text}");
        }
    }
}
