#![no_main]

use varvefs::fuzz;

libfuzzer_sys::fuzz_target!(init: fuzz::sow("replication"), |input: &[u8]| fuzz::replication(input));
