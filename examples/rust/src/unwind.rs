//! Keeps a panic out of the library's frames. Before Rust 1.81, `extern "C"` does not.

struct Barrier;

impl Drop for Barrier {
    /// Runs only while unwinding, where a second panic aborts.
    fn drop(&mut self) {
        panic!("kheap: a panic cannot unwind through the heap");
    }
}

/// For all Rust code that the library calls and that may panic.
pub fn abort_on_panic<T>(call: impl FnOnce() -> T) -> T {
    let barrier = Barrier;
    let result = call();
    core::mem::forget(barrier);
    result
}
