//! Why a call was refused.
// build.rs sets the cfg. It cannot declare it, as Cargo before 1.80 warns of that.
#![allow(unexpected_cfgs)]
use core::ffi::c_int;
use core::fmt;

use crate::ffi;

/// Why memory was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// It could not hold a block, or, as the first memory, the heap's own state.
    TooSmall,
    /// The heap has some of it already.
    Overlap,
    /// The library cannot use a region of that size or at that address.
    Invalid,
}

impl Error {
    pub(crate) fn from_status(status: c_int) -> Result<(), Self> {
        match status {
            ffi::OK => Ok(()),
            ffi::TOO_SMALL => Err(Self::TooSmall),
            ffi::OVERLAP => Err(Self::Overlap),
            _ => Err(Self::Invalid),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::TooSmall => "the memory is too small",
            Self::Overlap => "the heap has some of the memory already",
            Self::Invalid => "the memory's address or size is not valid",
        })
    }
}

#[cfg(not(kheap_no_core_error))]
#[clippy::msrv = "1.81"]
impl core::error::Error for Error {}

/// A [`ByteHeap`](crate::ByteHeap) has no room for the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

impl fmt::Display for NoMemory {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("the heap has no room for the block")
    }
}

#[cfg(not(kheap_no_core_error))]
#[clippy::msrv = "1.81"]
impl core::error::Error for NoMemory {}
