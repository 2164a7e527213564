"""The records of kheap_dump, as in docs/formats.md, and which run of which heap each belongs to."""
import re
from array import array
from binascii import crc_hqx
from dataclasses import dataclass, field
from typing import NamedTuple, Optional

VERSION = 1  # of the mark
NUMBER = r"(?:0x[0-9a-f]{1,16}|0|[1-9]\d{0,19})"
RECORD = re.compile(rf"#(\d{{1,20}}) (\w+)((?: (?!at=|name=)\w+={NUMBER})*)"
                    rf"(?: at=({NUMBER}(?:,{NUMBER})*))?(?: name=(.*))?;")

# What a record is no use without. Records and fields that this release does not know are passed over.
REQUIRED = {"begin": {"heap"}, "program": {"kheap_create"}, "module": {"start", "end", "bias"},
            "memory": {"total"}, "totals": {"bytes", "blocks"},
            "calls": {"allocs", "frees", "reallocs", "suspicious", "dropped"},
            "scopes": {"capacity", "refused"}, "scope": {"id", "parent", "bytes", "blocks"},
            "sites": {"capacity", "depth", "overflowed"}, "site": {"id", "bytes", "blocks"}, "end": {"lines"}}
SUM_MASK = 0xffffffff


def sum_of(text: str) -> int:
    """A record's part of a check. `text` is what lies between its mark and its semicolon."""
    return (crc_hqx(text.encode("ascii", "ignore"), 0) << 16) + 1


class Record(NamedTuple):
    dump: int
    kind: str
    fields: dict[str, int]
    addresses: str
    name: str
    sum: int


def parse_record(text: str) -> Optional[Record]:
    match = RECORD.match(text)
    if not match:
        return None
    words = match[3].replace("=", " ").split()
    fields = {name: int(value, 0) for name, value in zip(words[::2], words[1::2])}
    if not fields.keys() >= REQUIRED.get(match[2], set()) or max(fields.values(), default=0) >> 64:
        return None
    return Record(int(match[1]), match[2], fields, match[4] or "", match[5] or "", sum_of(match[0][:-1]))


class Module(NamedTuple):
    start: int
    end: int
    bias: int
    path: str
    build: int = 0


@dataclass
class Layout:
    """Where the code lay in memory."""
    kheap_create: Optional[int] = None
    modules: dict[int, Module] = field(default_factory=dict)

    def add(self, record: Record) -> None:
        fields = record.fields
        if record.kind == "program":
            self.kheap_create = fields["kheap_create"]
        elif record.kind == "module":
            self.modules[fields["start"]] = Module(fields["start"], fields["end"], fields["bias"], record.name,
                                                   fields.get("build", 0))


class Counts:
    """The bytes and blocks of each site or scope. Flat, as there may be millions in a log."""

    def __init__(self) -> None:
        self.numbers = array("Q")

    def add(self, key: int, size: int, blocks: int) -> None:
        self.numbers.extend((key, size, blocks))

    def by_key(self) -> dict[int, tuple[int, int]]:
        return dict(zip(self.numbers[::3], zip(self.numbers[1::3], self.numbers[2::3])))


@dataclass
class Dump:
    number: int
    line: int
    figures: dict[str, dict[str, int]] = field(default_factory=dict)  # the records that come once
    sites: Counts = field(default_factory=Counts)
    unreachable: Counts = field(default_factory=Counts)
    heads: Counts = field(default_factory=Counts)
    scopes: Counts = field(default_factory=Counts)
    lines: int = 0
    sum: int = 0  # of the lines before its check

    def figure(self, record: str, name: str) -> int:
        return self.figures.get(record, {}).get(name, 0)

    @property
    def has_end(self) -> bool:
        return "end" in self.figures

    @property
    def is_garbled(self) -> bool:
        return self.figures.get("check", {}).get("sum", self.sum) != self.sum

    @property
    def lost_lines(self) -> int:
        return max(self.figure("end", "lines") - self.lines, 0)


@dataclass
class Run:
    """The dumps of one heap in one boot."""
    heap: Optional[int] = None
    dumps: dict[int, Dump] = field(default_factory=dict)
    layout: Layout = field(default_factory=Layout)
    addresses: dict[int, list[int]] = field(default_factory=dict)
    scopes: dict[int, tuple[int, str]] = field(default_factory=dict)

    def add(self, line: int, record: Record) -> None:
        dump = self.dumps.get(record.dump) or self.dumps.setdefault(record.dump, Dump(record.dump, line))
        dump.lines += 1
        if record.kind not in ("check", "end"):
            dump.sum = dump.sum + record.sum & SUM_MASK
        fields = record.fields
        if record.kind == "site":
            dump.sites.add(fields["id"], fields["bytes"], fields["blocks"])
            if fields.get("unreachable_blocks"):
                size, blocks = fields.get("unreachable_bytes", 0), fields["unreachable_blocks"]
                dump.unreachable.add(fields["id"], size, blocks)
                dump.heads.add(fields["id"], fields.get("structure_bytes", size), fields.get("heads", blocks))
            if fields["id"] not in self.addresses:
                self.addresses[fields["id"]] = [int(word, 0) for word in record.addresses.split(",") if word]
        elif record.kind == "scope":
            dump.scopes.add(fields["id"], fields["bytes"], fields["blocks"])
            self.scopes[fields["id"]] = (fields["parent"], record.name)
        else:
            dump.figures[record.kind] = fields
            self.layout.add(record)

    def has_passed(self, number: int) -> bool:
        """Harts may begin their dumps out of order, so only a repeat or a first is a new boot."""
        return bool(self.dumps) and (number in self.dumps or number == 1)

    def usable(self) -> list[Dump]:
        """In order. One that is cut short counts only if there is no other."""
        dumps = [dump for _, dump in sorted(self.dumps.items())]
        return [dump for dump in dumps if dump.has_end] or dumps[-1:]

    def describe(self) -> str:
        lines = [dump.line for dump in self.dumps.values()]
        heap = "a heap" if self.heap is None else f"the heap at {self.heap:#x}"
        return f"{len(lines):,} dump{'s' * (len(lines) > 1)} of {heap} (from line {min(lines)})"


class Runs:
    def __init__(self) -> None:
        self.all: list[Run] = []
        self.latest: dict[Optional[int], Run] = {}
        self.writing: dict[int, Run] = {}  # by the number of a dump that has not ended

    def add(self, line: int, record: Record) -> None:
        if record.kind == "begin" or record.dump not in self.writing:
            self.writing[record.dump] = self.run_for(record)
        self.writing[record.dump].add(line, record)
        if record.kind == "end":
            del self.writing[record.dump]

    def run_for(self, record: Record) -> Run:
        """A dump whose `begin` is lost is taken for one more of the latest heap."""
        heap = record.fields["heap"] if record.kind == "begin" else self.all[-1].heap if self.all else None
        if heap not in self.latest and None in self.latest:
            self.latest[heap] = self.latest.pop(None)
        if heap not in self.latest or self.latest[heap].has_passed(record.dump):
            self.latest[heap] = Run()
            self.all.append(self.latest[heap])
        self.latest[heap].heap = heap
        return self.latest[heap]
