"""The workloads check themselves and exit 0; these tests check that they said so, and what."""
import re

import pytest
from conftest import slow


@pytest.mark.parametrize("alloc, harts, icount", [
    ("hybrid", 1, 1), ("hybrid", 2, 0), ("hybrid", 4, 0), ("hybrid", 8, 0), ("hybrid", 8, 1),
    slow("chaos", 4, 0), slow("tlsf", 2, 0), slow("slab", 2, 0), slow("buddy", 2, 0)])
def test_smp(make, alloc, harts, icount):
    output = make("run", "WORKLOAD=smp", f"ALLOC={alloc}", f"SMP={harts}", f"ICOUNT={icount}")
    assert re.search(rf"Verified: {harts} harts, [1-9]\d* heap calls interrupted", output)
    assert ("instructions per call" in output) == bool(icount)
    if alloc == "hybrid" and icount:
        assert float(re.search(r"Private churn.*\((.*)%\)", output)[1]) < 4  # most are the warming up


@pytest.mark.slow
def test_smp_with_every_feature(make):
    features = "FEATURES=GUARD SCOPES SITES EVENTS"
    assert "Verified: 2" in make("run", "WORKLOAD=smp", "ALLOC=hybrid", "SMP=2", "ICOUNT=0", features)


@pytest.mark.parametrize("alloc", ["chaos", "hybrid"])
def test_scopes(make, alloc):
    output = make("run", "WORKLOAD=scopes", f"ALLOC={alloc}")
    assert "guest: exits with 6 blocks live" in output and "hoarder: refused at 10000" in output


@pytest.mark.parametrize("modules, function", [
    ([], "send_reply"), (["MODULES=make_"], "make_buffer"), (["MODULES=update_,send_"], "send_reply"),
    (["MODULES=kernel/vector.c"], "vector_reserve_exact")])
def test_the_leak_is_on_top(make, modules, function):
    first = re.search(r"Grew: .*", make("run", "WORKLOAD=leaks", *modules))[0]
    assert re.fullmatch(rf"Grew: 25000 bytes in 125 blocks at {function} \(kernel/\S+\.c:\d+\)", first)


@pytest.mark.parametrize("alloc, harts", [("chaos", 1), ("hybrid", 4)])
def test_events(make, alloc, harts):
    output = make("run", "WORKLOAD=events", f"ALLOC={alloc}", f"SMP={harts}")
    assert f"the events of {harts} harts match" in output


@pytest.mark.parametrize("alloc", ["hybrid", *map(slow, ["chaos", "tlsf", "slab", "buddy"])])
def test_gc(make, alloc):
    size, nodes = ("128M", r"1000000") if alloc == "hybrid" else ("12M", r"\d+")
    output = make("run", "WORKLOAD=gc", f"ALLOC={alloc}", f"MEM={size}")
    assert re.search(f"A list of {nodes} nodes was kept, and then collected", output)
    ratios = re.findall(r"Default, .*\((.*) times", output)
    assert len(ratios) == 2 and all(float(ratio) < 3.5 for ratio in ratios)


def test_smp_with_the_linked_port(make):
    assert "Verified: 4" in make("run", "WORKLOAD=smp", "ALLOC=hybrid", "SMP=4", "ICOUNT=0", "KERNEL_PORT=linked")


def test_bounds_runs_in_a_small_machine(make):
    output = make("run", "WORKLOAD=bounds", "ALLOC=hybrid", "MEM=64M")
    assert "among 4096 runs" in output and "it needs MEM=128M" in output
