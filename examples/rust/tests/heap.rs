//! The crate on the host, with threads for harts.
use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::Barrier;
use std::{env, slice, thread};

use kheap::{Error, Heap, Port, Stats};

const MIB: usize = 1 << 20;
const THREADS: u8 = 4;

struct Threads;

// SAFETY: no signal handler uses a heap.
unsafe impl Port for Threads {
    fn cpu() -> u32 {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        thread_local!(static CPU: u32 = STARTED.fetch_add(1, Ordering::Relaxed) % 8);
        CPU.with(|cpu| *cpu)
    }

    fn irq_save() -> usize {
        0
    }

    unsafe fn irq_restore(_: usize) {}
}

kheap::port!(Threads);

fn memory(size: usize) -> &'static mut [MaybeUninit<u8>] {
    vec![MaybeUninit::new(0xa5); size].leak()
}

fn heap_of(size: usize) -> &'static Heap {
    let heap = Box::leak(Box::new(Heap::new()));
    heap.add_memory(memory(size)).unwrap();
    heap
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

unsafe fn holds(block: *mut u8, size: usize, value: u8) -> bool {
    slice::from_raw_parts(block, size).iter().all(|&byte| byte == value)
}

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

/// Runs `misuse` in a process of its own, which must die with `message`.
fn dies(message: &str, misuse: impl FnOnce(&Heap, *mut u8, Layout)) {
    if env::var_os("MISUSE").is_some() {
        let (heap, layout) = (heap_of(MIB), layout(100, 1));
        return misuse(heap, unsafe { heap.alloc(layout) }, layout);
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--nocapture"]);
    let output = child.env("MISUSE", "1").output().unwrap();
    assert_eq!(output.status.code(), None, "it was not aborted");
    assert!(String::from_utf8_lossy(&output.stderr).contains(message));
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
