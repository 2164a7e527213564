//! The linked port of kheap.h, written in Rust.

/// What the feature `smp` needs from the program. Hand it to [`port!`](crate::port!) once.
///
/// # Safety
///
/// From `irq_save` to its `irq_restore`, no handler that uses a heap may run on this hart. The pairs
/// nest. No function here may use a heap.
pub unsafe trait Port {
    /// This hart's number, below `KHEAP_MAX_CPUS` (8 by default). Harts may share one. It is also
    /// called with interrupts on.
    fn cpu() -> u32;

    /// Turns interrupts off, and returns the state before.
    fn irq_save() -> usize;

    /// Brings that state back.
    ///
    /// # Safety
    ///
    /// `state` comes from this hart's latest `irq_save` that has not been restored.
    unsafe fn irq_restore(state: usize);
}

/// Defines the library's three port functions from a [`Port`]. Without it, `smp` does not link.
#[macro_export]
macro_rules! port {
    ($port:ty) => {
        const _: () = {
            #[no_mangle]
            extern "C" fn kheap_port_cpu() -> u32 {
                <$port as $crate::Port>::cpu()
            }

            #[no_mangle]
            extern "C" fn kheap_port_irq_save() -> usize {
                <$port as $crate::Port>::irq_save()
            }

            #[no_mangle]
            unsafe extern "C" fn kheap_port_irq_restore(state: usize) {
                // SAFETY: the library pairs its calls.
                unsafe { <$port as $crate::Port>::irq_restore(state) }
            }
        };
    };
}
