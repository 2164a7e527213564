"""Follows each block through the events. Times are indices of events.

Overlapping calls of several harts are in the order of their sequence numbers, so the peak can differ from the heap's
by those calls."""
from array import array
from itertools import count
from typing import Optional

from .event_log import Events, Kind
from .progress import Progress

NO_BLOCK = -1
ALLOC, FREE, REALLOC, HAND_OVER, SUSPICIOUS = map(int, Kind)


class History:
    """A *stay* is a block's time at one address, with one size and one scope: from the event `start`
    up to `end`, which is the number of events if it never ends. A block whose free is missing ends
    when its address is given out again."""

    def __init__(self, events: Events, progress: Optional[Progress] = None) -> None:
        self.events = events
        self.length = len(events.kind)
        self.start, self.end, self.block = array("I"), array("I"), array("I")
        self.live_bytes = array("Q")
        self.live: dict[int, int] = {}  # the stay at each address
        self.bytes = self.blocks = self.unmatched = 0

        # For a replay: the block that each event is a call on, and any whose missing free it implies.
        self.op_block = array("i")
        self.displaced: dict[int, int] = {}

        for stretch in (progress or Progress()).stretches("Following the blocks", self.length):
            self.follow(stretch)
        self.peak = max(self.live_bytes, default=0)
        self.peak_at = self.live_bytes.index(self.peak) if self.live_bytes else 0

    def follow(self, stretch: slice) -> None:
        """The usual events are dealt with in place, as a call for each would double the time."""
        events, live, start, sizes, total = self.events, self.live, self.start, self.events.size, self.bytes
        columns = (column[stretch] for column in (events.kind, events.address, events.previous, sizes))
        for index, kind, address, previous, size in zip(count(stretch.start), *columns):
            block = NO_BLOCK
            if kind == ALLOC and address not in live:
                block = self.blocks
                self.blocks += 1
                self.begin_stay(index, address, block)
                total += size
            elif kind == FREE and previous == address and address in live:
                stay = live.pop(address)
                self.end[stay] = index
                block = self.block[stay]
                total -= sizes[start[stay]]
            elif kind != SUSPICIOUS:
                block, change = self.follow_unusual(index, kind, address, previous)
                total += change
            self.op_block.append(block)
            self.live_bytes.append(total)
        self.bytes = total

    def begin_stay(self, index: int, address: int, block: int) -> None:
        self.live[address] = len(self.start)
        self.start.append(index)
        self.end.append(self.length)
        self.block.append(block)

    def end_stay(self, index: int, address: int) -> tuple[int, int]:
        """The block that was there, if any, and its size."""
        if (stay := self.live.pop(address, None)) is None:
            return NO_BLOCK, 0
        self.end[stay] = index
        return self.block[stay], self.events.size[self.start[stay]]

    def follow_unusual(self, index: int, kind: int, address: int, previous: int) -> tuple[int, int]:
        """Returns the block that the event is a call on, if it is one, and the change in live bytes."""
        block, old_size = (NO_BLOCK, 0) if kind == ALLOC else self.end_stay(index, previous)
        displaced, displaced_size = self.end_stay(index, address)
        self.unmatched += (kind != ALLOC and block == NO_BLOCK) + (displaced != NO_BLOCK)
        if displaced != NO_BLOCK:
            self.displaced[index] = displaced
        if kind == FREE:
            return block, -old_size - displaced_size

        size = self.events.size[index]
        is_call = kind != HAND_OVER or block == NO_BLOCK or size != old_size
        if block == NO_BLOCK:
            block = self.blocks
            self.blocks += 1
        self.begin_stay(index, address, block)
        return block if is_call else NO_BLOCK, size - old_size - displaced_size
