//! No name and no stored code causes a panic, and what is accepted survives a round trip.
#![no_main]

mod limit;

use regrow_codec::{Code, CodeSpec};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match String::from_utf8_lossy(input).parse::<CodeSpec>() {
        Ok(spec) => {
            assert_eq!(spec.to_string().parse::<CodeSpec>().unwrap(), spec);
            assert!(spec.n() <= 32 && spec.l() <= 1024);
        }
        Err(error) => assert!(error.to_string().len() < 2000, "an error echoes its input"),
    }
    if let Ok(code) = Code::from_bytes(input) {
        assert_eq!(code.to_bytes(), input);
    }
});
