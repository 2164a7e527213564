"""What each site and scope held over time, from the dumps, the events, or both."""
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate
from typing import Callable, Hashable, Iterable, Sequence, TypeVar

from .dumps import Dump
from .event_log import Kind
from .history import HAND_OVER, History
from .logs import Log

EVENT_SAMPLES = 24
DUMP_SAMPLES_MAX = 60

Key = TypeVar("Key", bound=Hashable)
Counted = dict[Key, tuple[int, int]]


@dataclass
class Holding:
    """`bytes` and `blocks` have a number for each sample, the last being the end."""
    bytes: list[int]
    blocks: list[int]
    at_peak: int = 0
    lost_bytes: int = 0
    lost_blocks: int = 0
    allocations: int = 0
    structure_bytes: int = 0  # of the lost blocks that are heads, and all that hangs from them
    heads: int = 0

    @staticmethod
    def nothing(samples: int) -> "Holding":
        return Holding([0] * samples, [0] * samples)

    @staticmethod
    def total(parts: Sequence["Holding"]) -> "Holding":
        return Holding(list(map(sum, zip(*(part.bytes for part in parts)))),
                       list(map(sum, zip(*(part.blocks for part in parts)))),
                       sum(part.at_peak for part in parts), sum(part.lost_bytes for part in parts),
                       sum(part.lost_blocks for part in parts), sum(part.allocations for part in parts),
                       sum(part.structure_bytes for part in parts), sum(part.heads for part in parts))


def holding_of(holdings: dict[Key, Holding], key: Key, samples: int) -> Holding:
    return holdings.get(key) or holdings.setdefault(key, Holding.nothing(samples))


def from_events(history: History, names: dict[int, str], moments: list[int],
                scale: float) -> dict[tuple[int, str], Holding]:
    """For each site in the scopes of each name. Changes are noted first, and then summed."""
    holdings: defaultdict[tuple[int, str], Holding] = defaultdict(lambda: Holding.nothing(len(moments) + 1))
    events, peak_at = history.events, history.peak_at
    sites, scopes, sizes, kinds = events.site, events.scope, events.size, events.kind
    first = 0  # the sample that a stay is first in; stays are in order of their start
    for start, end in zip(history.start, history.end):
        holding = holdings[sites[start], names[scopes[start]]]
        holding.allocations += kinds[start] != HAND_OVER
        if start <= peak_at < end:
            holding.at_peak += sizes[start]
        while moments[first] < start:
            first += 1
        if end > moments[first]:
            after = bisect_left(moments, end)
            holding.bytes[first] += sizes[start]
            holding.bytes[after] -= sizes[start]
            holding.blocks[first] += 1
            holding.blocks[after] -= 1
    for holding in holdings.values():
        holding.bytes = [round(number * scale) for number in accumulate(holding.bytes[:-1])]
        holding.blocks = [round(number * scale) for number in accumulate(holding.blocks[:-1])]
        holding.at_peak, holding.allocations = round(holding.at_peak * scale), round(holding.allocations * scale)
    return holdings


def regroup(holdings: Iterable[tuple[Key, Holding]]) -> dict[Key, Holding]:
    parts: defaultdict[Key, list[Holding]] = defaultdict(list)
    for key, holding in holdings:
        parts[key].append(holding)
    return {key: Holding.total(some) for key, some in parts.items()}


def from_dumps(dumps: list[Dump], peak: Dump, counts_in: Callable[[Dump], Counted[Key]]) -> dict[Key, Holding]:
    """What a dump with lost lines does not mention is taken to be unchanged."""
    holdings: dict[Key, Holding] = {}
    counts: Counted[Key] = {}
    for sample, dump in enumerate(dumps):
        counts = (counts if dump.lost_lines else {}) | counts_in(dump)
        for key, (size, blocks) in counts.items():
            holding = holding_of(holdings, key, len(dumps))
            holding.bytes[sample], holding.blocks[sample] = size, blocks
    for key, (size, _) in counts_in(peak).items():
        holding_of(holdings, key, len(dumps)).at_peak = size
    return holdings


