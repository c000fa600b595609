//! Any range of encrypted data opens to its own bytes, and never to others once a byte has changed.
//! No file of master keys, and no wrapped key, causes a panic.

#![no_main]

mod limit;

use regrow_objects::{DataKey, Keyring, MasterKeys, Opener, Sealer};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match input {
        [0, text @ ..] => keys(text),
        [1, numbers @ ..] => {
            let numbers = numbers.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair));
            if let [start, length, harm, sizes @ ..] = &Vec::from_iter(numbers.take(7))[..] {
                data(*start, *length, *harm, sizes);
            }
        }
        _ => {}
    }
});

fn keys(text: &[u8]) {
    let keyring = Keyring::default();
    keyring.replace(MasterKeys::parse(&String::from_utf8_lossy(text)));
    keyring.replace(MasterKeys::parse(&format!("first {:064}", 1)));
    let mut cipher = keyring.wrap(&DataKey::new([1; 32]), [2; 16], Vec::new()).unwrap();
    assert!(keyring.unwrap(&cipher).is_ok());
    let is_same = std::mem::replace(&mut cipher.wrapped_key, text.to_vec()) == text;
    assert_eq!(keyring.unwrap(&cipher).is_ok(), is_same);
}

fn data(start: u16, length: u16, harm: u16, sizes: &[u16]) {
    let key = DataKey::new([1; 32]);
    let (mut plain, mut stored, mut runs) = (Vec::new(), Vec::new(), Vec::new());
    for (salt, &size) in (0..).zip(sizes) {
        let run = Vec::from_iter((0..size).map(|position| (position % 251) as u8));
        let mut sealer = Sealer::new(&key, salt);
        stored.extend_from_slice(&[sealer.push(&run), sealer.finish()].concat());
        runs.push(sealer.run());
        plain.extend(run);
    }
    let start = (2 * usize::from(start)).min(plain.len());
    let end = (start + 2 * usize::from(length)).min(plain.len());
    let (mut opener, needed) = Opener::new(&key, &runs, start as u64..end as u64);
    let mut needed = stored[needed.start as usize..needed.end as usize].to_vec();
    let is_harmed = needed.get_mut(usize::from(harm)).map(|byte| *byte ^= 1).is_some();

    let (mut rest, mut opened) = (needed.into(), Vec::new());
    while !opener.is_finished() {
        let Ok(bytes) = opener.open(&mut rest) else { return assert!(is_harmed) };
        opened.extend_from_slice(&bytes);
    }
    assert!(!is_harmed && rest.is_empty() && opened == plain[start..end]);
}
