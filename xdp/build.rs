//! Compiles the XDP program, with the clang that libxdp needs anyway.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const SOURCE: &str = "src/af_xdp/steer.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-changed=src/af_xdp/guard.bpf.h");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_AF_XDP").is_none() {
        return;
    }
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let big_endian = env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|order| order == "big");
    let folder = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let compile = |object: &str, definitions: &[&str]| {
        let status = Command::new(&clang)
            .args(["-target", if big_endian { "bpfeb" } else { "bpfel" }])
            .args(definitions)
            .args(["-O2", "-g", "-Wall", "-fno-stack-protector", "-c", SOURCE, "-o"])
            .arg(folder.join(object))
            .status();
        status.is_ok_and(|status| status.success())
    };
    if !(compile("steer.o", &[])
        && compile("steer_tags.o", &["-DREAD_STRIPPED_TAGS"])
        && compile("steer_guard.o", &["-DGUARD_TAGS"]))
    {
        println!(
            "cargo::error={clang} could not compile the XDP program: install clang, or turn off the feature af-xdp"
        );
    }
}
