//! What the tests share: a port with threads for harts, and memory from the host.
#![allow(dead_code)] // no test file uses it all
use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, slice, thread};

use kheap::{Heap, Port};

pub const MIB: usize = 1 << 20;
pub const THREADS: u8 = 4;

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

pub fn memory(size: usize) -> &'static mut [MaybeUninit<u8>] {
    vec![MaybeUninit::new(0xa5); size].leak()
}

pub fn heap_of(size: usize) -> &'static Heap {
    let heap = Box::leak(Box::new(Heap::new().with_secret(|| 0x9e37_79b9_7f4a_7c15)));
    heap.add_memory(memory(size)).unwrap();
    heap
}

pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

pub unsafe fn holds(block: *mut u8, size: usize, value: u8) -> bool {
    slice::from_raw_parts(block, size).iter().all(|&byte| byte == value)
}

/// Runs `misuse` in a process of its own, which must die with `message`.
pub fn dies(message: &str, misuse: impl FnOnce(&Heap, *mut u8, Layout)) {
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
