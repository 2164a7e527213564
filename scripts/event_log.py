"""Reads the event log of docs/observing.md out of a serial log, and follows each block through it."""
import re
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Optional

from traces import encoding_of

VERSION = 1
MARK = re.compile(r"@kheap(\d+) ")
NUMBER = r"([0-9a-f]{1,16})"
NUMBERS_IN = {"begin": 1, "event": 9, "frame": 3, "reserved": 2, "end": 7}
RECORDS = {name: re.compile(" ".join([name] + [NUMBER] * count) + ";")
           for name, count in NUMBERS_IN.items()}
RECORDS["scope"] = re.compile(f"scope {NUMBER} {NUMBER} (?P<name>.*);")


class LogError(Exception):
    """A log of which nothing can be made."""


class Kind(IntEnum):
    ALLOC = 0
    FREE = 1
    REALLOC = 2
    HAND_OVER = 3
    SUSPICIOUS = 4


class Event(NamedTuple):
    sequence: int
    kind: int
    time: int
    cpu: int
    scope: int
    site: int
    address: int
    previous: int
    size: int


class Totals(NamedTuple):
    allocs: int
    frees: int
    reallocs: int
    suspicious: int
    live: int
    peak: int
    dropped: int


@dataclass
class Log:
    timebase: Optional[int] = None
    events: list[Event] = field(default_factory=list)
    scopes: dict[int, tuple[int, str]] = field(default_factory=dict)
    frames: dict[int, dict[int, int]] = field(default_factory=dict)
    reserved: dict[int, int] = field(default_factory=dict)
    totals: Optional[Totals] = None
    damaged_lines: int = 0
    later_runs: int = 0

    def add(self, record: str) -> bool:
        name = record.partition(" ")[0]
        match = RECORDS[name].match(record) if name in RECORDS else None
        if not match:
            return False
        if name == "scope":
            self.scopes[int(match[1], 16)] = (int(match[2], 16), match["name"])
            return True
        numbers = [int(word, 16) for word in match.groups()]
        if name == "event":
            if numbers[1] > max(Kind):
                return False
            self.events.append(Event(*numbers))
        elif name == "frame":
            self.frames.setdefault(numbers[0], {})[numbers[1]] = numbers[2]
        elif name == "reserved":
            self.reserved[numbers[0]] = numbers[1]
        elif name == "begin":
            self.timebase = numbers[0]
        else:
            self.totals = Totals(*numbers)
        return True

    def addresses_of(self, site: int) -> list[int]:
        return [address for _, address in sorted(self.frames.get(site, {}).items())]

    def scope_name(self, scope: int) -> str:
        """With the names of the scopes around it."""
        names: list[str] = []
        while scope and len(names) <= len(self.scopes):
            parent, name = self.scopes.get(scope, (0, ""))
            names.append(name or f"scope {scope:#x}")
            scope = parent
        return " / ".join(reversed(names)) or "no scope"


def read_log(path: Path) -> Log:
    """Only the first run in the file is read."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise LogError(f"{path}: {error.strerror}") from None
    log = Log()
    for number, line in enumerate(data.decode(encoding_of(data), "replace").split("\n"), 1):
        parts = MARK.split(line)
        for version, record in zip(parts[1::2], parts[2::2]):
            if int(version) > VERSION and record.startswith("begin"):
                raise LogError(f"{path}:{number}: a log of version {version} needs a later kheap")
            log.later_runs += record.startswith("begin") and bool(log.events)
            if not log.later_runs and (int(version) != VERSION or not log.add(record)):
                log.damaged_lines += 1
    if log.timebase is None and not log.events:
        raise LogError(f"{path}: there is no event log in it (no line with '@kheap{VERSION}')")
    log.events = sorted({event.sequence: event for event in log.events}.values())
    return log


@dataclass
class Stay:
    """A block's time at one address, with one size and one scope. Times are indices of events."""
    block: int
    event: Event
    start: int
    end: Optional[int] = None

    def is_live_at(self, index: int) -> bool:
        return self.start <= index and (self.end is None or index < self.end)


class History:
    """What was live when. A block whose free is missing ends when its address is given out again."""

    def __init__(self, log: Log) -> None:
        self.stays: list[Stay] = []
        self.live_bytes: list[int] = []
        self.ops: list[tuple[str, int, int]] = []
        self.blocks = 0
        self.unmatched = 0
        self.live: dict[int, Stay] = {}
        self.bytes = 0
        for index, event in enumerate(log.events):
            if event.kind != Kind.SUSPICIOUS:
                self.follow(index, event)
            self.live_bytes.append(self.bytes)
        self.peak = max(self.live_bytes, default=0)
        self.peak_at = self.live_bytes.index(self.peak) if self.live_bytes else 0

    def leave(self, address: int, index: int) -> Optional[Stay]:
        stay = self.live.pop(address, None)
        if stay:
            stay.end = index
            self.bytes -= stay.event.size
        return stay

    def follow(self, index: int, event: Event) -> None:
        before = None if event.kind == Kind.ALLOC else self.leave(event.previous, index)
        displaced = self.leave(event.address, index)
        self.unmatched += bool(displaced) + (event.kind != Kind.ALLOC and not before)
        if displaced:
            self.ops.append(("f", displaced.block, 0))
        if event.kind == Kind.FREE:
            if before:
                self.ops.append(("f", before.block, 0))
            return
        stay = self.live[event.address] = Stay(before.block if before else self.blocks, event, index)
        self.stays.append(stay)
        self.bytes += event.size
        self.blocks += not before
        if not before or event.size != before.event.size or event.kind == Kind.REALLOC:
            self.ops.append(("r" if before else "a", stay.block, event.size))


def gaps(log: Log, history: History) -> list[str]:
    """What the log lacks, in sentences."""
    found = []
    if log.timebase is None:
        found.append("The start of the log is missing.")
    if log.totals is None:
        found.append("The log is cut short: its end, with the heap's own totals, is missing.")
    elif log.totals.dropped:
        found.append(f"Full rings dropped {log.totals.dropped:,} events.")
    if log.damaged_lines:
        found.append(f"Damaged lines left out: {log.damaged_lines:,}.")
    if log.events and (missing := log.events[-1].sequence + 1 - len(log.events)):
        found.append(f"Events missing from the sequence: {missing:,}.")
    calls = sum(event.kind <= Kind.REALLOC for event in log.events)
    if log.totals and calls < sum(log.totals[:3]):
        found.append(f"The log has {calls:,} of the {sum(log.totals[:3]):,} calls that the heap "
                     "counted; the rest were lost or not sampled.")
    if history.unmatched:
        found.append(f"Events whose block's earlier event is missing: {history.unmatched:,}.")
    if log.later_runs:
        found.append(f"Later runs in the file left out: {log.later_runs:,}.")
    return found
