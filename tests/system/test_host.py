"""The programs that `make test` has built for the host: cmocka suites, fuzzers, the tree reader."""
import os
import re
import resource
import subprocess
from pathlib import Path

import pytest
from conftest import BACKENDS, BUILD, ROOT, run, slow

SUITES = [case(Path(path), id="-".join(Path(path).parts[-3:]))
          for case, name in ((pytest.param, "QUICK_HOST_TESTS"), (slow, "SLOW_HOST_TESTS"))
          for path in os.environ.get(name, "").split()]
ASAN_OPTIONS = "detect_stack_use_after_return=1"  # as newer compilers have it
BOARD = (ROOT / "tests/data/board.dts").read_text()


@pytest.mark.parametrize("suite", SUITES)
def test_suite(suite):
    variant, backend = suite.parts[-3:-1]
    emulator = ["qemu-i386"] if variant.startswith("32bit") else []  # not every kernel runs such programs
    run(*emulator, suite, env={"BACKEND": backend, "ASAN_OPTIONS": ASAN_OPTIONS}, preexec_fn=forbid_core_files)


def forbid_core_files():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


@pytest.mark.parametrize("target", ["hybrid-inline", "device_tree", *map(slow, [*BACKENDS, "hybrid-full"])])
def test_a_short_fuzz_run(target, tmp_path):
    (tmp_path / "seed").write_bytes(compiled(BOARD))
    runs = 100000 if target == "device_tree" else 1500
    output = run(BUILD / "fuzz" / target, "-seed=1", f"-runs={runs}", ".", cwd=tmp_path,
                 env={"CMOCKA_TEST_ABORT": "1"})
    assert f"Done {runs} runs" in output


def compiled(source):
    return subprocess.run(["dtc", "-q", "-O", "dtb"], input=source.encode(), check=True,
                          stdout=subprocess.PIPE).stdout


def machine(blob):
    return run(BUILD / "host/show_machine", input=blob).splitlines()


def test_a_device_tree_is_read():
    assert machine(compiled(BOARD)) == [
        "memory 80000000-88000000", "memory 100000000-100001000", "reserved 80100000-80102000",
        "reserved 80000000-80080000", "initrd 84000000-84001000", "hart 1", "hart 5",
        "timebase 10000000", "bootargs grow=all keep=0x5555"]


@pytest.mark.parametrize("old, new, error", [
    ('"memory"', '"other"', "lists no memory"),
    ("#address-cells = <2>", "#address-cells = <3>", "does not match"),
    ("<0x1 0x0 0x1000>", "<0xffffffff 0xffffffff 2>", "wraps around"),
    ("<0x1 0x0 0x1000>", ", ".join(["<1 0 1>"] * 20), "too many ranges"),
    ("grow=all", "x" * 300, "too long"),
    ("<10000000>", "[01]", "neither one cell nor two"),
])
def test_a_senseless_device_tree_is_refused(old, new, error):
    assert error in machine(compiled(BOARD.replace(old, new)))[0]


def test_a_damaged_device_tree_is_refused():
    blob = compiled(BOARD)
    assert "magic" in machine(b"\0" + blob[1:])[0]
    assert "header" in machine(blob[:20])[0]
    assert "cut short" in machine(blob[:-1])[0]
    assert "outside" in machine(blob[:8] + b"\xff" * 4 + blob[12:])[0]


def test_a_small_heap_takes_about_as_much_room_on_hybrid_as_on_tlsf():
    variant, emulator = ("32bit", ["qemu-i386"]) if (BUILD / "host/32bit").exists() else ("plain", [])
    hybrid, tlsf = (int(re.search(r"smallest heap: (\d+)", run(
        *emulator, BUILD / "host" / variant / backend / "space", env={"BACKEND": backend}))[1])
        for backend in ("hybrid", "tlsf"))
    assert hybrid <= 1.05 * tlsf


def test_the_check_survives_damage_to_hybrids_own_state(tmp_path):
    run("cc", "-O1", "tests/clients/damaged_state.c", "-o", tmp_path / "damaged")
    assert int(run(tmp_path / "damaged").split()[-1]) > 100
