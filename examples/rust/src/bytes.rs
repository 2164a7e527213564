//! A heap for an owner that does its own locking and growing, as ArceOS's `axalloc` does.
use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::NonNull;

use crate::unwind::abort_on_panic;
use crate::{ffi, Error, Fault, NoMemory, Stats};

/// A heap with the methods of ArceOS's `BaseAllocator` and `ByteAllocator`.
///
/// It has no lock, so it is `Send` but not `Sync`. It may be moved at any time, and once it has been
/// dropped the memory is yours again. A fault is a panic that does not unwind.
pub struct ByteHeap {
    /// It lies in the first memory, and has no pointer back to this.
    raw: Option<NonNull<ffi::Heap>>,
    total: usize,
    used: usize,
    secret: Option<fn() -> u64>,
}

// SAFETY: this is the only way to the library's heap, and any hart may be its one caller.
unsafe impl Send for ByteHeap {}

impl ByteHeap {
    /// A heap with no memory. Its figures are 0, and every allocation fails.
    pub const fn new() -> Self {
        Self { raw: None, total: 0, used: 0, secret: None }
    }

    /// As [`Heap::with_secret`](crate::Heap::with_secret).
    #[must_use]
    pub const fn with_secret(mut self, random: fn() -> u64) -> Self {
        self.secret = Some(random);
        self
    }

    /// Starts afresh in this memory, which also holds the heap's state. Earlier memory and its
    /// blocks are forgotten, even if it fails.
    ///
    /// # Safety
    ///
    /// As for [`add_memory`](Self::add_memory).
    pub unsafe fn init(&mut self, start: usize, size: usize) -> Result<(), Error> {
        *self = Self { secret: self.secret, ..Self::new() };
        // SAFETY: the caller vouches for the memory.
        unsafe { self.add_memory(start, size) }
    }

    /// Adds memory at any address. If it adjoins earlier memory, a block may lie across the two. On
    /// a heap with no memory it is [`init`](Self::init).
    ///
    /// # Safety
    ///
    /// For as long as the heap or its blocks are used, the memory is valid for reads and writes, and
    /// nothing else uses it. [`Error::Overlap`] and [`Error::Invalid`] come before it is touched.
    pub unsafe fn add_memory(&mut self, start: usize, size: usize) -> Result<(), Error> {
        // kheap_create does not say why it fails.
        if start == 0 || start.checked_add(size.saturating_sub(1)).is_none() {
            return Err(Error::Invalid);
        }
        let memory = start as *mut u8;
        if let Some(raw) = self.raw {
            // SAFETY: the caller vouches for the memory.
            Error::from_status(unsafe { ffi::kheap_add_region(raw.as_ptr(), memory, size) })?;
        } else {
            let secret = self.secret.map_or(0, |random| random());
            let config = ffi::Config { on_fault: Some(on_fault), secret, ..Default::default() };
            // SAFETY: the caller vouches for the memory.
            let raw = unsafe { ffi::kheap_create(memory, size, &config) };
            self.raw = Some(NonNull::new(raw).ok_or(Error::TooSmall)?);
        }
        self.total += size;
        Ok(())
    }

    /// A block from the memory that is there. The size may be 0.
    pub fn alloc(&mut self, layout: Layout) -> Result<NonNull<u8>, NoMemory> {
        let raw = self.raw.ok_or(NoMemory)?.as_ptr();
        // SAFETY: any size and alignment may be asked for.
        let block = unsafe { ffi::kheap_alloc_aligned(raw, layout.size(), layout.align()) };
        let block = NonNull::new(block).ok_or(NoMemory)?;
        self.used += layout.size();
        Ok(block)
    }

    /// Frees a block.
    ///
    /// # Safety
    ///
    /// `block` is live, and came from this heap with this layout since its latest `init`.
    pub unsafe fn dealloc(&mut self, block: NonNull<u8>, layout: Layout) {
        let Some(raw) = self.raw else {
            abort_on_panic(|| panic!("kheap: free of {block:p} in a heap with no memory"))
        };
        // SAFETY: the caller vouches for the block.
        unsafe { ffi::kheap_free(raw.as_ptr(), block.as_ptr()) };
        self.used -= layout.size();
    }

    /// The sum of the sizes that `init` and `add_memory` have accepted, to the byte.
    pub fn total_bytes(&self) -> usize {
        self.total
    }

    /// The sum of the sizes in the live blocks' layouts.
    pub fn used_bytes(&self) -> usize {
        self.used
    }

    /// The bytes in free blocks, which need not be in one piece. It walks the heap. What is neither
    /// used nor available is the heap's state, tags and padding, and the quarantine of `guard`.
    pub fn available_bytes(&self) -> usize {
        let mut stats = Stats::default();
        if let Some(raw) = self.raw {
            // SAFETY: Stats has the layout of kheap_stats_t. Not being Sync keeps callers apart.
            unsafe { ffi::kheap_stats(raw.as_ptr(), &mut stats) };
        }
        stats.free
    }
}

impl Default for ByteHeap {
    fn default() -> Self {
        Self::new()
    }
}

unsafe extern "C" fn on_fault(_: *mut c_void, fault: *const ffi::Fault) {
    // SAFETY: the fault outlives the hook.
    abort_on_panic(|| panic!("kheap: {}", Fault::new(unsafe { &*fault })))
}
