//! QEMU's virt machine under OpenSBI: the way in, the console, traps and the way out.
use core::arch::{asm, global_asm};
use core::fmt::{self, Write};
use core::panic::PanicInfo;

const SBI_PUTCHAR: usize = 1;

/// The test device. Unlike an SBI shutdown, it carries an exit status.
const FINISHER: *mut u32 = 0x10_0000 as *mut u32;
const FINISHER_PASS: u32 = 0x5555;
const FINISHER_FAIL: u32 = 1 << 16 | 0x3333;

// The firmware starts one hart, with its id in a0 and the device tree in a1. `tp` is the CPU's number.
global_asm!(
    r#"
    .section .text.entry, "ax"
    .globl _start
_start:
    lla t0, bss_start
    lla sp, stack_top
1:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, sp, 1b
    li tp, 0
    lla t0, 2f
    csrw stvec, t0
    tail {main}

    .balign 4
2:  lla sp, stack_top
    csrr a0, scause
    csrr a1, sepc
    csrr a2, stval
    tail {trap}
    "#,
    main = sym crate::main,
    trap = sym trap,
);

pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            // SAFETY: the call changes only a0.
            unsafe { asm!("ecall", in("a7") SBI_PUTCHAR, inout("a0") usize::from(byte) => _) };
        }
        Ok(())
    }
}

macro_rules! println {
    ($($argument:tt)*) => {{
        use core::fmt::Write;
        let _ = writeln!($crate::machine::Console, $($argument)*);
    }};
}

pub fn power_off(passed: bool) -> ! {
    // SAFETY: virt has the device at this address, and paging is off.
    unsafe { FINISHER.write_volatile(if passed { FINISHER_PASS } else { FINISHER_FAIL }) };
    loop {
        core::hint::spin_loop();
    }
}

extern "C" fn trap(cause: usize, pc: usize, address: usize) -> ! {
    panic!("trap: cause {cause:#x}, pc {pc:#x}, address {address:#x}");
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    println!("{}", info.message());
    power_off(false)
}
