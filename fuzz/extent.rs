#![no_main]

use varvefs::fuzz;

libfuzzer_sys::fuzz_target!(init: fuzz::sow("extent"), |input: &[u8]| fuzz::extent(input));
