#![no_main]

use varvefs::fuzz;

libfuzzer_sys::fuzz_target!(init: fuzz::sow("keys"), |input: &[u8]| fuzz::keys(input));
