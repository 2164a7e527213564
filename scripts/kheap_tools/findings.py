"""Groups the sites by the frame that is to blame, and puts the likeliest leak first.

The stacks form a tree from the innermost frame out. A helper that everything shares is a trunk, and
the blame belongs just past the fork where a leaking caller parts from sound ones. Beyond that, the
forks only say how the program came there, and their branches are taken together."""
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple, Optional

from .holdings import Holding
from .symbols import Frame
from .verdicts import Sign, judge, only_hangs

ALLOCATOR_NAME = re.compile(r"alloc|dup$|(^|_)new($|_)", re.IGNORECASE)


class Site(NamedTuple):
    stack: list[Frame]
    holding: Holding
    suspects: list[Frame]  # the frames that may be blamed
    wanted: bool           # by the filter


def make_site(stack: list[Frame], holding: Holding, modules: list[str]) -> Site:
    inside = [frame for frame in stack if frame.is_in(modules)]
    own = [frame for frame in stack if not frame.is_foreign]
    return Site(stack, holding, inside or own or stack, bool(inside) or not modules)


@dataclass
class Finding:
    sites: list[Site]
    depth: int  # of the blamed frame, among each site's suspects
    all_at_end: int

    def __post_init__(self) -> None:
        self.holding = Holding.total([site.holding for site in self.sites])
        self.verdict = judge(self.holding, self.all_at_end)
        self.frame = self.sites[0].suspects[self.depth]
        self.is_leak_like = self.verdict.sign >= Sign.GROWING

    @property
    def rank(self) -> tuple[bool, int, bool, float, int]:
        """What a libc keeps for itself comes last among its like."""
        sign, weight = self.verdict.rank
        return self.sites[0].wanted, sign, not self.frame.is_foreign, weight, self.holding.at_peak

    def place_in(self, site: Site) -> int:
        """Of the blamed frame in the whole stack, where recursion may repeat it."""
        repeats = site.suspects[:self.depth].count(self.frame)
        return [index for index, frame in enumerate(site.stack) if frame == self.frame][:repeats + 1][-1]

    def worst_first(self) -> list[Site]:
        return sorted(self.sites, key=lambda site: (site.holding.structure_bytes, site.holding.bytes[-1]),
                      reverse=True)


class Grouping:
    def __init__(self, sites: list[Site]) -> None:
        self.all_at_end = sum(site.holding.bytes[-1] for site in sites)
        callees: defaultdict[str, set[str]] = defaultdict(set)
        for site in sites:
            for callee, caller in zip(site.suspects, site.suspects[1:]):
                callees[caller.function].add(callee.function)
        self.dispatchers = {function for function, called in callees.items() if len(called) > 1}

    def split(self, sites: list[Site], depth: int, blamed: int) -> list[Finding]:
        """The sites agree in their first `depth` frames."""
        while len(branches := branches_at(sites, depth)) == 1:
            if None in branches:
                return [Finding(sites, blamed, self.all_at_end)]
            depth += 1
        parts = [part for frame, branch in branches.items()
                 for part in self.split(branch, depth + 1, depth if frame else blamed)]
        if not depth:
            return parts
        whole = Finding(sites, blamed, self.all_at_end)
        from_one_function = len({frame.function for frame in branches if frame}) == 1
        return [whole] if self.is_one_story(whole, parts, depth, from_one_function) else parts

    def is_one_story(self, whole: Finding, parts: list[Finding], depth: int, from_one_function: bool) -> bool:
        trunk = whole.sites[0].suspects[whole.depth:depth]
        leaks = sum(part.is_leak_like for part in parts)
        if any(frame.function in self.dispatchers for frame in trunk):
            # No mere helper: it allocates in several ways. Its callers matter if only some of them leak.
            return not leaks or (whole.is_leak_like and leaks >= len(parts) / (2 if from_one_function else 1))
        if all(ALLOCATOR_NAME.search(frame.function) for frame in trunk):
            return False
        if leaks:
            return whole.is_leak_like and leaks == len(parts)
        # A program that runs in phases calls one function from a new line in each.
        gained = sum(max(part.holding.bytes[-1] - part.holding.bytes[0], 0) for part in parts)
        has_only_moved = 2 * (whole.holding.bytes[-1] - whole.holding.bytes[0]) < gained
        has_phases = any(not part.holding.blocks[0] and part.holding.blocks[-1] for part in parts)
        return from_one_function and has_phases and (whole.depth > 0 or whole.is_leak_like or has_only_moved)


def branches_at(sites: list[Site], depth: int) -> dict[Optional[Frame], list[Site]]:
    branches: dict[Optional[Frame], list[Site]] = {}
    for site in sites:
        branches.setdefault(site.suspects[depth] if depth < len(site.suspects) else None, []).append(site)
    return branches


def merged(findings: list[Finding]) -> list[Finding]:
    """Those that would have one headline."""
    alike: defaultdict[tuple[Frame, Sign], list[Finding]] = defaultdict(list)
    for finding in findings:
        alike[finding.frame, finding.verdict.sign].append(finding)
    return [Finding([site for part in parts for site in part.sites], parts[0].depth, parts[0].all_at_end)
            if len(parts) > 1 else parts[0] for parts in alike.values()]


def find(sites: list[Site]) -> list[Finding]:
    """Every site is in one finding. Those that the filter does not want come last. What only hangs from
    a lost structure is neither a leak nor sound, so it has no say in the blame."""
    grouping = Grouping(sites)
    kinds: defaultdict[tuple[bool, bool], list[Site]] = defaultdict(list)
    for site in sites:
        kinds[site.wanted, only_hangs(site.holding)].append(site)
    findings = [finding for chosen in kinds.values() for finding in merged(grouping.split(chosen, 0, 0))]
    return sorted(findings, key=lambda finding: finding.rank, reverse=True)
