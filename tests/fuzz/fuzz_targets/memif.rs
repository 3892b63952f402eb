#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tp4x_xdp::memif::fuzz::rings(input);
});
