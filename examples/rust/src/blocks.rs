//! Allocating, resizing and freeing.
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::null_mut;

use crate::{ffi, Heap};

// SAFETY: kheap.h promises disjoint blocks of the size and alignment asked for, and that a failed
// realloc leaves the block alone. `call` keeps callers apart, and a fault does not unwind.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // The true alignment goes down even if it is small: Chaos tells items from buffers by it.
        // SAFETY: any size and alignment may be asked for.
        self.call(|raw| unsafe { ffi::kheap_alloc_aligned(raw, layout.size(), layout.align()) })
            .unwrap_or(null_mut())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches that the block is live and from this heap.
        self.call(|raw| unsafe { ffi::kheap_realloc_aligned(raw, block, size, layout.align()) })
            .unwrap_or(null_mut())
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller vouches that the block is live and from this heap.
        self.call(|raw| unsafe { ffi::kheap_free(raw, block) });
    }
}
