//! The checks of the host, whatever the interface.

use std::fs;

use rustix::thread::CapabilitySet;

use super::{Finding, Verdict};
use crate::quoted::Quoted;
use crate::sys::{KernelVersion, privileges};

pub(super) fn kernel(release: &str) -> Finding {
    let lacks = [
        (KernelVersion(5, 9), "AF_XDP"),
        (KernelVersion(5, 18), "AF_XDP above MTU 3000"),
        (KernelVersion(6, 6), "AF_XDP above MTU 3822"),
    ];
    match lacks.into_iter().find(|&(needed, _)| KernelVersion::parse(release) < needed) {
        Some((KernelVersion(major, minor), what)) => {
            let found = format!("Linux {release}: {what} needs {major}.{minor}");
            Finding::new("kernel", Verdict::Warning, found)
        }
        None => Finding::new("kernel", Verdict::Ok, format!("Linux {release}")),
    }
}

pub(super) fn capabilities() -> Finding {
    let finding = |verdict, found: String| Finding::new("capabilities", verdict, found);
    let program = std::env::current_exe().unwrap_or_else(|_| "tp4x".into());
    let grant = format!(
        "setcap cap_net_raw,cap_net_admin,cap_bpf,cap_perfmon,cap_ipc_lock+ep {}",
        Quoted(&program.to_string_lossy())
    );
    if !privileges::has(CapabilitySet::NET_RAW) {
        return finding(Verdict::Failure, "CAP_NET_RAW is missing".into()).with_remedy(grant);
    }
    match privileges::missing_for_xdp() {
        None => finding(Verdict::Ok, "enough for AF_XDP and AF_PACKET".into()),
        Some(_) if privileges::in_user_namespace() => {
            finding(Verdict::Warning, "a user namespace allows only AF_PACKET".into())
        }
        Some(name) => finding(Verdict::Warning, format!("only AF_PACKET: {name} is missing"))
            .with_remedy(grant),
    }
}

const ONLY_FOR_XDP: &str = "not needed without AF_XDP";

/// Whether no grant of a capability would let this process use AF_XDP.
fn rules_out_xdp() -> bool {
    privileges::missing_for_xdp().is_some() && privileges::in_user_namespace()
}

pub(super) fn memory_lock() -> Finding {
    let finding = |verdict, found: String| Finding::new("memory lock", verdict, found);
    if rules_out_xdp() {
        return finding(Verdict::Ok, ONLY_FOR_XDP.into());
    }
    match privileges::memory_lock_limit() {
        None => finding(Verdict::Ok, "unlimited".into()),
        Some(limit) if limit >= 256 << 20 => finding(Verdict::Ok, format!("{} MiB", limit >> 20)),
        Some(limit) => {
            let found = format!("{} KiB: AF_XDP may have to shrink its rings", limit >> 10);
            finding(Verdict::Warning, found)
                .with_remedy("sudo prlimit --memlock=unlimited --pid $$")
        }
    }
}

pub(super) fn huge_pages() -> Finding {
    if rules_out_xdp() {
        return Finding::new("huge pages", Verdict::Ok, ONLY_FOR_XDP);
    }
    let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let free = memory.lines().find_map(|line| line.strip_prefix("HugePages_Free:"));
    match free.and_then(|count| count.trim().parse::<u64>().ok()) {
        Some(0) => {
            Finding::new("huge pages", Verdict::Warning, "none free: buffers use small pages")
                .with_remedy("sysctl -w vm.nr_hugepages=64")
        }
        Some(count) => Finding::new("huge pages", Verdict::Ok, format!("{count} free")),
        None => Finding::new("huge pages", Verdict::Ok, "this kernel has none"),
    }
}

pub(super) fn processor() -> Finding {
    #[cfg(target_arch = "x86_64")]
    let features = [
        ("AVX2", is_x86_feature_detected!("avx2")),
        ("AVX-512 BW", is_x86_feature_detected!("avx512bw")),
        ("AVX-512 VNNI", is_x86_feature_detected!("avx512vnni")),
    ];
    #[cfg(not(target_arch = "x86_64"))]
    let features: [(&str, bool); 0] = [];
    let present: Vec<_> = features.iter().filter(|(_, has)| *has).map(|(name, _)| *name).collect();
    if present.is_empty() {
        Finding::new("CPU features", Verdict::Warning, "no AVX2: checksums use portable code")
    } else {
        Finding::new("CPU features", Verdict::Ok, present.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_kernel_is_told_what_it_lacks_first() {
        assert!(kernel("4.19.0-27-amd64").found.ends_with("AF_XDP needs 5.9"));
        assert!(kernel("5.15.0").found.ends_with("above MTU 3000 needs 5.18"));
        assert!(kernel("6.1.0-37-amd64").found.ends_with("above MTU 3822 needs 6.6"));
        assert_eq!(kernel("6.12.3").verdict, Verdict::Ok);
    }
}
