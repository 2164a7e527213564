"""`make run` with the stress workload, and its referee."""
import re

import pytest
from conftest import ROOT


def rounds(output):
    return tuple(map(int, re.search(r"\nRounds: (\d+) \(limit (\d+)\)\n$", output).groups()))


@pytest.mark.parametrize("settings", [[], ["GROW=all"], ["SMP=4"]])
def test_chaos_reaches_the_limit(make, settings):
    indicators = "".join(f"Indicator: {number}\n" for number in range(379))
    assert make("run", *settings).endswith(
        f"Running bumb tests...\n{indicators}Bumb: NoMemory.\n"
        "Verified: 2646 items, 132611283 bytes\nRounds: 378 (limit 378)\n")


@pytest.mark.parametrize("size", ["5M", "32M", "256M", "1G"])
def test_other_sizes_come_within_a_round(make, size):
    done, limit = rounds(make("run", f"MEM={size}"))
    assert 0 <= limit - done <= 1


def test_all_of_3_gib_can_be_overwritten(make):
    done, limit = rounds(make("run", "MEM=3G", "GROW=all", "KEEP=0x7fff"))
    assert limit - 1 <= done and limit > 3000


@pytest.mark.parametrize("alloc, grow, least", [
    ("chaos", "double", 189), ("tlsf", "double", 160), ("buddy", "double", 85),
    ("slab", "double", 85), ("hybrid", "all", 377), ("hybrid", "exact", 370),
    ("examples/bump.c", "all", 120), ("tests/backends/released/chaos.c", "exact", 378)])
def test_the_other_back_ends(make, alloc, grow, least):
    assert rounds(make("run", f"ALLOC={alloc}", f"GROW={grow}"))[0] >= least


@pytest.mark.parametrize("keep, limit", [("0x5555", 190), ("13107", 315)])
def test_keep_selects_a_shape(make, keep, limit):
    assert rounds(make("run", "ALLOC=hybrid", "GROW=all", f"KEEP={keep}"))[1] == limit


def test_the_calls_are_those_of_the_rust_program(make):
    output = make("run", "MEM=8M", "ALLOC=tlsf", "KERNEL_LIBRARY=tests/clients/call_logger.c")
    calls = output[output.index("Indicator: 0"):output.index("Indicator: 5")]
    assert calls.replace("Indicator:", "round") == (ROOT / "tests/data/stress-sequence.txt").read_text()


def broken(folder, defect):
    path = folder / "my own back end.c"
    path.write_text(f'#define DEFECT {defect}\n#include "{ROOT}/tests/backends/broken.c"\n')
    return f"ALLOC={path}"


@pytest.mark.parametrize("defect, message", [
    ("OVERLAPS", r"round 2: .* overlaps the live block"),
    ("OVERLAPS_KEPT", r"round 3: item 0 .* overlaps an item kept from round 0"),
    ("MISALIGNS", r"round 2: outer vector .* is not aligned to 8"),
    ("STRAYS", r"round 2: .* is outside the memory granted"),
    ("SCRIBBLES", r"round 0: kept item 1 .* has been overwritten at offset 32"),
    ("TRAPS", r"trap on CPU 0: load access fault \(cause 0x5\), pc 0x802\w+, address 0x\d"),
    ("HANGS", r"the guest hangs: no output for 3 seconds"),
])
def test_a_broken_back_end_gets_no_score(make, tmp_path, defect, message):
    patience = ["TIMEOUT=3"] if defect == "HANGS" else []
    output = make("run", "MEM=16M", broken(tmp_path, defect), *patience, ok=False)
    assert re.search(message, output) and "Rounds:" not in output


@pytest.mark.parametrize("defect, message", [
    ("OVERLAPS", "overlaps a live block"), ("SCRIBBLES", "has been overwritten")])
def test_replay_has_a_referee_too(make, tmp_path, defect, message):
    trace = tmp_path / "trace.rep"
    trace.write_text("".join(f"a {i} {64 + i}\n" for i in range(60)))
    output = make("run", "WORKLOAD=replay", f"TRACE={trace}", broken(tmp_path, defect), ok=False)
    assert message in output and "Replayed:" not in output
