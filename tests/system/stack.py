"""The deepest stack of a call, from GCC's call graph. Hooks and the memory functions count as nothing."""
import re
from functools import cache
from pathlib import Path

from conftest import run

# The functions that make a request, and the function with which that is tried again.
RETRIES = {"place_plain": "retry_plain", "place_aligned": "retry_aligned", "place_again": "retry_move",
           "reallocate": "retry_move"}
ANY_RETRY = frozenset(RETRIES.values())

# What a call through a pointer may reach, by how its line of source spells it.
WALKERS = {"->visit(": {"count_block", "blame_block", "note_if_live", "note_if_spare"},
           "walk_reserved(": {"skip_reserved"},
           "= step(": {"thin_a_span", "drop_tables", "continue_rebuild", "core_rebuild_step"}}
HOOK = re.compile(r"config(\.|->)\w+\(|user_visit\(")


class CallGraph:
    def __init__(self, folder, *command, source="kheap.c"):
        run(*command, "-fcallgraph-info=su", "-c", source, "-o", "kheap.o", cwd=folder)
        text = re.sub(r'(title|name): "[^":]*:', r'\1: "', (folder / "kheap.ci").read_text())
        frames = re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes \((\w+)', text)
        assert all(kind == "static" for _, _, kind in frames), "a frame has no fixed size"
        self.frames = {name: int(size) for name, size, _ in frames}
        self.callees = {name: set() for name in self.frames}
        lines = cache(lambda file: Path(folder, file).read_text().splitlines())
        for caller, callee, file, number in re.findall(
                r'sourcename: "([^"]+)" targetname: "([^"]+)"(?: label: "([^":]+):(\d+))?', text):
            self.callees[caller] |= reached_from(lines(file)[int(number) - 1]) if "__indirect" in callee else {callee}
        self.deepest = cache(self.deepest)

    def deepest(self, name, retries=ANY_RETRY):
        """Its bytes, and the functions on the way. Recursion would never end here."""
        if (stem := name.split(".")[0]) in RETRIES:
            retries = frozenset([RETRIES[stem]])
        callees = self.callees.get(name, set())
        if "->retry(" in callees:
            callees = callees | retries
        size, chain = max((self.deepest(callee, retries) for callee in callees), default=(0, []))
        return self.frames.get(name, 0) + size, [name] * (name in self.frames) + chain


def reached_from(line):
    if "->retry(" in line:
        return {"->retry("}
    targets = [names for spelling, names in WALKERS.items() if spelling in line]
    assert targets or HOOK.search(line), f"nothing is known of this call: {line}"
    return set().union(*targets)
