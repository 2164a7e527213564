//! The heap with the methods of ArceOS's allocators.
mod common;

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::Mutex;
use std::thread;

use common::*;
use kheap::{ByteHeap, Error, NoMemory};

fn address_of(size: usize) -> usize {
    memory(size).as_mut_ptr() as usize
}

fn started(start: usize, size: usize) -> ByteHeap {
    let mut heap = ByteHeap::new();
    unsafe { heap.init(start, size) }.unwrap();
    heap
}

fn figures(heap: &ByteHeap) -> [usize; 3] {
    [heap.total_bytes(), heap.used_bytes(), heap.available_bytes()]
}

#[test]
fn it_is_empty_until_it_has_memory() {
    static HEAP: Mutex<ByteHeap> = Mutex::new(ByteHeap::new());
    let mut heap = HEAP.lock().unwrap();
    assert_eq!((heap.alloc(layout(1, 1)), figures(&heap)), (Err(NoMemory), [0; 3]));
    assert_eq!(unsafe { heap.add_memory(address_of(MIB), MIB) }, Ok(()));
    assert!(heap.alloc(layout(1, 1)).is_ok());
}

#[test]
fn the_total_is_what_was_given() {
    let start = address_of(MIB);
    let (mut heap, mut total) = (started(start + 3, 100_001), 100_001);
    assert_eq!(heap.total_bytes(), total);
    for (offset, size) in [(100_004, 50_001), (500_001, 77_777)] {
        let available = heap.available_bytes();
        unsafe { heap.add_memory(start + offset, size) }.unwrap();
        total += size;
        assert_eq!(heap.total_bytes(), total);
        assert!((size / 2..=size + 100).contains(&(heap.available_bytes() - available)));
    }
}

#[test]
fn the_figures_follow_the_blocks() {
    let mut heap = started(address_of(MIB), MIB);
    let layouts = [layout(0, 1), layout(33, 1), layout(96, 8), layout(100_000, 4096)];
    let mut used = 0;
    let blocks = layouts.map(|wanted| {
        let block = heap.alloc(wanted).unwrap();
        used += wanted.size();
        assert_eq!((block.as_ptr().align_offset(wanted.align()), heap.used_bytes()), (0, used));
        assert!((MIB / 2..MIB - used).contains(&heap.available_bytes()));
        block
    });
    assert_eq!((heap.alloc(layout(MIB, 1)), heap.used_bytes()), (Err(NoMemory), used));
    let available = heap.available_bytes();
    for (block, wanted) in blocks.into_iter().zip(layouts) {
        unsafe { heap.dealloc(block, wanted) };
        used -= wanted.size();
        assert_eq!((heap.total_bytes(), heap.used_bytes()), (MIB, used));
    }
    assert!(cfg!(feature = "guard") || heap.available_bytes() >= available + 100_000);
}

#[test]
fn what_is_available_can_be_had() {
    let mut heap = started(address_of(MIB), MIB);
    let available = heap.available_bytes();
    while heap.alloc(layout(2000, 1)).is_ok() {}
    assert!((available / 10 * 9..=available).contains(&heap.used_bytes()));
    assert!(heap.available_bytes() < available / 20);
}

#[test]
fn refused_memory_changes_nothing() {
    let start = address_of(2 * MIB);
    let mut heap = started(start + 4096, MIB);
    let before = figures(&heap);
    for (start, size, error) in [
        (0, MIB, Error::Invalid),
        (usize::MAX - 4095, MIB, Error::Invalid),
        (start, 0, Error::TooSmall),
        (start, 8, Error::TooSmall),
        (start, 4097, Error::Overlap),
        (start + 4096, MIB, Error::Overlap),
        (start + 4095 + MIB, 8192, Error::Overlap),
    ] {
        assert_eq!((unsafe { heap.add_memory(start, size) }, figures(&heap)), (Err(error), before));
    }
}

#[test]
fn init_starts_afresh_even_when_it_fails() {
    let start = address_of(MIB);
    let mut heap = started(start, MIB);
    let fresh = figures(&heap);
    for (bad_start, size, error) in [(0, MIB, Error::Invalid), (start, 8, Error::TooSmall)] {
        heap.alloc(layout(1000, 1)).unwrap();
        assert_eq!((unsafe { heap.init(bad_start, size) }, figures(&heap)), (Err(error), [0; 3]));
        assert_eq!((unsafe { heap.init(start, MIB) }, figures(&heap)), (Ok(()), fresh));
    }
}

#[test]
fn each_init_draws_a_secret() {
    static DRAWS: AtomicU64 = AtomicU64::new(0);
    let mut heap = ByteHeap::new().with_secret(|| !DRAWS.fetch_add(1, Ordering::Relaxed));
    for draws in 1..=2 {
        unsafe { heap.init(address_of(MIB), MIB).and(heap.add_memory(address_of(MIB), MIB)) }
            .unwrap();
        assert_eq!(DRAWS.load(Ordering::Relaxed), draws);
    }
}

#[test]
fn it_moves_and_leaves_no_pointer_behind() {
    let (start, wanted) = (address_of(MIB), layout(1000, 1));
    let mut home = Box::new(ByteHeap::new());
    unsafe { home.init(start, MIB) }.unwrap();
    let block = home.alloc(wanted).unwrap().as_ptr() as usize;
    let address = &*home as *const ByteHeap as usize;
    let inside = address..address + std::mem::size_of::<ByteHeap>();
    let (_, words, _) = unsafe { std::slice::from_raw_parts(start as *const u8, MIB).align_to() };
    assert!(!words.iter().any(|word: &usize| inside.contains(word)));

    let mut heap = std::mem::take(&mut *home);
    let elsewhere = thread::spawn(move || {
        unsafe { heap.dealloc(NonNull::new(block as *mut u8).unwrap(), wanted) };
        heap.alloc(layout(7, 1)).map(|_| heap.used_bytes())
    });
    assert_eq!(elsewhere.join().unwrap(), Ok(7));
}

#[test]
fn a_double_free_aborts() {
    dies("kheap: double free of 0x", |_, _, wanted| {
        let mut heap = started(address_of(MIB), MIB);
        let block = heap.alloc(wanted).unwrap();
        unsafe { heap.dealloc(block, wanted) };
        let mut moved = Box::new(heap);
        unsafe { moved.dealloc(block, wanted) };
    });
}

#[test]
fn a_free_before_init_aborts() {
    dies("in a heap with no memory", |_, block, wanted| unsafe {
        ByteHeap::new().dealloc(NonNull::new(block).unwrap(), wanted);
    });
}
