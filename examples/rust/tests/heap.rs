//! The crate on the host, with threads for harts.
mod common;

use std::alloc::GlobalAlloc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::Barrier;
use std::thread;

use common::*;
use kheap::{Error, Flags, Heap, Stats};

#[test]
fn a_heap_fails_until_it_has_enough_memory() {
    static HEAP: Heap = Heap::new();
    assert_eq!(HEAP.add_memory(memory(8)), Err(Error::TooSmall));
    assert!(unsafe { HEAP.alloc(layout(1, 1)) }.is_null());
    assert_eq!(HEAP.stats(), Stats::default());
    assert_eq!(HEAP.add_memory(memory(MIB)), Ok(()));
    assert_eq!(HEAP.add_memory(memory(8)), Err(Error::TooSmall));
    assert!(!unsafe { HEAP.alloc(layout(1, 1)) }.is_null());
    assert_eq!(HEAP.stats().blocks, 1);
}

#[test]
fn a_heap_has_the_auto_traits() {
    fn has<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    has::<Heap>();
}

#[test]
fn the_secret_is_drawn_for_the_first_memory() {
    static DRAWS: AtomicU64 = AtomicU64::new(0);
    static HEAP: Heap = Heap::new().with_secret(|| !DRAWS.fetch_add(1, Ordering::Relaxed));
    for _ in 0..2 {
        HEAP.add_memory(memory(MIB)).unwrap();
        assert_eq!(DRAWS.load(Ordering::Relaxed), 1);
    }
}

#[test]
fn realloc_keeps_alignment_and_bytes_even_when_it_fails() {
    let heap = heap_of(4 * MIB);
    for align in (0..=16).map(|shift| 1 << shift) {
        unsafe {
            let small = heap.alloc_zeroed(layout(100, align));
            assert!(!small.is_null() && small.align_offset(align) == 0 && holds(small, 100, 0));
            small.write_bytes(7, 100);
            assert!(heap.realloc(small, layout(100, align), 8 * MIB).is_null());
            let large = heap.realloc(small, layout(100, align), 20_000);
            assert!(!large.is_null() && large.align_offset(align) == 0 && holds(large, 100, 7));
            heap.dealloc(large, layout(20_000, align));
        }
    }
    assert!(heap.check() && heap.stats().blocks == 0);
}

#[test]
fn flags_combine() {
    let (heap, wanted) = (heap_of(MIB), layout(3000, 256));
    for flags in [Flags::ZERO, Flags::ZERO | Flags::NO_WAIT] {
        let block = heap.alloc_with(wanted, flags).unwrap().as_ptr();
        unsafe {
            assert!(block.align_offset(256) == 0 && holds(block, 3000, 0));
            block.write_bytes(7, 3000);
            heap.dealloc(block, wanted);
        }
    }
    assert!(heap.alloc_with(layout(0, 1), Flags::NONE).is_some());
    assert_eq!(heap.alloc_with(layout(2 * MIB, 1), Flags::ZERO), None);
    assert_eq!(Heap::new().alloc_with(wanted, Flags::NONE), None);
}

#[test]
fn resize_keeps_the_block_where_it_is() {
    let heap = heap_of(MIB);
    let block = heap.alloc_with(layout(20_000, 8), Flags::ZERO).unwrap();
    unsafe {
        assert!(!heap.resize(block, 2 * MIB) && holds(block.as_ptr(), 20_000, 0));
        assert!(heap.resize(block, 10_000) && holds(block.as_ptr(), 10_000, 0));
        assert!(heap.resize(block, 15_000));
        block.as_ptr().write_bytes(7, 15_000);
        heap.dealloc(block.as_ptr(), layout(15_000, 8));
    }
    assert!(heap.check() && heap.stats().blocks == 0);
}

#[test]
fn threads_start_and_share_one_heap() {
    static HEAP: Heap = Heap::new();
    let start = Barrier::new(THREADS.into());
    let work = |mark: u8| {
        let region = memory(8 * MIB);
        start.wait();
        HEAP.add_memory(region).unwrap();
        for turn in 0..2000 {
            let blocks = [8, 40, 40, 200, 900].map(|size| unsafe {
                let layout = layout(size + turn % 64, 8);
                let block = HEAP.alloc(layout);
                assert!(!block.is_null());
                block.write_bytes(mark, layout.size());
                (block, layout)
            });
            for (block, layout) in blocks {
                assert!(unsafe { holds(block, layout.size(), mark) });
                unsafe { HEAP.dealloc(block, layout) };
            }
        }
    };
    thread::scope(|scope| {
        for mark in 0..THREADS {
            scope.spawn(move || work(mark));
        }
    });
    let stats = HEAP.stats();
    assert!(HEAP.check() && stats.blocks == 0);
    assert!(stats.total > (usize::from(THREADS) * 8 - 1) * MIB);
    assert_eq!(stats.locks > 0, cfg!(feature = "smp"));
}

#[test]
fn a_double_free_aborts() {
    dies("kheap: double free of 0x", |heap, block, layout| unsafe {
        heap.dealloc(block, layout);
        heap.dealloc(block, layout);
    });
}

#[test]
#[cfg(feature = "guard")]
fn an_overflow_aborts() {
    dies("kheap: overflow of 0x", |heap, block, layout| unsafe {
        block.add(layout.size()).write(0);
        heap.dealloc(block, layout);
    });
}
