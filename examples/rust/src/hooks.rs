//! The functions that the library calls back.
use core::ffi::c_void;

use crate::lock::Lock;
use crate::unwind::abort_on_panic;
use crate::{ffi, Fault};

/// A panic cannot leave an `extern "C"` function, so the faulty call never resumes. A hook may call
/// the heap, so the lock is released for a panic handler that allocates.
pub unsafe extern "C" fn on_fault(lock: *mut c_void, fault: *const ffi::Fault) {
    // SAFETY: the context is the one from `add_memory`, and the fault outlives this call.
    let (lock, fault) = unsafe { (&*lock.cast::<Lock>(), &*fault) };
    lock.release();
    abort_on_panic(|| panic!("kheap: {}", Fault::new(fault)))
}
