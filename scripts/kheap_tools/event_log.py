"""Reads the event log of docs/observing.md out of a serial log, and follows each block through it."""
import re
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Iterator, NamedTuple, Optional

from .text_files import FileError, TextFile

VERSION = 1
BOOTS_NAMED = 5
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
    """One boot's records."""
    timebase: Optional[int] = None
    events: list[Event] = field(default_factory=list)
    scopes: dict[int, tuple[int, str]] = field(default_factory=dict)
    frames: dict[int, dict[int, int]] = field(default_factory=dict)
    reserved: dict[int, int] = field(default_factory=dict)
    totals: Optional[Totals] = None
    damaged_lines: int = 0
    clashes: int = 0
    first_line: int = 0
    last_line: int = 0
    file_notes: list[str] = field(default_factory=list)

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

    def describe(self) -> str:
        parts = {(True, True): "a whole boot", (True, False): "the start of a boot",
                 (False, True): "the tail of a boot", (False, False): "the middle of a boot"}
        part = parts[self.timebase is not None, self.totals is not None]
        return f"{part} (lines {self.first_line} to {self.last_line}, events: {len(self.events):,})"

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


def records_in(file: TextFile) -> Iterator[tuple[int, str]]:
    """With their line numbers. One of another version is empty, and so counts as damaged."""
    for number, line in file.lines():
        parts = MARK.split(line.replace("\0", ""))
        for version, record in zip(parts[1::2], parts[2::2]):
            if int(version) > VERSION and record.startswith("begin"):
                raise LogError(f"{file.path}:{number}: a log of version {version} needs a later kheap")
            yield number, record if int(version) == VERSION else ""


def starts_again(log: Log, records: list[tuple[int, str]], index: int) -> bool:
    """Whether the next event goes back in the sequence, as that of a boot whose `begin` is lost does."""
    ahead = Log()
    while index < len(records) and not ahead.events and not records[index][1].startswith("begin"):
        ahead.add(records[index][1])
        index += 1
    if not ahead.events:
        return False
    sequence, seen = ahead.events[0].sequence, {event.sequence for event in log.events}
    return not seen or sequence in seen or sequence < min(seen)


def boots_in(records: list[tuple[int, str]]) -> list[Log]:
    boots = [Log()]
    for index, (number, record) in enumerate(records):
        log = boots[-1]
        begins = record.startswith("begin") and (log.events or log.totals)
        follows_end = log.totals and records[index - 1][1].startswith("end")
        if begins or (follows_end and starts_again(log, records, index)):
            boots.append(log := Log())
        log.damaged_lines += not log.add(record)
        log.first_line, log.last_line = log.first_line or number, number
    for log in boots:
        by_sequence = {event.sequence: event for event in log.events}
        log.clashes = len(set(log.events)) - len(by_sequence)
        log.events = sorted(by_sequence.values())
    return boots


def wholeness(log: Log) -> tuple[bool, bool, bool]:
    began = log.timebase is not None
    return bool(log.events), began and log.totals is not None, began


def read_log(path: Path) -> Log:
    """Of several boots, the first of those that are most nearly whole."""
    file = TextFile(path)
    try:
        boots = boots_in(list(records_in(file)))
    except FileError as error:
        raise LogError(str(error)) from None
    log = max(boots, key=wholeness)
    if log.timebase is None and not log.events:
        cause = file.flaw or f"no line with '@kheap{VERSION}'"
        raise LogError(f"{path}: there is no event log in it ({cause})")
    if file.flaw:
        log.file_notes.append(f"{file.flaw.capitalize()}.")
    if others := [boot.describe() for boot in boots if boot is not log]:
        more = f"; and {len(others) - BOOTS_NAMED:,} more" if len(others) > BOOTS_NAMED else ""
        log.file_notes.append(f"This is {log.describe()}. Also in the file, and left out: "
                              f"{'; '.join(others[:BOOTS_NAMED])}{more}.")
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
    if log.clashes:
        found.append(f"Events left out because another has their sequence number: {log.clashes:,}. "
                     "The log may mix two boots whose `end` and `begin` are lost.")
    return found + log.file_notes
