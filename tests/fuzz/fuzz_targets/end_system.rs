#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tp4x_engine::fuzz::end_system(input));
