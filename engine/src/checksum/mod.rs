//! The ISO checksum (RFC 905 6.17), which is Fletcher's checksum modulo 255. RFC 905 annex B gives
//! the algorithm. Each kind of processor has its own kernel, chosen at run time.
//!
//! A PDU is intact when the sum of its octets, and the sum of each octet times its position, are
//! both multiples of 255. Between tp4x ends the same two sums make the [wide] checksum.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx512;
mod portable;
#[cfg(test)]
mod property_tests;
mod wide;

use std::sync::LazyLock;

/// The most octets that a kernel takes at once, so that its 32-bit lanes cannot overflow.
const BLOCK: usize = 32 << 10;

/// How the two octets of a checksum field are computed from the [`Sums`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Algorithm {
    /// The standard's.
    #[default]
    Fletcher,
    /// Ours, which also detects a change between `00` and `FF`.
    Wide,
}

/// Fletcher's two sums over some octets, not reduced by any modulus.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sums {
    plain: u64,
    /// The sum of each octet times its position, counted from zero. The standard counts from one,
    /// which adds `plain`, so its two sums are zero exactly when these two are.
    weighted: u64,
}

impl Sums {
    /// Sums octet by octet, which suits a few whose number the compiler knows.
    #[inline(always)]
    pub(crate) fn of_short(octets: &[u8]) -> Self {
        portable::short(octets)
    }

    /// The sums over `self` followed, from position `at`, by the octets of `rest`.
    #[inline]
    pub(crate) fn then(self, at: usize, rest: Self) -> Self {
        Self {
            plain: self.plain + rest.plain,
            weighted: self.weighted + rest.weighted + at as u64 * rest.plain,
        }
    }

    #[inline]
    pub(crate) fn are_zero(self) -> bool {
        self.plain.is_multiple_of(255) && self.weighted.is_multiple_of(255)
    }

    /// The two octets that make the sums zero when they replace the zeros at position `at` (X and Y
    /// in RFC 905 annex B). Neither is zero, a value that CLNP reserves.
    #[inline(always)]
    pub(crate) fn check_octets(self, at: usize) -> [u8; 2] {
        // From x + y = -plain and at * x + (at + 1) * y = -weighted.
        let y = 255 - (self.weighted + 254 * at as u64 * self.plain) % 255;
        let x = 255 - (254 * self.weighted + (at as u64 + 1) * self.plain) % 255;
        [x as u8, y as u8]
    }
}

/// A way to compute [`Sums`] that this processor supports.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

impl Kernel {
    /// Every kernel that can run here, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector =
            [avx512::Avx512::detect().map(Self::Avx512), avx2::Avx2::detect().map(Self::Avx2)];
        #[cfg(not(target_arch = "x86_64"))]
        let vector: [Option<Self>; 0] = [];
        vector.into_iter().flatten().chain([Self::Portable])
    }

    #[inline]
    pub(crate) fn best() -> Self {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().next().unwrap_or(Kernel::Portable));
        *BEST
    }

    #[inline(always)]
    pub(crate) fn sum(self, octets: &[u8]) -> Sums {
        portable::two_words(octets).unwrap_or_else(|| self.run::<false>(octets, &mut []))
    }

    /// Copies `source` to the start of `target` and sums it, reading each octet once.
    #[inline]
    pub(crate) fn copy(self, source: &[u8], target: &mut [u8]) -> Sums {
        self.run::<true>(source, target)
    }

    #[inline(always)]
    fn run<const COPY: bool>(self, source: &[u8], target: &mut [u8]) -> Sums {
        if source.len() > BLOCK {
            return self.run_long::<COPY>(source, target);
        }
        match self {
            Self::Portable => portable::run::<COPY>(source, target),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(kernel) => kernel.run::<COPY>(source, target),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(kernel) => kernel.run::<COPY>(source, target),
        }
    }

    #[cold]
    fn run_long<const COPY: bool>(self, source: &[u8], target: &mut [u8]) -> Sums {
        source.chunks(BLOCK).enumerate().fold(Sums::default(), |sums, (index, block)| {
            let at = index * BLOCK;
            let target = target.get_mut(at..).unwrap_or_default();
            sums.then(at, self.run::<COPY>(block, target))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The two sums of RFC 905 6.17.3, as written.
    fn by_definition(octets: &[u8]) -> (u64, u64) {
        let terms = || (1..).zip(octets).map(|(i, &a)| (i, u64::from(a)));
        (terms().map(|(_, a)| a).sum(), terms().map(|(i, a)| i * a).sum())
    }

    fn check_every_kernel(octets: &[u8]) {
        let expected = by_definition(octets);
        for kernel in Kernel::available() {
            let mut target = vec![0xee; octets.len() + 65];
            for sums in [kernel.sum(octets), kernel.copy(octets, &mut target[1..])] {
                let found = (sums.plain, sums.weighted + sums.plain);
                assert_eq!(found, expected, "{kernel:?} over {} octets", octets.len());
            }
            let (copied, beyond) = target[1..].split_at(octets.len());
            assert_eq!((target[0], copied, beyond), (0xee, octets, &[0xee; 64][..]), "{kernel:?}");
        }
    }

    fn random(len: usize) -> Vec<u8> {
        let mut octets = vec![0; len];
        fastrand::Rng::with_seed(905).fill(&mut octets);
        octets
    }

    #[test]
    fn kernels_match_the_definition_at_every_length_and_alignment() {
        eprintln!("kernels on this processor: {:?}", Kernel::available().collect::<Vec<_>>());
        let octets = random(2_200);
        (0..=2_100).for_each(|len| check_every_kernel(&octets[len % 64..][..len]));
        for start in 0..64 {
            (0..=300).for_each(|len| check_every_kernel(&octets[start..][..len]));
        }
    }

    #[test]
    fn no_lane_overflows_on_long_or_lopsided_input() {
        for len in [8_960, BLOCK - 1, BLOCK, BLOCK + 1, 200_003] {
            check_every_kernel(&random(len));
            check_every_kernel(&vec![255; len]);
            for half in [64, 128] {
                for high in [0, 1] {
                    let octets: Vec<u8> =
                        (0..len).map(|at| if at / half % 2 == high { 255 } else { 0 }).collect();
                    check_every_kernel(&octets);
                }
            }
        }
    }

    #[test]
    fn check_octets_make_both_sums_zero_wherever_they_stand() {
        for at in 0..300 {
            let mut octets = random(302 + at);
            octets[at..at + 2].fill(0);
            let check = Kernel::best().sum(&octets).check_octets(at);
            octets[at..at + 2].copy_from_slice(&check);
            let (plain, weighted) = by_definition(&octets);
            assert_eq!((plain % 255, weighted % 255), (0, 0));
            assert!(!check.contains(&0));
        }
    }

    #[test]
    fn a_changed_octet_goes_unseen_only_between_0x00_and_0xff() {
        for before in 0..=255 {
            let mut octets = [7, before, 0, 0, 9];
            let check = Sums::of_short(&octets).check_octets(2);
            octets[2..4].copy_from_slice(&check);
            for after in 0..=255 {
                octets[1] = after;
                assert_eq!(Kernel::best().sum(&octets).are_zero(), after % 255 == before % 255);
            }
        }
    }
}
