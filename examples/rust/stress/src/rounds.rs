//! The rounds of docs/stress.md. Room is reserved before each push, so running out is no panic.
//!
//! Each item is filled with a word of its own, so two items that overlap cannot both pass.
use alloc::collections::TryReserveError;
use alloc::vec::Vec;
use core::hint::black_box;
use core::mem::size_of;

const ITEMS: usize = 15;
/// The odd ones.
const KEPT: usize = ITEMS / 2;

type Item = Vec<u8>;

fn item_size(round: usize, index: usize) -> usize {
    (32 << index) + round
}

/// An odd factor maps distinct numbers to distinct words, and spreads them over all eight bytes.
fn stamp(round: usize, index: usize) -> u64 {
    ((round * ITEMS + index + 1) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn make_item(round: usize, index: usize) -> Result<Item, TryReserveError> {
    let (size, stamp) = (item_size(round, index), stamp(round, index));
    let mut item = Item::new();
    item.try_reserve_exact(size)?;
    item.resize(size, stamp as u8);
    // SAFETY: any eight bytes are a u64, and the reverse.
    unsafe { item.align_to_mut::<u64>() }.1.fill(stamp);
    Ok(item)
}

fn check_item(item: &Item, round: usize, index: usize) {
    let stamp = stamp(round, index);
    // The compiler trusts the allocator, and could answer without reading.
    // SAFETY: any eight bytes are a u64.
    let (head, words, tail) = unsafe { black_box(item).align_to::<u64>() };
    let intact = item.len() == item_size(round, index)
        && words.iter().all(|&word| word == stamp)
        && head.iter().chain(tail).all(|&byte| byte == stamp as u8);
    assert!(
        intact,
        "Violation in round {round}: item {index} ({} bytes at {:p}) has been overwritten",
        item.len(),
        item.as_ptr()
    );
}

fn make_items(items: &mut Vec<Item>, round: usize) -> Result<(), TryReserveError> {
    for index in 0..ITEMS {
        let item = make_item(round, index)?;
        items.try_reserve(1)?;
        items.push(item);
    }
    Ok(())
}

/// A round that fails leaves the pool as it was.
pub fn run(pool: &mut Vec<Item>, round: usize) -> Result<(), TryReserveError> {
    let mut items = Vec::new();
    let made = make_items(&mut items, round);
    for index in (0..items.len()).rev() {
        check_item(&items[index], round, index);
        if index % 2 == 0 {
            items.remove(index);
        }
    }
    made?;
    pool.try_reserve(items.len())?;
    pool.append(&mut items);
    Ok(())
}

/// Checks all that `rounds` rounds have kept, and returns its bytes.
pub fn check_pool(pool: &[Item], rounds: usize) -> usize {
    assert!(pool.len() == rounds * KEPT, "Violation: {rounds} rounds kept {} items", pool.len());
    for (at, item) in pool.iter().enumerate() {
        check_item(item, at / KEPT, at % KEPT * 2 + 1);
    }
    pool.iter().map(Vec::len).sum()
}

/// The capacity of a `Vec<Item>` once it has made room for `length`.
fn grown(capacity: usize, length: usize) -> usize {
    if length <= capacity {
        capacity
    } else {
        length.max(2 * capacity).max(4)
    }
}

/// The rounds that a heap with no overhead completes in `memory` bytes. A round peaks when its last
/// item is made, and again when the pool has grown.
pub fn limit(memory: usize) -> usize {
    let outer = (1..=ITEMS).fold(0, grown);
    let buffers = |pool| (outer + pool) * size_of::<Item>();
    let (mut round, mut kept, mut pool) = (0, 0, 0);
    loop {
        let bytes =
            |first| (first..ITEMS).step_by(2).map(|index| item_size(round, index)).sum::<usize>();
        kept += bytes(1);
        let with_all_items = kept + bytes(0) + buffers(pool);
        pool = grown(pool, (round + 1) * KEPT);
        if with_all_items.max(kept + buffers(pool)) > memory {
            return round;
        }
        round += 1;
    }
}
