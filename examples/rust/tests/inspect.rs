//! The calls that look at a heap.
mod common;

use std::alloc::GlobalAlloc;
use std::ptr::null;

use common::*;
use kheap::{Flags, Heap, Usage};

#[test]
fn a_heap_with_no_memory_is_empty() {
    let heap = Heap::new();
    heap.reset_usage();
    heap.flush_cpu();
    assert_eq!((heap.usage(), heap.largest()), (Usage::default(), 0));
    assert!(!heap.owns(&heap) && heap.find_damage().is_none());
    assert!(unsafe { heap.walk(|_| unreachable!()) });
}

#[test]
fn usage_keeps_the_low_water_mark_until_a_reset() {
    let (heap, wanted) = (heap_of(MIB), layout(100_000, 8));
    let before = heap.usage();
    assert!(before.total <= MIB && before.free > MIB / 2 && before.free < before.total);
    let block = unsafe { heap.alloc(wanted) };
    let during = heap.usage();
    assert!(during.free <= before.free - 100_000 && during.least_free <= during.free);
    unsafe { heap.dealloc(block, wanted) };
    assert!(heap.usage().least_free <= during.free);
    heap.reset_usage();
    assert_eq!(heap.usage().least_free, heap.usage().free);
}

#[test]
#[cfg(all(feature = "smp", not(feature = "guard")))]
fn flushing_frees_what_the_cache_holds() {
    let (heap, small) = (heap_of(MIB), layout(200, 8));
    let blocks: Vec<_> = (0..100).map(|_| unsafe { heap.alloc(small) }).collect();
    blocks.into_iter().for_each(|block| unsafe { heap.dealloc(block, small) });
    let before = heap.usage().free;
    heap.flush_cpu();
    assert!(heap.usage().free > before);
}

#[test]
fn the_largest_block_can_be_had() {
    let heap = heap_of(MIB);
    let largest = heap.largest();
    assert!(largest > MIB / 8 && heap.alloc_with(layout(largest, 16), Flags::NONE).is_some());
}

#[test]
fn a_heap_owns_only_its_own_memory() {
    let (heap, other) = (heap_of(MIB), heap_of(MIB));
    let block = unsafe { heap.alloc(layout(100, 1)) };
    assert!(heap.owns(block) && heap.owns(block.wrapping_add(99)));
    assert!(!other.owns(block) && !heap.owns(null::<u8>()) && !heap.owns("static"));
}

#[test]
fn a_walk_visits_the_live_blocks_and_the_free_stretches() {
    let heap = heap_of(MIB);
    let mut blocks = [24, 700, 30_000].map(|size| (unsafe { heap.alloc(layout(size, 8)) }, size));
    let mut visited = Vec::new(); // from the host's allocator
    assert!(unsafe { heap.walk(|block| visited.push(block)) });
    assert!(visited.iter().any(|block| !block.live));
    visited.retain(|block| block.live);
    visited.sort_by_key(|block| block.start);
    blocks.sort();
    assert_eq!(visited.len(), blocks.len());
    for (seen, (start, size)) in visited.into_iter().zip(blocks) {
        assert!(seen.start == start && seen.size >= size);
    }
}

#[test]
fn a_panic_in_a_visitor_aborts() {
    dies("cannot unwind through the heap", |heap, _, _| {
        let _ = std::panic::catch_unwind(|| unsafe { heap.walk(|_| panic!("in the visitor")) });
    });
}

#[test]
#[cfg(feature = "tlsf")]
fn a_damaged_tag_is_found() {
    let heap = heap_of(MIB);
    let block = unsafe { heap.alloc(layout(100, 1)) };
    assert_eq!(heap.find_damage(), None);
    unsafe { block.sub(8).write_bytes(0x7f, 8) };
    assert_eq!(heap.find_damage().unwrap().kind, kheap::FaultKind::Corruption);
    assert!(!unsafe { heap.walk(|_| {}) });
}

#[test]
#[cfg(feature = "guard")]
fn an_overflow_is_found_without_a_panic() {
    let heap = heap_of(MIB);
    let block = unsafe { heap.alloc(layout(100, 1)) };
    assert_eq!(heap.find_damage(), None);
    unsafe { block.add(100).write(0) };
    let fault = heap.find_damage().unwrap();
    assert!(fault.kind == kheap::FaultKind::Overflow && fault.allocated_by != 0);
    assert_eq!(fault.to_string(), format!("overflow of {block:p} (100 bytes)"));
}
