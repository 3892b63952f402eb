//! What AF_XDP can do on an interface, and what attaching to it would cost.

use std::fs;
use std::path::Path;

use super::{Finding, Verdict};
use crate::af_xdp::{AttachedProgram, Facts, XdpSupport};
use crate::interface::{AttachEffect, Interface, NativeMode};
use crate::quoted::Quoted;
use crate::report::XdpMode;
use crate::sys::{KernelVersion, privileges};

/// The first kernel in which an AF_XDP frame may span several chunks.
const MULTI_BUFFER: KernelVersion = KernelVersion(6, 6);
const JUMBO_MTU: usize = 9000;
const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

/// Adds the findings, and returns what AF_XDP would lose at MTU 9000.
pub(super) fn examine(
    interface: &Interface,
    uses_vlan: bool,
    findings: &mut Vec<Finding>,
) -> Option<&'static str> {
    let support = match XdpSupport::of(interface) {
        Ok(support) => support,
        Err(error) => {
            findings.push(Finding::new("XDP modes", Verdict::Warning, format!("unknown: {error}")));
            return None;
        }
    };
    let facts = Facts::of(interface, &support, uses_vlan);
    findings.extend([modes(&facts), program(&facts.name, support.attached)]);
    let obstacle = privileges::missing_for_xdp().map(|name| format!("{name} is missing"));
    let obstacle = obstacle.or(support.attached.map(|_| "an XDP program is attached".into()));
    let lacks_btf = facts.guard.is_some() && !Path::new(KERNEL_BTF).exists();
    let obstacle =
        obstacle.or(lacks_btf.then(|| format!("checking VLAN offload needs {KERNEL_BTF}")));
    findings.extend([default_backend(&facts, obstacle), link_reset(&facts)]);
    cost_of_jumbo_frames(&facts)
}

fn modes(facts: &Facts) -> Finding {
    let finding = |verdict, found: &str| Finding::new("XDP modes", verdict, found);
    if let Some(what) = facts.driver.stacked {
        return finding(Verdict::Warning, &format!("none, since it is {what}"));
    }
    match facts.features {
        None => finding(
            Verdict::Ok,
            "generic, and perhaps native: before Linux 6.3 the kernel cannot tell",
        ),
        Some(features) if !features.native => {
            finding(Verdict::Warning, "generic: the driver announces no native mode")
        }
        Some(features) => {
            let frames = match (features.zero_copy_segments, features.multi_buffer) {
                (0, true) => "copying, with jumbo frames",
                (0, false) => "copying, without jumbo frames",
                (1, true) => "with zero-copy, or copying with jumbo frames",
                (1, false) => "with zero-copy, without jumbo frames",
                _ => "with zero-copy, also for jumbo frames",
            };
            finding(Verdict::Ok, &format!("generic, and native {frames}"))
        }
    }
}

/// What `Io::Auto` would take. `obstacle` rules out AF_XDP whatever the interface can do.
fn default_backend(facts: &Facts, obstacle: Option<String>) -> Finding {
    let finding = |verdict, found: String| Finding::new("default link", verdict, found);
    let lacks_multi_buffer = facts.needs_multi_buffer() && facts.kernel < MULTI_BUFFER;
    let obstacle = obstacle.or(lacks_multi_buffer.then(|| "this MTU needs Linux 6.6".into()));
    let choice =
        obstacle.map_or_else(|| facts.choose(XdpMode::Auto).map_err(|it| it.to_string()), Err);
    let choice = match choice {
        Ok(choice) => choice,
        Err(reason) => return finding(Verdict::Warning, format!("AF_PACKET, because {reason}")),
    };
    let copying = if choice.method.is_zero_copy() { "zero-copy" } else { "copy" };
    let mut found = format!("AF_XDP ({}, {copying})", choice.method.mode);
    if choice.may_fall_back {
        found += ", or generic mode if the driver refuses";
    }
    found.extend(choice.note.map(|note| format!("; {note}")));
    if choice.method.mode == XdpMode::Generic {
        found += "; this mode turns off GRO for the host's own traffic";
    } else if facts.driver.native == NativeMode::Slower {
        found += "; on veth this mode turns off TSO at the other end, which slows TCP to this one";
    }
    finding(Verdict::Ok, found)
}

