//! The hook for a heap that has run out.
mod common;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Mutex;

use common::*;
use kheap::{Flags, Heap};

#[test]
fn a_shrinker_frees_blocks_until_the_request_fits() {
    static HEAP: Heap = Heap::new().on_exhausted(shrink);
    static CACHED: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    fn shrink(heap: &Heap, wanted: Layout) -> bool {
        assert_eq!(wanted.align(), 64);
        let Some(block) = CACHED.lock().unwrap().pop() else { return false };
        unsafe { heap.dealloc(block as *mut u8, layout(20_000, 8)) };
        true
    }
    let cached = || CACHED.lock().unwrap().len();

    HEAP.add_memory(memory(MIB)).unwrap();
    while let Some(block) = HEAP.alloc_with(layout(20_000, 8), Flags::NO_WAIT) {
        CACHED.lock().unwrap().push(block.as_ptr() as usize);
    }
    let at_first = cached();
    assert!(!unsafe { HEAP.alloc(layout(100_000, 64)) }.is_null());
    assert!(0 < cached() && cached() < at_first);
    assert!(unsafe { HEAP.alloc(layout(2 * MIB, 64)) }.is_null());
    assert!(cached() == 0 && HEAP.check());
}

#[test]
fn a_shrinker_may_add_memory() {
    static HEAP: Heap =
        Heap::new().on_exhausted(|heap, wanted| heap.add_memory(memory(4 * wanted.size())).is_ok());
    HEAP.add_memory(memory(MIB)).unwrap();
    assert_eq!(HEAP.alloc_with(layout(2 * MIB, 8), Flags::NO_WAIT), None);
    assert!(HEAP.alloc_with(layout(2 * MIB, 8), Flags::NONE).is_some());
}

#[test]
fn a_panic_in_a_shrinker_aborts() {
    static HEAP: Heap = Heap::new().on_exhausted(|_, _| panic!("in the shrinker"));
    dies("cannot unwind through the heap", |_, _, _| {
        HEAP.add_memory(memory(MIB)).unwrap();
        let _ = std::panic::catch_unwind(|| HEAP.alloc_with(layout(2 * MIB, 8), Flags::NONE));
    });
}
