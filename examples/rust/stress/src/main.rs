//! The stress test with Rust's own vectors, in all the memory that the machine has.
#![no_std]
#![no_main]

extern crate alloc;

#[macro_use]
mod machine;
mod memory;
#[cfg(feature = "smp")]
mod port;
mod rounds;

use alloc::vec::Vec;
use core::slice;

#[global_allocator]
static HEAP: kheap::Heap = kheap::Heap::new();

/// # Safety
///
/// Only `_start` calls it, once.
unsafe extern "C" fn main(hart: usize, device_tree: *const u8) -> ! {
    let mut total = 0;
    for range in memory::free_ranges(device_tree).into_iter().filter(|range| !range.is_empty()) {
        total += range.len();
        // SAFETY: nothing else is in this RAM but the device tree, which has been read.
        let memory = slice::from_raw_parts_mut(range.start as *mut _, range.len());
        if let Err(error) = HEAP.add_memory(memory) {
            panic!("the heap refused {range:#x?}: {error}");
        }
    }
    println!("\nkheap from Rust on hart {hart}: free memory {total} bytes");
    stress(total);
    machine::power_off(true)
}

fn stress(memory: usize) {
    println!("Running bumb tests...");
    let (mut pool, mut round) = (Vec::new(), 0);
    loop {
        println!("Indicator: {round}");
        if rounds::run(&mut pool, round).is_err() {
            break;
        }
        round += 1;
    }
    println!("Bumb: NoMemory.");

    let bytes = rounds::check_pool(&pool, round);
    assert!(HEAP.check(), "kheap_check finds the heap damaged");
    println!("Verified: {} items, {bytes} bytes", pool.len());
    println!("Rounds: {round} (limit {})", rounds::limit(memory));
}