fn link_reset(facts: &Facts) -> Finding {
    let finding = |verdict, found: &str| Finding::new("link reset", verdict, found);
    let is_native = |wanted| facts.choose(wanted).is_ok_and(|it| it.method.mode == XdpMode::Native);
    let resets = match facts.driver.attach {
        _ if !is_native(XdpMode::Native) => {
            return finding(Verdict::Ok, "none without native mode");
        }
        AttachEffect::KeepsLink => {
            return finding(Verdict::Ok, "none: this driver keeps the link up");
        }
        AttachEffect::ResetsLink => "resets",
        AttachEffect::Unknown => "may reset",
    };
    let what = format!("native mode {resets} the link when an engine starts and when it ends");
    if is_native(XdpMode::Auto) {
        let advice = "sessions over it pause for seconds, which generic mode and AF_PACKET avoid";
        finding(Verdict::Warning, &format!("{what}: {advice}"))
    } else {
        finding(Verdict::Ok, &format!("{what}, but is not the default here"))
    }
}

fn cost_of_jumbo_frames(facts: &Facts) -> Option<&'static str> {
    let now = facts.choose(XdpMode::Auto).ok()?.method;
    let jumbo = Facts { mtu: JUMBO_MTU, ..facts.clone() }.choose(XdpMode::Auto);
    let Some(then) = jumbo.ok().filter(|_| facts.kernel >= MULTI_BUFFER).map(|it| it.method) else {
        return Some("AF_XDP");
    };
    let has_multi_buffer = facts.features.is_some_and(|features| features.multi_buffer);
    if now.mode == XdpMode::Native && (then.mode != XdpMode::Native || !has_multi_buffer) {
        Some("native mode")
    } else {
        (now.is_zero_copy() && !then.is_zero_copy()).then_some("zero-copy")
    }
}

fn program(name: &str, attached: Option<AttachedProgram>) -> Finding {
    let Some(AttachedProgram { id, mode }) = attached else {
        return Finding::new("XDP program", Verdict::Ok, "none is attached");
    };
    let finding = |found: String| Finding::new("XDP program", Verdict::Warning, found);
    // `ip` cannot remove a program that is attached by a BPF link, as ours is.
    match holder_of_link(id) {
        Some((pid, command)) => finding(format!(
            "program {id} is attached by process {pid} ({}): only AF_PACKET until that ends",
            Quoted(&command)
        )),
        None if !rustix::process::geteuid().is_root() => {
            finding(format!("program {id} is attached: only AF_PACKET. As root, this names its owner"))
        }
        None => finding(format!(
            "program {id} is attached: only AF_PACKET until it goes. If a pinned BPF link or a process of another container holds it, that must go instead"
        ))
        .with_remedy(format!("ip link set dev {} {mode} off", Quoted(name))),
    }
}

/// The id and the name of a process that has a BPF link to this program, if one can be seen.
fn holder_of_link(program: u32) -> Option<(u32, String)> {
    let is_link = |info: &str| {
        let value = |key| info.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
        value("link_type:") == Some("xdp") && value("prog_id:") == Some(&program.to_string())
    };
    let holds_link = |process: &Path| {
        let mut descriptors = fs::read_dir(process.join("fdinfo")).into_iter().flatten().flatten();
        descriptors.any(|it| fs::read_to_string(it.path()).is_ok_and(|info| is_link(&info)))
    };
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let pid =
            process.file_name().to_str()?.parse().ok().filter(|_| holds_link(&process.path()))?;
        let command = fs::read(process.path().join("comm")).ok()?;
        Some((pid, String::from_utf8_lossy(command.trim_ascii_end()).into()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::af_xdp::tests::facts::{facts, old_kernel};

    #[test]
    fn jumbo_frames_are_advised_only_where_they_lose_nothing() {
        for (driver, cost) in [
            ("ice", None),
            ("veth", None),
            ("e1000e", None),
            ("mlx5_core", Some("zero-copy")),
            ("ixgbe", Some("native mode")),
            ("virtio_net", Some("native mode")),
        ] {
            assert_eq!(cost_of_jumbo_frames(&facts(driver)), cost, "{driver}");
        }
        assert_eq!(cost_of_jumbo_frames(&old_kernel("ice")), Some("AF_XDP"));
        assert!(modes(&facts("mlx5_core")).found.ends_with("or copying with jumbo frames"));
    }

    #[test]
    fn an_old_kernel_is_not_taken_to_deny_native_mode() {
        let finding = modes(&old_kernel("virtio_net"));
        assert!(finding.verdict == Verdict::Ok && finding.found.ends_with("cannot tell"));
    }

    #[test]
    fn a_reset_is_announced_where_the_default_causes_one() {
        for (driver, verdict, words) in [
            ("ixgbe", Verdict::Warning, "native mode resets the link"),
            ("a driver of tomorrow", Verdict::Warning, "may reset"),
            ("vmxnet3", Verdict::Ok, "not the default here"),
            ("virtio_net", Verdict::Ok, "keeps the link up"),
            ("e1000e", Verdict::Ok, "none"),
        ] {
            let finding = link_reset(&facts(driver));
            assert!(finding.verdict == verdict && finding.found.contains(words), "{finding:?}");
        }
    }
}
