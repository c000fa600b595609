//! Running a plan allocates nothing, and scratch is small.

#![allow(unsafe_code, reason = "counting allocations takes a global allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use regrow_codec::{Code, CodeSpec};

use crate::stripe::{Stripe, accepted_specs, all_but, code};

thread_local! {
    static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED_BYTES.set(ALLOCATED_BYTES.get().wrapping_add(layout.size()));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocated_bytes<T>(work: impl FnOnce() -> T) -> usize {
    let before = ALLOCATED_BYTES.get();
    std::hint::black_box(work());
    ALLOCATED_BYTES.get().wrapping_sub(before)
}

#[test]
fn running_allocates_nothing() {
    let stripe = Stripe::random(&code("8+3"), 5000);
    let code = &stripe.code;
    let repair = |lost: &[usize]| code.repair_plan(lost, &all_but(11, lost)).unwrap();
    let mut buffer = vec![0; 3 * stripe.column_bytes()];
    for plan in [code.encode_plan(), repair(&[0]), repair(&[9, 10]), repair(&[0, 1, 3])] {
        let sent: Vec<Vec<u8>> = plan.sources().iter().map(|s| stripe.send(s)).collect();
        let inputs: Vec<&[u8]> = sent.iter().map(Vec::as_slice).collect();
        let columns = buffer.chunks_mut(stripe.column_bytes());
        let mut outputs: Vec<&mut [u8]> = columns.take(plan.targets().len()).collect();
        let mut scratch = plan.scratch();
        assert_eq!(allocated_bytes(|| plan.run(&inputs, &mut outputs, &mut scratch).unwrap()), 0);
    }

    let column = &stripe.columns[0];
    let summing = repair(&[10]);
    let projection = summing.sources()[0].projection().unwrap();
    let fragment = &mut buffer[..column.len() / 3];
    assert_eq!(allocated_bytes(|| projection.apply(column, fragment).unwrap()), 0);

    let update = code.update_plan(0, &Vec::from_iter(0..code.l())).unwrap();
    let mut outputs: Vec<&mut [u8]> = buffer.chunks_mut(column.len()).collect();
    assert_eq!(allocated_bytes(|| update.run(column, &mut outputs).unwrap()), 0);
}

#[test]
fn scratch_is_at_most_a_mebibyte_at_the_largest_shapes() {
    let mut rng = fastrand::Rng::with_seed(9);
    let mut largest = 0;
    for spec in accepted_specs().filter(|spec| spec.r() >= 4 && spec.l() > 200) {
        let code = Code::new(spec).unwrap();
        let mut columns: Vec<usize> = (0..code.n()).collect();
        rng.shuffle(&mut columns);
        let plan = code.decode_plan(&columns[..1], &columns[code.r()..]).unwrap();
        largest = largest.max(allocated_bytes(|| plan.scratch()));
    }
    assert!((1..=1 << 20).contains(&largest), "{largest}");
}

#[test]
fn a_huge_name_is_not_copied() {
    let name = "7".repeat(1 << 20);
    assert!(allocated_bytes(|| name.parse::<CodeSpec>().unwrap_err()) < 1024);
}
