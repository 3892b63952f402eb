//! Tests whether two processes run on one kernel, and so have the same cores, without sending the
//! kernel's boot ID or any constant that is derived from it.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use siphasher::sip::SipHasher24;

/// The same in all processes and containers on one running kernel, and different on every other.
static BOOT_ID: LazyLock<Option<u128>> = LazyLock::new(|| {
    let text = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    u128::from_str_radix(&text.trim().replace('-', ""), 16).ok()
});

/// A random nonce, and its hash with the boot ID as the key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct KernelProof {
    pub(crate) nonce: u64,
    pub(crate) digest: u64,
}

impl KernelProof {
    pub(crate) fn new() -> Self {
        let nonce = RandomState::new().hash_one(());
        Self { nonce, digest: compute_digest(nonce).unwrap_or_default() }
    }

    pub(crate) fn is_from_this_kernel(self) -> bool {
        compute_digest(self.nonce) == Some(self.digest)
    }
}

fn compute_digest(nonce: u64) -> Option<u64> {
    BOOT_ID.map(|id| SipHasher24::new_with_key(&id.to_le_bytes()).hash(&nonce.to_le_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_is_never_repeated_and_only_its_own_digest_matches() {
        let [first, second] = [KernelProof::new(), KernelProof::new()];
        assert!(first.is_from_this_kernel() && second.is_from_this_kernel());
        assert!(!KernelProof { digest: second.digest, ..first }.is_from_this_kernel());
    }
}
