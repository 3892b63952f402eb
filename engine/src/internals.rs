//! Private parts, opened to the benchmarks by the feature `internals`. None of this is stable.

use crate::checksum::{Algorithm, Kernel};
use crate::iso::wire::{Ak, Body, Dt, Format, Number, RawTpdu, Reference, Tpdu, WindowUpdate};
use crate::service::Content;
pub use crate::timer::wheel::Wheel;

/// One of the checksum's kernels.
#[derive(Clone, Copy, Debug)]
pub struct Checksum(Kernel);

impl Checksum {
    /// Every kernel that can run here, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Kernel::available().map(Self)
    }

    /// The instruction set.
    pub fn name(self) -> &'static str {
        match self.0 {
            Kernel::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(_) => "avx512",
        }
    }

    /// The check octets for `octets`, which need both sums in full.
    #[inline]
    pub fn sum(self, octets: &[u8]) -> [u8; 2] {
        self.0.sum(octets).check_octets(0)
    }

    /// The same, while copying `source` to `target`.
    #[inline]
    pub fn copy(self, source: &[u8], target: &mut [u8]) -> [u8; 2] {
        self.0.copy(source, target).check_octets(0)
    }
}

/// Writes a DT in extended format, and returns its length.
#[inline]
pub fn emit_dt(number: u32, data: &[u8], checksum: bool, out: &mut [u8]) -> usize {
    let dt = Dt {
        number: Number(number),
        content: Content::End,
        request_acknowledgement: false,
        is_retransmission: false,
        data,
    };
    emit(Body::Dt(dt), checksum, out)
}

/// Writes an AK in extended format, and returns its length.
#[inline]
pub fn emit_ak(number: u32, checksum: bool, out: &mut [u8]) -> usize {
    let window = WindowUpdate { lower: Number(number), subsequence: 0, credit: 512 };
    emit(Body::Ak(Ak::new(window)), checksum, out)
}

#[inline(always)]
fn emit(body: Body<'_>, checksum: bool, out: &mut [u8]) -> usize {
    Tpdu { destination: Reference(1), checksum, body }.emit_with(
        Algorithm::Wide,
        Format::Extended,
        out,
    )
}

/// Parses and verifies a DT or an AK in extended format, and returns its number.
#[inline]
pub fn parse(mut octets: &[u8]) -> Option<u32> {
    let raw = RawTpdu::take(&mut octets).ok()?;
    let tpdu = Tpdu::parse(&raw, Format::Extended).ok()?;
    match tpdu.body {
        _ if tpdu.checksum && !raw.is_intact_by(Algorithm::Wide) => None,
        Body::Dt(dt) => Some(dt.number.0),
        Body::Ak(ak) => Some(ak.window.lower.0),
        _ => None,
    }
}
