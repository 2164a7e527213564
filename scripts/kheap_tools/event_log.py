"""The records of the event log in docs/formats.md, and which boot each belongs to."""
import re
from array import array
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import islice, repeat
from operator import lt
from typing import NamedTuple, Optional

from .dumps import Layout

VERSION = 1  # of the mark
NUMBER = r"([0-9a-f]{1,16})"
NUMBERS_IN = {"begin": 1, "frame": 3, "reserved": 2, "end": 7}
RECORDS = {name: re.compile(" ".join([name] + [NUMBER] * count) + ";")
           for name, count in NUMBERS_IN.items()}
RECORDS["scope"] = re.compile(f"scope {NUMBER} {NUMBER} (?P<name>.*);")

# The numbers of an event are one group. No block has a size of more than ten digits.
EVENT_FORM = "event ([0-9a-f]{1,16} ZEROS[0-4]" + " [0-9a-f]{1,16}" * 6 + " ZEROS[0-9a-f]{1,10});"
EVENT = re.compile(EVENT_FORM.replace("ZEROS", "0{0,15}", 1).replace("ZEROS", "0{0,6}"))

# A line with just one, as the library writes it, is quicker to match.
EVENT_LINE = re.compile(f"[^@]*@kheap{VERSION} {EVENT_FORM.replace('ZEROS', '')}[^@]*")


def match_record(text: str) -> Optional["re.Match[str]"]:
    name = text.partition(" ")[0]
    form = EVENT if name == "event" else RECORDS.get(name)
    return form.match(text) if form else None


class Kind(IntEnum):
    ALLOC = 0
    FREE = 1
    REALLOC = 2
    HAND_OVER = 3
    SUSPICIOUS = 4


class Events(NamedTuple):
    """A column for each field, as a million tuples would take half a gigabyte."""
    sequence: "array[int]"
    kind: "array[int]"
    time: "array[int]"
    cpu: "array[int]"
    scope: "array[int]"
    site: "array[int]"
    address: "array[int]"
    previous: "array[int]"
    size: "array[int]"


FIELDS = len(Events._fields)


def columns_of(rows: "array[int]") -> Events:
    return Events(*(rows[index::FIELDS] for index in range(FIELDS)))


class Totals(NamedTuple):
    allocs: int
    frees: int
    reallocs: int
    suspicious: int
    live: int
    peak: int
    dropped: int


@dataclass
class EventLog:
    """One boot's records. The events gather in `rows` until `finish` puts them in order."""
    timebase: Optional[int] = None
    rows: "array[int]" = field(default_factory=lambda: array("Q"))
    events: Events = field(default_factory=lambda: columns_of(array("Q")))
    scopes: dict[int, tuple[int, str]] = field(default_factory=dict)
    frames: dict[int, dict[int, int]] = field(default_factory=dict)
    reserved: dict[int, int] = field(default_factory=dict)
    layout: Layout = field(default_factory=Layout)
    totals: Optional[Totals] = None
    damaged_lines: int = 0
    is_garbled: bool = False
    lacks_lines: bool = False
    clashes: int = 0
    highest_sequence: int = -1
    first_line: int = 0
    last_line: int = 0
    last_event_line: int = 0

    def __len__(self) -> int:
        return len(self.rows) // FIELDS + len(self.events.kind)

    def add_events(self, first_line: int, last_line: int, events: list[str]) -> None:
        """Many at once, each being the group of EVENT."""
        numbers = list(map(int, " ".join(events).split(), repeat(16)))
        self.rows.fromlist(numbers)
        self.highest_sequence = max(self.highest_sequence, max(numbers[::FIELDS]))
        self.first_line = self.first_line or first_line
        self.last_line = self.last_event_line = last_line

    def add(self, line: int, record: str) -> None:
        self.first_line, self.last_line = self.first_line or line, line
        name = record.partition(" ")[0]
        if not (match := match_record(record)):
            self.damaged_lines += 1
        elif name == "event":
            self.add_events(line, line, [match[1]])
        elif name == "scope":
            self.scopes[int(match[1], 16)] = (int(match[2], 16), match["name"])
        else:
            self.add_numbers(name, [int(word, 16) for word in match.groups()])

    def add_numbers(self, name: str, numbers: list[int]) -> None:
        if name == "frame":
            self.frames.setdefault(numbers[0], {})[numbers[1]] = numbers[2]
        elif name == "reserved":
            self.reserved[numbers[0]] = numbers[1]
        elif name == "begin":
            self.timebase = numbers[0]
        else:
            self.totals = Totals(*numbers)

    def is_continued_by(self, later: "EventLog") -> bool:
        """Not if that goes back in the sequence, as a boot whose `begin` is lost does."""
        if later.timebase is not None or not later.rows or not self.rows:
            return later.timebase is None and not later.rows
        if later.rows[0] > self.highest_sequence:
            return True
        seen = self.rows[::FIELDS]
        return later.rows[0] not in seen and later.rows[0] > min(seen)

    def absorb(self, later: "EventLog") -> None:
        self.rows += later.rows
        self.scopes |= later.scopes
        self.reserved |= later.reserved
        for site, frames in later.frames.items():
            self.frames.setdefault(site, {}).update(frames)
        self.totals = later.totals if later.rows else later.totals or self.totals
        self.damaged_lines += later.damaged_lines
        self.is_garbled |= later.is_garbled
        self.lacks_lines |= later.lacks_lines
        self.highest_sequence = max(self.highest_sequence, later.highest_sequence)
        self.last_line = max(self.last_line, later.last_line)
        self.last_event_line = max(self.last_event_line, later.last_event_line)

    def finish(self) -> None:
        """Of events with one sequence number, the last stays."""
        events, self.rows = columns_of(self.rows), array("Q")
        sequence = events.sequence
        if not all(map(lt, sequence, islice(sequence, 1, None))):
            order = array("L")
            for index in sorted(range(len(sequence)), key=sequence.__getitem__):
                if order and sequence[order[-1]] == sequence[index]:
                    twin = order.pop()
                    self.clashes += any(column[twin] != column[index] for column in events)
                order.append(index)
            for column in events:
                column[:] = array("Q", map(column.__getitem__, order))
        self.events = events

    def wholeness(self) -> tuple[bool, bool, bool]:
        began = self.timebase is not None
        return len(self) > 0, began and self.totals is not None, began

    def describe(self) -> str:
        parts = {(True, True): "a whole boot", (True, False): "the start of a boot",
                 (False, True): "the tail of a boot", (False, False): "the middle of a boot"}
        part = parts[self.timebase is not None, self.totals is not None]
        return f"{part} (lines {self.first_line} to {self.last_line}, events: {len(self):,})"

    def addresses_of(self, site: int) -> list[int]:
        return [address for _, address in sorted(self.frames.get(site, {}).items())]


class Boots:
    """Each `begin` and each `end` closes a piece. The piece after an `end` may go on with its boot."""

    def __init__(self) -> None:
        self.closed: list[EventLog] = []
        self.current = EventLog()

    def piece(self, begins: bool = False) -> EventLog:
        """The one that the next record belongs to."""
        if self.current.totals or (begins and self.current.rows):
            self.close()
        return self.current

    def latest(self) -> EventLog:
        return self.current if self.current.first_line or not self.closed else self.closed[-1]

    def close(self) -> None:
        if self.closed and self.closed[-1].is_continued_by(self.current):
            self.closed[-1].absorb(self.current)
        elif self.current.first_line:
            self.closed.append(self.current)
        self.current = EventLog()
