//! A [`GlobalAlloc`](core::alloc::GlobalAlloc) over kheap, and a [`ByteHeap`] for ArceOS.
//!
//! # Harts and interrupts
//!
//! A [`Heap`] is `Sync` in every build. By default a spin lock surrounds each call, and interrupts
//! stay as they are: a handler that uses the heap while its own hart holds the lock waits for ever.
//! With the feature `smp` and a [`Port`], any hart or handler may make any call at any time.
//!
//! # Hooks
//!
//! A [`PageSource`] and a [shrinker](Heap::on_exhausted) run without the lock in either build, so
//! they may use the heap, and so may other harts meanwhile.
//!
//! # Faults
//!
//! Misuse that the library catches, such as a double free, is a panic that does not unwind.
#![no_std]
#![deny(missing_docs, unsafe_op_in_unsafe_fn, clippy::undocumented_unsafe_blocks)]

#[cfg(not(target_has_atomic = "ptr"))]
compile_error!("the kheap crate needs a target with atomic compare-and-swap, such as riscv32imac");

mod blocks;
mod bytes;
mod error;
mod fault;
mod ffi;
mod growth;
mod hooks;
mod inspect;
mod lock;
mod port;
mod unwind;

use core::mem::MaybeUninit;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};

pub use blocks::Flags;
pub use bytes::ByteHeap;
pub use error::{Error, NoMemory};
pub use fault::{Fault, FaultKind};
pub use ffi::{Stats, Usage};
pub use growth::{PageSource, Release, PAGE_SIZE};
use hooks::Hooks;
pub use inspect::Block;
use lock::Lock;
pub use port::Port;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// A heap. Every allocation fails until [`add_memory`](Self::add_memory) has succeeded.
pub struct Heap {
    /// Null until the first memory comes, and then constant.
    raw: AtomicPtr<ffi::Heap>,
    lock: Lock,
    hooks: Hooks,
}

impl Heap {
    /// A heap with no memory.
    pub const fn new() -> Self {
        Self { raw: AtomicPtr::new(null_mut()), lock: Lock::new(), hooks: Hooks::NONE }
    }

    /// Gives the heap `memory` for good, at any address. The first also holds the heap's state.
    pub fn add_memory(&'static self, memory: &'static mut [MaybeUninit<u8>]) -> Result<(), Error> {
        let (size, start) = (memory.len(), memory.as_mut_ptr().cast());
        if self.raw.load(Ordering::Acquire).is_null() {
            // SAFETY: the memory is ours alone for ever, and the context lives as long.
            let raw = unsafe { ffi::kheap_create(start, size, &self.config()) };
            if raw.is_null() {
                return Err(Error::TooSmall);
            }
            // The loser of a race drops its heap, and adds the memory to the winner's.
            if self
                .raw
                .compare_exchange(null_mut(), raw, Ordering::AcqRel, Ordering::Acquire)
                .is_ok()
            {
                return Ok(());
            }
        }
        // SAFETY: the memory is ours alone for ever.
        let status = self.call(|raw| unsafe { ffi::kheap_add_region(raw, start, size) });
        status.map_or(Err(Error::Invalid), Error::from_status)
    }

    /// The only way to the library's heap, so no call misses the lock.
    fn call<T>(&self, call: impl FnOnce(*mut ffi::Heap) -> T) -> Option<T> {
        let raw = self.raw.load(Ordering::Acquire);
        (!raw.is_null()).then(|| self.lock.hold(|| call(raw)))
    }
}

impl Default for Heap {
    fn default() -> Self {
        Self::new()
    }
}
