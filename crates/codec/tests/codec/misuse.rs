//! Wrong arguments and damaged bytes give errors, never panics.

use regrow_codec::{Code, CodeSpec, Error, Plan, Projection, Scratch, UpdatePlan};

use crate::stripe::{Stripe, all_but, code};

#[test]
fn buffers_of_the_wrong_number_or_size_are_refused_untouched() {
    let plan = code("long:3+2").encode_plan();
    let run = |inputs: &[usize], outputs: &[usize]| {
        let inputs: Vec<&[u8]> = inputs.iter().map(|&bytes| &[1; 64][..bytes]).collect();
        let mut buffers: Vec<Vec<u8>> = outputs.iter().map(|&bytes| vec![7; bytes]).collect();
        let mut outputs: Vec<&mut [u8]> = buffers.iter_mut().map(Vec::as_mut_slice).collect();
        let error = plan.run(&inputs, &mut outputs, &mut plan.scratch()).unwrap_err();
        assert!(buffers.concat().iter().all(|&byte| byte == 7));
        error.to_string()
    };
    assert_eq!(run(&[], &[8, 8]), "expected 3 input buffers, got 0");
    assert_eq!(run(&[8, 8, 8], &[8, 8, 8]), "expected 2 output buffers, got 3");
    assert_eq!(
        run(&[7, 7, 7], &[7, 7]),
        "an input of 7 bytes does not divide into 2 equal sub-chunks"
    );
    assert_eq!(run(&[8, 8, 6], &[8, 8]), "input 2 has 6 bytes, expected 8");
    assert_eq!(run(&[0, 8, 8], &[8, 8]), "input 1 has 8 bytes, expected 0");
    assert_eq!(run(&[8, 8, 8], &[8, 10]), "output 1 has 10 bytes, expected 8");
}

#[test]
fn another_plans_scratch_works_if_it_is_large_enough() {
    let stripe = Stripe::random(&code("6+3"), 5000);
    let plan = stripe.code.encode_plan();
    let data: Vec<&[u8]> = stripe.columns[..6].iter().map(Vec::as_slice).collect();
    let mut parity = vec![0; 3 * stripe.column_bytes()];
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(stripe.column_bytes()).collect();

    let mut small = code("rs:4+2").encode_plan().scratch();
    let refused = plan.run(&data, &mut outputs, &mut small);
    assert!(matches!(refused, Err(Error::ScratchTooSmall { actual: 0, .. })));
    let mut large = code("6+6").encode_plan().scratch();
    plan.run(&data, &mut outputs, &mut large).unwrap();
    assert!(parity == stripe.columns[6..].concat());
}

#[test]
fn columns_and_sub_chunks_must_exist_and_be_listed_once() {
    let code = code("4+2");
    let message = |error: Option<Error>| error.unwrap().to_string();
    let beyond = "column 6 is out of range: it must be below 6";
    assert_eq!(message(code.repair_plan(&[6], &[0, 1, 2, 3]).err()), beyond);
    assert_eq!(message(code.decode_plan(&[0], &[1, 2, 3, 4, 6]).err()), beyond);
    assert_eq!(message(code.parity_check_matrix(6).err()), beyond);
    assert_eq!(message(code.repair_matrix(0, 6).err()), beyond);
    let twice = "column 1 is listed twice";
    assert_eq!(message(code.repair_plan(&[1, 1], &[2, 3, 4, 5]).err()), twice);
    assert_eq!(message(code.decode_plan(&[0], &[1, 1, 2, 3]).err()), twice);
    assert_eq!(
        message(code.update_plan(4, &[0]).err()),
        "column 4 is out of range: it must be below 4"
    );
    assert_eq!(
        message(code.update_plan(0, &[4]).err()),
        "sub-chunk 4 is out of range: it must be below 4"
    );
    assert_eq!(message(code.update_plan(0, &[2, 2]).err()), "sub-chunk 2 is listed twice");
}

#[test]
fn nonsense_is_not_a_projection() {
    let cases: [(usize, usize, usize, &[u8]); 12] = [
        (0, 2, 1, &[1, 0]),
        (2048, 2, 1, &[1, 0]),
        (4, 0, 1, &[]),
        (4, 1, 1, &[1]),
        (4, usize::MAX, 1, &[1, 0]),
        (4, 2, 0, &[1, 0]),
        (4, 2, 4, &[1, 0]),
        (4, 2, usize::MAX / 2 + 2, &[1, 0]),
        (4, 2, 1, &[]),
        (4, 2, 1, &[1, 0, 1]),
        (4, 2, 1, &[1, 0, 0, 1, 1, 1]),
        (4, 2, 1, &[1, 0, 0, 0]),
    ];
    for (l, radix, stride, rows) in cases {
        let result = Projection::new(l, radix, stride, rows);
        assert!(matches!(result, Err(Error::InvalidProjection { .. })), "{result:?}");
    }
}

#[test]
fn a_projection_refuses_buffers_of_the_wrong_size() {
    let projection = Projection::new(9, 3, 1, &[1, 1, 1]).unwrap();
    for (input, output) in (0..30).flat_map(|input| (0..12).map(move |output| (input, output))) {
        let result = projection.apply(&vec![0; input], &mut vec![0; output]);
        assert_eq!(result.is_ok(), input % 9 == 0 && input == 3 * output);
    }
}

#[test]
fn a_stored_code_of_another_length_or_version_is_refused() {
    let bytes = code("long:6+4").to_bytes();
    let longer = [&bytes[..], &[0]].concat();
    for damaged in (0..bytes.len()).map(|length| &bytes[..length]).chain([&longer[..]]) {
        assert!(matches!(Code::from_bytes(damaged), Err(Error::InvalidCode { .. })));
    }
    let error = Code::from_bytes(&[2, 0, 0]).unwrap_err();
    assert_eq!(error, Error::UnknownVersion { version: 2 });
}

#[test]
fn a_damaged_stored_code_is_refused_or_works() {
    let mut rng = fastrand::Rng::with_seed(5);
    let names = ["4+3", "3+4", "all-node-access:3+2", "low-access:5+3", "long:6+4", "access:3+2"];
    for name in names.into_iter().chain(["update:3+2", "update:2+3", "compact:4+2", "rs:3+2"]) {
        let original = code(name).to_bytes();
        let mut refused = 0;
        for _ in 0..400 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..=2) {
                // Small values are the ones that make plausible slots and shapes.
                let value = if rng.bool() { rng.u8(..8) } else { rng.u8(..) };
                bytes[rng.usize(..original.len())] = value;
            }
            let Ok(code) = Code::from_bytes(&bytes) else {
                refused += 1;
                continue;
            };
            let stripe = Stripe::random(&code, 2);
            let mut columns: Vec<usize> = (0..code.n()).collect();
            rng.shuffle(&mut columns);
            for lost in (1..=code.r()).map(|count| &columns[..count]) {
                let plan = code.repair_plan(lost, &all_but(code.n(), lost)).unwrap();
                stripe.rebuild(&plan, lost);
            }
        }
        assert!((100..400).contains(&refused), "{name}: {refused}");
    }
}

#[test]
fn public_types_can_be_shared_between_threads() {
    fn shareable<T: Send + Sync + std::fmt::Debug>() {}
    shareable::<(Code, CodeSpec, Error, Plan, Projection, Scratch, UpdatePlan)>();

    let stripe = Stripe::random(&code("6+3"), 4096);
    let plan = stripe.code.repair_plan(&[0, 1], &all_but(9, &[0, 1])).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| stripe.rebuild(&plan, &[0, 1]));
        }
    });
}
