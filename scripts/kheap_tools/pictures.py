"""The numbers behind the page's pictures, which page.js draws."""
import base64
import heapq
import sys
from array import array
from bisect import bisect_right
from collections import Counter
from typing import Any, Callable, Iterable, Optional, Sequence

from .analysis import FINDINGS_SHOWN, Analysis
from .holdings import Holding
from .symbols import PAGE_SIZE

STAYS_DRAWN_MAX = 1_000_000
CURVE_POINTS = 2000

# A frame with less of the whole is too narrow to see. Its bytes stay in its caller's.
FLAME_SHARE_MIN = 0.001

FREED, KEPT, SUSPECT = 1, 2, 3

Picture = dict[str, Any]


def packed(code: str, numbers: Iterable[float]) -> str:
    """For a typed array of the browser's."""
    column: "array[Any]" = array(code, numbers)
    if sys.byteorder == "big":
        column.byteswap()
    return base64.b64encode(column).decode()


class AddressAxis:
    """Addresses with the long unused stretches between regions squeezed out."""

    def __init__(self, addresses: Sequence[int], sizes: Sequence[int]) -> None:
        longest_gap = sum(dict(zip(addresses, sizes)).values()) // 4 + 2 * PAGE_SIZE
        reached = min(addresses)
        self.starts, self.heights = [reached & -PAGE_SIZE], [0]
        self.breaks: list[tuple[int, int]] = []
        for index in sorted(range(len(addresses)), key=addresses.__getitem__):
            start = addresses[index]
            if start - reached > longest_gap:
                top = self.height(reached)
                self.breaks.append((top, (top + longest_gap // 8) // PAGE_SIZE * PAGE_SIZE + PAGE_SIZE))
                self.starts.append(start & -PAGE_SIZE)
                self.heights.append(self.breaks[-1][1])
            if start + sizes[index] > reached:
                reached = start + sizes[index]
        self.top = self.height(reached) + 1

    def height(self, address: int) -> int:
        piece = bisect_right(self.starts, address) - 1
        return self.heights[piece] + address - self.starts[piece]


def stays_drawn(analysis: Analysis) -> Sequence[int]:
    history = analysis.history
    stays = range(len(history.start))
    if len(stays) <= STAYS_DRAWN_MAX:
        return stays
    return heapq.nlargest(STAYS_DRAWN_MAX, stays, key=lambda stay: history.end[stay] - history.start[stay])


def heap_map(analysis: Analysis) -> Optional[Picture]:
    history, events, stays = analysis.history, analysis.history.events, stays_drawn(analysis)
    if not stays:
        return None
    starts, ends = (array("I", map(column.__getitem__, stays)) for column in (history.start, history.end))
    addresses, sizes = (array("Q", map(column.__getitem__, starts)) for column in (events.address, events.size))
    axis = AddressAxis(addresses, sizes)
    numbers = {site: number for number, site in enumerate(analysis.stacks)}
    first = analysis.likeliest
    kept = {site: SUSPECT if first and analysis.finding_at(site) is first else KEPT for site in numbers}
    fates = bytearray([FREED]) * history.blocks
    for stay in history.live.values():
        fates[history.block[stay]] = kept[events.site[history.start[stay]]]
    timebase = analysis.log.stream.timebase if any(events.time) else 0
    return {
        "events": history.length, "top": axis.top, "breaks": axis.breaks, "left_out": len(history.start) - len(stays),
        "pieces": [[height, str(start)] for height, start in zip(axis.heights, axis.starts)],
        "sites": [analysis.site_name(site) for site in numbers],
        "start": packed("I", starts), "end": packed("I", ends),
        "height": packed("d", map(axis.height, addresses)),
        "size": packed("d", iter(sizes)),
        "site": packed("I", map(numbers.__getitem__, map(events.site.__getitem__, starts))),
        "fate": packed("B", map(fates.__getitem__, map(history.block.__getitem__, stays))),
        "seconds": packed("f", ((events.time[min(end, history.length - 1)] - events.time[start]) / timebase
                                for start, end in zip(starts, ends)) if timebase else ()),
    }


def flame(analysis: Analysis, bytes_of: Callable[[Holding], int]) -> Picture:
    """Callers come before their callees, and the first node is the whole."""
    totals: Counter[tuple[str, ...]] = Counter()
    blamed = set()
    for finding in analysis.findings:
        for site in finding.sites:
            if (size := bytes_of(site.holding)) <= 0:
                continue
            path = tuple(frame.function for frame in reversed(site.stack))
            for length in range(len(path) + 1):
                totals[path[:length]] += size
            if finding is analysis.likeliest:
                blamed.add(path[:len(path) - finding.place_in(site)])
    paths = sorted(path for path, size in totals.items() if size >= FLAME_SHARE_MIN * totals[()])
    numbers = {path: str(number) for number, path in enumerate(paths)}
    return {"labels": [path[-1] if path else "all" for path in paths], "values": [totals[path] for path in paths],
            "parents": [numbers[path[:-1]] if path else "" for path in paths],
            "blamed": [path in blamed for path in paths]}


def flames(analysis: Analysis) -> list[Picture]:
    holdings = analysis.holdings
    views: list[tuple[str, Callable[[Holding], int], bool]] = [
        ("Live at the end", lambda holding: holding.bytes[-1], holdings.end_is_estimate),
        (analysis.peak_name.capitalize(), lambda holding: holding.at_peak, holdings.events_are_partial),
        ("Growth", holdings.growth, holdings.growth_is_estimate)]
    if holdings.scanned:
        views.append(("Unreachable", lambda holding: holding.lost_bytes, False))
    return [flame(analysis, bytes_of) | {"name": name, "estimate": estimate} for name, bytes_of, estimate in views]


def trends(analysis: Analysis) -> Optional[Picture]:
    holdings = analysis.holdings
    if holdings.samples < 2 or not analysis.suspects:
        return None
    times = [dump.number for dump in holdings.dumps] if holdings.by_dumps else [at + 1 for at in holdings.moments]
    return {"axis": "dump" if holdings.by_dumps else "time, in events",
            "curves": [{"name": "~ " * holdings.growth_is_estimate + str(finding.frame), "x": times,
                        "y": finding.holding.bytes} for finding in analysis.suspects[:FINDINGS_SHOWN]]}


def live_and_reserved(analysis: Analysis) -> Optional[Picture]:
    """Each point of a long run is the highest of its stretch."""
    history, holdings, dumps = analysis.history, analysis.holdings, analysis.log.dumps
    if not history.length:
        curves = [{"name": name, "x": [dump.number for dump in dumps], "y": [dump.figure(*field) for dump in dumps]}
                  for name, field in (("live", ("totals", "bytes")), ("reserved", ("memory", "total")))]
        return {"axis": "dump", "curves": curves} if len(dumps) > 1 else None
    stride = history.length // CURVE_POINTS + 1
    times = list(range(0, history.length, stride))
    changes = sorted(analysis.log.stream.reserved.items())
    reserved = [changes[max(bisect_right(changes, (history.events.sequence[time], 1 << 64)) - 1, 0)][1]
                for time in times if changes]
    live = [round(max(history.live_bytes[time:time + stride]) * holdings.scale) for time in times]
    return {"axis": "time, in events", "curves": [
        {"name": "~ " * holdings.events_are_partial + "live", "x": times, "y": live},
        {"name": "reserved", "x": times, "y": reserved}]}


def pictures(analysis: Analysis) -> dict[str, Any]:
    return {"flames": flames(analysis), "trends": trends(analysis), "map": heap_map(analysis),
            "memory": live_and_reserved(analysis)}
