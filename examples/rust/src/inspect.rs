//! The calls that look at a heap.
use crate::{ffi, Heap, Stats};

impl Heap {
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
