//! Finds the free memory in the device tree. It knows virt: two cells for each address and size, one
//! bank of RAM, and the firmware at the start of that.
use core::ffi::CStr;
use core::ops::Range;
use core::slice;

const MAGIC: usize = 0xd00d_feed;
const HEADER_SIZE: usize = 40;
const BEGIN_NODE: usize = 1;
const END_NODE: usize = 2;
const PROPERTY: usize = 3;
const END: usize = 9;

extern "C" {
    static program_start: u8;
    static program_end: u8;
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

fn word(tree: &[u8], at: usize) -> usize {
    number(&tree[at..at + 4])
}

fn name(tree: &[u8], at: usize) -> &[u8] {
    CStr::from_bytes_until_nul(&tree[at..])
        .expect("a name in the device tree has no end")
        .to_bytes()
}

/// Visits each `reg` property, with the name of the root's child that it is in or under.
fn each_reg(tree: &[u8], mut visit: impl FnMut(&[u8], &[u8])) {
    let (mut at, strings) = (word(tree, 8), word(tree, 12));
    let (mut depth, mut branch) = (0, &[][..]);
    loop {
        let token = word(tree, at);
        at += 4;
        match token {
            BEGIN_NODE => {
                depth += 1;
                if depth == 2 {
                    branch = name(tree, at);
                }
                at += name(tree, at).len() + 1;
            }
            END_NODE => depth -= 1,
            PROPERTY => {
                let value = &tree[at + 8..][..word(tree, at)];
                if name(tree, strings + word(tree, at + 4)) == b"reg" {
                    visit(branch, value);
                }
                at += 8 + value.len();
            }
            END => return,
            _ => {}
        }
        at = at.next_multiple_of(4);
    }
}

fn range(reg: &[u8]) -> Range<usize> {
    let start = number(&reg[..8]);
    start..start + number(&reg[8..16])
}

/// The RAM above the program, and that between the firmware and the program, which may be empty.
/// The tree itself is in the first.
///
/// # Safety
///
/// `tree` is what the firmware passed, and nothing has written over it.
pub unsafe fn free_ranges(tree: *const u8) -> [Range<usize>; 2] {
    let header = slice::from_raw_parts(tree, HEADER_SIZE);
    assert!(word(header, 0) == MAGIC, "no device tree at {tree:p}");
    let program = &raw const program_start as usize..&raw const program_end as usize;

    let (mut ram_end, mut firmware_end) = (None, None);
    each_reg(slice::from_raw_parts(tree, word(header, 4)), |branch, reg| {
        if branch == b"reserved-memory" {
            firmware_end = firmware_end.max(Some(range(reg).end));
        } else if branch.starts_with(b"memory@") && range(reg).contains(&program.start) {
            ram_end = Some(range(reg).end);
        }
    });
    // Firmware that does not say where it is may be anywhere below the program.
    let firmware_end = firmware_end.unwrap_or(program.start);
    assert!(
        firmware_end <= program.start,
        "memory above the program is reserved, up to {firmware_end:#x}"
    );
    let ram_end = ram_end.expect("the device tree lists no RAM around the program");
    [program.end..ram_end, firmware_end..program.start]
}
