//! One caller at a time. With `smp` the library sees to that itself, and this does nothing.
use core::sync::atomic::{AtomicBool, Ordering};

const NEEDED: bool = !cfg!(feature = "smp");

pub struct Lock(AtomicBool);

impl Lock {
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    /// `call` must not unwind, or the lock stays held.
    pub fn hold<T>(&self, call: impl FnOnce() -> T) -> T {
        while NEEDED && self.0.swap(true, Ordering::Acquire) {
            while self.0.load(Ordering::Relaxed) {
                core::hint::spin_loop();
            }
        }
        let result = call();
        self.release();
        result
    }

    /// Only for the holder. From inside `hold`, only if the call will never return.
    pub fn release(&self) {
        if NEEDED {
            self.0.store(false, Ordering::Release);
        }
    }
}
