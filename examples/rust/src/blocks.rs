//! Allocating, resizing and freeing.
use core::alloc::{GlobalAlloc, Layout};
use core::ffi::c_uint;
use core::ops::BitOr;
use core::ptr::{null_mut, NonNull};

use crate::{ffi, Heap};

/// How [`Heap::alloc_with`] allocates. Join them with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(c_uint);

impl Flags {
    /// An ordinary allocation.
    pub const NONE: Self = Self(0);

    /// The block is cleared.
    pub const ZERO: Self = Self(ffi::ZERO);

    /// Only from the room that is there: it does not grow the heap, take anything back or call the
    /// shrinker. It does wait for the lock, so an interrupt handler still needs `smp`.
    pub const NO_WAIT: Self = Self(ffi::NO_WAIT);
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Heap {
    /// A block for [`dealloc`](GlobalAlloc::dealloc) to free, or `None`. The size may be 0.
    #[must_use]
    pub fn alloc_with(&self, layout: Layout, flags: Flags) -> Option<NonNull<u8>> {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: any size and alignment may be asked for.
        NonNull::new(self.call(|raw| unsafe { ffi::kheap_alloc_with(raw, size, align, flags.0) })?)
    }

    /// Makes `block` hold `size` bytes where it is, or returns false with nothing changed. It never
    /// grows the heap, and shrinking always succeeds.
    ///
    /// # Safety
    ///
    /// `block` is live and from this heap. After a success, its layout has the new size.
    #[must_use]
    pub unsafe fn resize(&self, block: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller vouches for the block.
        self.call(|raw| unsafe { ffi::kheap_resize(raw, block.as_ptr(), size) }).unwrap_or(false)
    }

    /// Frees the blocks in this CPU's cache, for an idle loop or a CPU that goes offline.
    pub fn flush_cpu(&self) {
        // SAFETY: it needs only a heap.
        self.call(|raw| unsafe { ffi::kheap_flush_cpu(raw) });
    }
}

// SAFETY: kheap.h promises disjoint blocks of the size and alignment asked for, and that a failed
// realloc leaves the block alone. `call` keeps callers apart, and a fault does not unwind.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // The true alignment goes down even if it is small: Chaos tells items from buffers by it.
        // SAFETY: any size and alignment may be asked for.
        self.call(|raw| unsafe { ffi::kheap_alloc_aligned(raw, layout.size(), layout.align()) })
            .unwrap_or(null_mut())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.alloc_with(layout, Flags::ZERO).map_or(null_mut(), NonNull::as_ptr)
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
