//! The functions that the library calls back. kheap.h calls them with the heap whole and lets them
//! use it, so the crate's lock is dropped for as long as one runs.
use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::NonNull;

use crate::unwind::abort_on_panic;
use crate::{ffi, Fault, Heap};

/// Constant once the heap has memory, as it is borrowed for ever from then on.
pub struct Hooks {
    shrinker: Option<fn(&'static Heap, Layout) -> bool>,
}

impl Hooks {
    pub const NONE: Self = Self { shrinker: None };
}

impl Heap {
    /// Has `shrinker` called when an allocation is about to fail for want of room. If it returns
    /// true the allocation tries again, and may call it again: return false when nothing is left.
    ///
    /// It runs with the heap unlocked, wherever the heap is called, perhaps on several harts at
    /// once. It may free blocks or add memory, but allocate only with
    /// [`Flags::NO_WAIT`](crate::Flags::NO_WAIT). A panic in it aborts.
    #[must_use]
    pub const fn on_exhausted(mut self, shrinker: fn(&'static Heap, Layout) -> bool) -> Self {
        self.hooks.shrinker = Some(shrinker);
        self
    }

    /// A hook that the user has not given stays null, as the library acts on that.
    pub(crate) fn config(&'static self) -> ffi::Config {
        let Hooks { shrinker } = self.hooks;
        ffi::Config {
            context: Some(NonNull::from(self).cast()),
            on_fault: Some(on_fault),
            on_exhausted: shrinker.and(Some(on_exhausted)),
            ..Default::default()
        }
    }
}

/// # Safety
///
/// Only for a hook, with its context. Every call that can reach one is made by `Heap::call`.
unsafe fn unlocked<T>(context: *mut c_void, hook: impl FnOnce(&'static Heap) -> T) -> T {
    // SAFETY: `config` made the context from a `&'static Heap`.
    let heap = unsafe { &*context.cast::<Heap>() };
    // SAFETY: `call` holds the lock, and the library expects other calls during a hook.
    unsafe { heap.lock.without(|| abort_on_panic(|| hook(heap))) }
}

/// The faulty call never resumes. The panic handler may allocate.
unsafe extern "C" fn on_fault(context: *mut c_void, fault: *const ffi::Fault) {
    // SAFETY: this is a hook, and the fault outlives it.
    unsafe { unlocked(context, |_| panic!("kheap: {}", Fault::new(&*fault))) }
}

unsafe extern "C" fn on_exhausted(context: *mut c_void, size: usize, align: usize) -> bool {
    let Ok(layout) = Layout::from_size_align(size, align) else { return false };
    // SAFETY: this is a hook.
    unsafe { unlocked(context, |heap| heap.hooks.shrinker.is_some_and(|hook| hook(heap, layout))) }
}
