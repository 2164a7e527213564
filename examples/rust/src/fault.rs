//! What the library reports of misuse and damage.
use core::fmt;

use crate::ffi;

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// The address is in free memory.
    DoubleFree,
    /// It is outside the heap, or inside a block.
    BadPointer,
    /// Bytes after the block's end were written.
    Overflow,
    /// The block was written after it was freed.
    UseAfterFree,
    /// The heap's own records are damaged.
    Corruption,
}

/// What went wrong, and where. It prints as `overflow of 0x80412a40 (64 bytes)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// What went wrong.
    pub kind: FaultKind,
    /// The block that was written. For corruption, the damage is in or beside what lies here.
    pub address: usize,
    /// Of the block or free stretch at that address; 0 if there is none.
    pub size: usize,
    /// Return address of the block's allocation; 0 without `guard`.
    pub allocated_by: usize,
}

impl Fault {
    pub(crate) fn new(fault: &ffi::Fault) -> Self {
        let kind = match fault.kind {
            ffi::FAULT_DOUBLE_FREE => FaultKind::DoubleFree,
            ffi::FAULT_BAD_POINTER => FaultKind::BadPointer,
            ffi::FAULT_OVERFLOW => FaultKind::Overflow,
            ffi::FAULT_USE_AFTER_FREE => FaultKind::UseAfterFree,
            _ => FaultKind::Corruption,
        };
        let (address, allocated_by) = (fault.address as usize, fault.allocated_by as usize);
        Self { kind, address, size: fault.size, allocated_by }
    }
}

/// kheap_fault_name is inline, so the library has no symbol for it.
impl fmt::Display for FaultKind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::DoubleFree => "double free",
            Self::BadPointer => "bad pointer",
            Self::Overflow => "overflow",
            Self::UseAfterFree => "write after free",
            Self::Corruption => "heap corruption",
        })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} of {:#x} ({} bytes)", self.kind, self.address, self.size)
    }
}