def spread(count: int, most: int) -> list[int]:
    """Up to `most` indices, evenly from the first to the last."""
    return list(range(count)) if count <= most else [step * (count - 1) // (most - 1) for step in range(most)]


def distinct(dumps: list[Dump]) -> list[Dump]:
    """Two dumps with no call between would look like the end of all growth."""
    totals = [dump.figures.get("totals", {}) for dump in dumps]
    return dumps[:1] + [dump for dump, own, earlier in zip(dumps[1:], totals[1:], totals)
                        if "allocated" not in own or own != earlier]


class Holdings:
    """Dumps are exact and come at moments that the user chose, so three of them are preferred to events."""

    def __init__(self, log: Log, history: History) -> None:
        self.log, self.history = log, history
        self.calls = sum(history.events.kind.count(kind) for kind in (Kind.ALLOC, Kind.FREE, Kind.REALLOC))
        self.lost_events = log.stream.highest_sequence + 1 - history.length
        counted = sum(log.totals[:3]) if log.totals else 0
        recorded = self.calls + max(self.lost_events, log.totals.dropped if log.totals else 0)
        self.scale = counted / recorded if 0 < recorded < counted else 1.0
        self.events_are_partial = bool(history.length and (self.lost_events or self.calls < counted))

        dumps = distinct(log.dumps)
        enough = 2 if self.events_are_partial else 3
        self.by_dumps = bool(log.final_dump and (not history.length or len(dumps) >= enough))
        self.dumps = [dumps[index] for index in spread(len(dumps), DUMP_SAMPLES_MAX)]
        self.moments = [(step + 1) * history.length // EVENT_SAMPLES - 1 for step in range(EVENT_SAMPLES)]
        self.samples = len(self.dumps) if self.by_dumps else EVENT_SAMPLES
        self.baseline = 0 if self.by_dumps else EVENT_SAMPLES // 3 - 1  # growth counts from this sample

        streamed = from_events(history, log.scope_names, self.moments, self.scale).items()
        self.sites = self.combine(regroup((site, part) for (site, _), part in streamed),
                                  lambda dump: dump.sites.by_key(), "sites")
        self.scopes = self.combine(regroup((name, part) for (_, name), part in streamed), self.scopes_in, "scopes")
        self.scanned = any(dump.figure("sites", "scans") for dump in log.dumps[-1:])
        for dump in log.dumps[-1:]:
            self.add_unreachable(dump)
        self.has_lost = any(holding.lost_blocks for holding in self.sites.values())

    @property
    def end_is_estimate(self) -> bool:
        return self.events_are_partial and not self.log.final_dump

    @property
    def growth_is_estimate(self) -> bool:
        return self.events_are_partial and not self.by_dumps

    @property
    def scan_is_old(self) -> bool:
        """Whether blocks have been allocated since the first dump that showed the latest scan."""
        since = [dump.figure("totals", "allocated") for dump in self.log.dumps
                 if dump.figure("sites", "scans") == self.log.dumps[-1].figure("sites", "scans")]
        return self.scanned and since[0] != since[-1]

    def growth(self, holding: Holding) -> int:
        return holding.bytes[-1] - holding.bytes[self.baseline]

    def scopes_in(self, dump: Dump) -> Counted[str]:
        """By name, and without the scopes inside, as events give them."""
        counts: Counted[str] = {}
        for scope, (size, blocks) in dump.scopes.by_key().items():
            parent = self.log.scopes[scope][0]
            for owner, sign in [(scope, 1), (parent, -1)] if parent else [(scope, 1)]:
                so_far = counts.get(name := self.log.scope_name(owner), (0, 0))
                counts[name] = (so_far[0] + sign * size, so_far[1] + sign * blocks)
        return {name: (max(size, 0), max(blocks, 0)) for name, (size, blocks) in counts.items()}

    def combine(self, streamed: dict[Key, Holding], counts_in: Callable[[Dump], Counted[Key]],
                table: str) -> dict[Key, Holding]:
        if self.by_dumps:
            fullest = max(self.log.dumps, key=lambda dump: dump.figure("totals", "bytes"))
            dumped = from_dumps(self.dumps, fullest, counts_in)
            for key, holding in dumped.items() if self.history.length else ():
                other = streamed.get(key) or Holding.nothing(0)
                holding.at_peak, holding.allocations = other.at_peak, other.allocations
            return dumped
        final = self.log.final_dump
        if final and table in final.figures:
            exact = counts_in(final)
            for key in exact.keys() if final.lost_lines else exact.keys() | streamed.keys():
                holding = holding_of(streamed, key, self.samples)
                holding.bytes[-1], holding.blocks[-1] = exact.get(key, (0, 0))
        return streamed

    def add_unreachable(self, dump: Dump) -> None:
        """Blocks that have been freed since the scan were not lost after all."""
        live, heads = dump.sites.by_key(), dump.heads.by_key()
        for site, (size, blocks) in dump.unreachable.by_key().items():
            holding = holding_of(self.sites, site, self.samples)
            holding.lost_bytes, holding.lost_blocks = min(size, live[site][0]), min(blocks, live[site][1])
            holding.heads = min(heads[site][1], holding.lost_blocks)
            holding.structure_bytes = max(heads[site][0] - size + holding.lost_bytes, 0) if holding.heads else 0
