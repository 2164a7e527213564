/* OpenSBI enters at 0x80200000. What lies outside program_start .. program_end may go to the heap. */
ENTRY(_start)

SECTIONS {
    . = 0x80200000;
    program_start = .;
    .text : { KEEP(*(.text.entry)) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.* .got .got.*) }
    .bss : ALIGN(16) {
        bss_start = .;
        *(.sbss .sbss.* .bss .bss.*)
        . = ALIGN(16) + 16K;
        stack_top = .;
    }
    program_end = .;
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
