//! The calls that look at a heap.
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr;

use crate::unwind::abort_on_panic;
use crate::{ffi, Fault, Heap, Stats, Usage};

/// What [`Heap::walk`] visits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// Its first byte.
    pub start: *mut u8,
    /// Its usable bytes, at least those asked for.
    pub size: usize,
    /// False for a free stretch. Those may lie side by side.
    pub live: bool,
}

impl Heap {
    /// In a bounded time. All zero for a heap with no memory.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        // SAFETY: Usage has the layout of kheap_usage_t.
        self.call(|raw| unsafe { ffi::kheap_usage(raw, &mut usage) });
        usage
    }

    /// Starts [`Usage::least_free`] again from [`Usage::free`].
    pub fn reset_usage(&self) {
        // SAFETY: it needs only a heap.
        self.call(|raw| unsafe { ffi::kheap_usage_reset(raw) });
    }

    /// So many bytes, aligned to 16, can be had now without growing. It takes a bounded time, so
    /// with `smp` it may be less than [`Stats::largest`].
    pub fn largest(&self) -> usize {
        // SAFETY: it needs only a heap.
        self.call(|raw| unsafe { ffi::kheap_largest(raw) }).unwrap_or(0)
    }

    /// Whether the address is in the heap's memory, in a live block or not.
    pub fn owns<T: ?Sized>(&self, address: *const T) -> bool {
        let address = address.cast::<u8>();
        // SAFETY: it takes any address, and reads nothing there.
        self.call(|raw| unsafe { ffi::kheap_owns(raw, address) }).unwrap_or(false)
    }

    /// Walks every block with the heap locked. All zero for a heap with no memory.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        // SAFETY: Stats has the layout of kheap_stats_t.
        self.call(|raw| unsafe { ffi::kheap_stats(raw, &mut stats) });
        stats
    }

    /// False if the heap is damaged. It walks every block with the heap locked.
    #[must_use]
    pub fn check(&self) -> bool {
        // SAFETY: it needs only a heap.
        self.call(|raw| unsafe { ffi::kheap_check(raw) }).unwrap_or(true)
    }

    /// Where the heap is damaged, if it is. It walks as [`check`](Self::check) does, but never
    /// panics, whereas with `guard` that one does for an overflow or a write after free.
    #[must_use]
    pub fn find_damage(&self) -> Option<Fault> {
        let mut fault = MaybeUninit::uninit();
        // SAFETY: ffi::Fault has the layout of kheap_fault_t.
        let found = self.call(|raw| unsafe { ffi::kheap_find_damage(raw, fault.as_mut_ptr()) })?;
        // SAFETY: the library fills it in when it returns true.
        found.then(|| Fault::new(unsafe { fault.assume_init_ref() }))
    }

    /// Visits each live block and each free stretch, region by region from the lowest. False,
    /// perhaps after some visits, if the heap is damaged. A panic in `visit` aborts.
    ///
    /// # Safety
    ///
    /// `visit` runs with the heap locked, and with `smp` with interrupts off. It must not use this
    /// heap, nor wait for code that does. If this is the global allocator, that rules out `Box`,
    /// a growing `Vec`, and a panic whose handler allocates.
    #[must_use]
    pub unsafe fn walk<F: FnMut(Block)>(&self, mut visit: F) -> bool {
        let context = ptr::from_mut(&mut visit).cast();
        // SAFETY: the context is an F that outlives the walk, and the caller vouches for it.
        self.call(|raw| unsafe { ffi::kheap_walk(raw, visit_block::<F>, context) }).unwrap_or(true)
    }
}

unsafe extern "C" fn visit_block<F: FnMut(Block)>(
    visit: *mut c_void,
    start: *mut u8,
    size: usize,
    live: bool,
) {
    // SAFETY: it is the context from `walk`, which nothing else uses meanwhile.
    let visit = unsafe { &mut *visit.cast::<F>() };
    abort_on_panic(|| visit(Block { start, size, live }));
}
