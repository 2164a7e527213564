//! A port for supervisor mode, with the CPU's number in `tp`.
use core::arch::asm;

const SSTATUS_SIE: usize = 2;

struct Supervisor;

// SAFETY: no handler runs while SIE is clear. Without `nomem`, no access moves across the switch.
unsafe impl kheap::Port for Supervisor {
    fn cpu() -> u32 {
        let cpu;
        unsafe { asm!("mv {}, tp", out(reg) cpu) };
        cpu
    }

    fn irq_save() -> usize {
        let status: usize;
        unsafe { asm!("csrrci {}, sstatus, {}", out(reg) status, const SSTATUS_SIE) };
        status & SSTATUS_SIE
    }

    unsafe fn irq_restore(state: usize) {
        asm!("csrs sstatus, {}", in(reg) state);
    }
}

kheap::port!(Supervisor);
