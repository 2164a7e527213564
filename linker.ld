/* The kernel's layout in memory. OpenSBI enters it at 0x80200000. The heap may have any page that
 * is not between kernel_start and kernel_end, so nothing is padded more than it must be.
 *
 *   0x80200000
 *   | .text | .rodata | .data | .bss |   | .boot |
 *   ^ kernel_start                   ^ kernel_end */
OUTPUT_ARCH(riscv)
ENTRY(_start)
/* entry.S jumps to this function, which it knows only as boot_function. */
boot_function = kernel_main;

PHDRS {
    text PT_LOAD FLAGS(5);
    data PT_LOAD FLAGS(6);
    boot PT_LOAD FLAGS(5);
}

SECTIONS {
    . = 0x80200000;
    kernel_start = .;

    .text : {
        KEEP(*(.text.entry))
        EXCLUDE_FILE(*/fdt.c.o */machine.c.o) *(.text .text.*)
    } :text
    .rodata : { EXCLUDE_FILE(*/fdt.c.o */machine.c.o) *(.rodata .rodata.* .srodata .srodata.*) } :text
    .data : { *(.data .data.* .sdata .sdata.* .got .got.*) } :data

    .bss : ALIGN(16) {
        bss_start = .;
        *(.sbss .sbss.* .bss .bss.* COMMON)
        . = ALIGN(16);
        bss_end = .;
    } :data

    kernel_end = .;

    /* The .boot section holds fdt.c and machine.c, which read the device tree. They finish before
     * any page is handed out, so they lie past kernel_end and the heap may reuse their memory. The
     * section starts on a page of its own, because QEMU is slow to write to a page from which it
     * has run code. */
    .boot ALIGN(4096) : { *(.text .text.* .rodata .rodata.* .srodata .srodata.*) } :boot

    /DISCARD/ : { *(.eh_frame .note .note.*) }
}
