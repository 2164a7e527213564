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
        self.take();
        let result = call();
        self.release();
        result
    }

    /// Lets others in while `call` runs, which must not unwind.
    ///
    /// # Safety
    ///
    /// The caller is inside `hold`, at a point where what the lock guards is fit for others.
    pub unsafe fn without<T>(&self, call: impl FnOnce() -> T) -> T {
        self.release();
        let result = call();
        self.take();
        result
    }

    fn take(&self) {
        while NEEDED && self.0.swap(true, Ordering::Acquire) {
            while self.0.load(Ordering::Relaxed) {
                core::hint::spin_loop();
            }
        }
    }

    fn release(&self) {
        if NEEDED {
            self.0.store(false, Ordering::Release);
        }
    }
}
