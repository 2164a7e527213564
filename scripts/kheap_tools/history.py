"""Follows each block through the events. Times are indices of events."""
from array import array
from typing import Optional

from .event_log import Events, Kind
from .progress import Progress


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

        # The calls, for a replay.
        self.op_kind, self.op_block, self.op_size = array("B"), array("I"), array("Q")

        for index in (progress or Progress()).count("Following the blocks", self.length):
            self.follow(index)
            self.live_bytes.append(self.bytes)
        self.peak = max(self.live_bytes, default=0)
        self.peak_at = self.live_bytes.index(self.peak) if self.live_bytes else 0

    def leave(self, address: int, index: int) -> Optional[int]:
        stay = self.live.pop(address, None)
        if stay is not None:
            self.end[stay] = index
            self.bytes -= self.events.size[self.start[stay]]
        return stay

    def add_op(self, kind: int, stay: int, size: int = 0) -> None:
        self.op_kind.append(kind)
        self.op_block.append(self.block[stay])
        self.op_size.append(size)

    def follow(self, index: int) -> None:
        events = self.events
        kind, address, size = events.kind[index], events.address[index], events.size[index]
        if kind == Kind.SUSPICIOUS:
            return
        is_new = kind == Kind.ALLOC
        before = None if is_new else self.leave(events.previous[index], index)
        self.unmatched += not is_new and before is None
        if address in self.live:
            self.unmatched += 1
            self.add_op(Kind.FREE, self.live[address])
            self.leave(address, index)
        if kind == Kind.FREE:
            if before is not None:
                self.add_op(kind, before)
            return

        stay = self.live[address] = len(self.start)
        self.start.append(index)
        self.end.append(self.length)
        self.block.append(self.blocks if before is None else self.block[before])
        self.bytes += size
        if before is None:
            self.blocks += 1
            self.add_op(Kind.ALLOC, stay, size)
        elif kind == Kind.REALLOC or size != events.size[self.start[before]]:
            self.add_op(Kind.REALLOC, stay, size)
