//! The calls that look at a heap.
use crate::{ffi, Heap, Stats, Usage};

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
}
