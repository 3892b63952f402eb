//! The quality-of-service parameters of CR and CC (RFC 905 13.3.4 j to n).

use super::emit::Writer;
use crate::{Level, Quality};

const RESIDUAL_ERROR_RATE: u8 = 0x86;
const TRANSIT_DELAY: u8 = 0x88;
const THROUGHPUT: u8 = 0x89;
pub(super) const CODES: [u8; 3] = [RESIDUAL_ERROR_RATE, TRANSIT_DELAY, THROUGHPUT];

/// Takes in one parameter. One of the wrong length is ignored, as all may be (NIST 5.1.2.1 e).
pub(super) fn read(quality: &mut Quality, code: u8, value: &[u8]) {
    match (code, value) {
        (RESIDUAL_ERROR_RATE, &[target, acceptable, length]) => {
            let level = Level { target: target.into(), acceptable: acceptable.into() };
            quality.residual_error_rate = Some((level, length));
        }
        (TRANSIT_DELAY, _) if value.len() == 8 => quality.transit_delay = Some(levels(value)),
        (THROUGHPUT, _) if matches!(value.len(), 12 | 24) => {
            let mut halves = value.chunks(12).map(levels);
            (quality.throughput, quality.average_throughput) = (halves.next(), halves.next());
        }
        _ => {}
    }
}

/// Four numbers of equal length.
fn levels(octets: &[u8]) -> [Level; 2] {
    let width = octets.len() / 4;
    let number = |at: usize| {
        octets[at * width..][..width]
            .iter()
            .fold(0, |number, &octet| number << 8 | u32::from(octet))
    };
    [0, 2].map(|at| Level { target: number(at), acceptable: number(at + 1) })
}

pub(super) fn write(quality: &Quality, writer: &mut Writer<'_>) {
    if let Some(highest) = quality.throughput {
        let both = [highest, quality.average_throughput.unwrap_or_default()];
        let count = if quality.average_throughput.is_some() { 4 } else { 2 };
        write_levels(THROUGHPUT, &both.as_flattened()[..count], 3, writer);
    }
    if let Some((Level { target, acceptable }, length)) = quality.residual_error_rate {
        writer.parameter(RESIDUAL_ERROR_RATE, &[target as u8, acceptable as u8, length]);
    }
    if let Some(delay) = quality.transit_delay {
        write_levels(TRANSIT_DELAY, &delay, 2, writer);
    }
}

fn write_levels(code: u8, levels: &[Level], width: usize, writer: &mut Writer<'_>) {
    let mut value = [0; 24];
    let numbers = levels.iter().flat_map(|level| [level.target, level.acceptable]);
    for (field, number) in value.chunks_mut(width).zip(numbers) {
        field.copy_from_slice(&number.to_be_bytes()[size_of::<u32>() - width..]);
    }
    writer.parameter(code, &value[..2 * width * levels.len()]);
}
