"""Traces as people have them."""
import gzip
import lzma
import sys

import pytest
from conftest import BACKENDS, ROOT

sys.path.insert(0, str(ROOT / "scripts"))
import traces  # noqa: E402

OPS = "a 7 100\na 2 50\nr 7 300\nf -1\nf 2\na 2 10\nr 9 40\nr 7 0\nf 7\n"
MTRACE = """= Start
@ ./my program:[0x11b0] + 0x5570 0x64
@ /lib/libc.so.6:(strdup+0x1a)[0x9e9ba] + 0x5600 0
@ [0x11c1] - 0x9999
@ [0x11c2] < 0x5570
@ [0x11c2] > 0x7000 0x12c
@ [0x11c3] ! 0x7000 0xffffffffffffffff
@ [0x11c4] + (nil) 0xffffffffffffffff
- 0x5600
= End
"""


def read(tmp_path, data):
    path = tmp_path / "a trace"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return traces.read_trace(path)


@pytest.mark.parametrize("data", [
    "350\n3\n9\n1\n" + OPS, "1\n3\n9\n350\n" + OPS, "3\n9\n" + OPS, "0\n1\n99999999999\n1\n" + OPS,
    OPS.replace("\n", "\r\n"), OPS.replace("\n", "\r"), OPS.replace(" ", " \t").upper(),
    "\n" + OPS.replace("\n", "  \n\n"), OPS.rstrip(), "# made by hand\n" + OPS,
    *(OPS.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
    lzma.compress(OPS.encode("utf-16")), gzip.compress(OPS.encode()),
], ids=lambda data: repr(data[:12]))
def test_every_spelling_is_the_same_trace(tmp_path, data):
    trace = read(tmp_path, data)
    assert (len(trace.ops), trace.peak, trace.live) == (9, 350, 50)
    assert trace.ops == read(tmp_path, OPS).ops


@pytest.mark.parametrize("data", [MTRACE, MTRACE.upper().replace("\n", "\r\n").encode("utf-16")],
                         ids=["plain", "windows"])
def test_an_mtrace_log(tmp_path, data):
    trace = read(tmp_path, data)
    assert (len(trace.ops), trace.peak, trace.live) == (4, 300, 300)
    assert sorted((+trace.notes).values()) == [1, 2]


@pytest.mark.parametrize("data, message", [
    ("a 1 5\n\nx 1\n", ":3: expected"), ("a 1\n", ":1: 'a' takes an id and a size"),
    ("a 1 1e3\n", ":1: the size is not a whole"), ("a 1 -5\n", ":1: the size -5"),
    ("a 1 5\nf 1\nf 1\n", ":3: id 1 is freed, but is not live"), ("a 1 5\n12\n", ":2: expected"),
    ("a 1 5\na 1 5\n", ":2: id 1 is allocated while"), ("= Start\n> 0x10 0x8\n", ":2: a realloc is"),
    ("= Start\n+ 0xzz 0x8\n", ":2: '0xzz' is not"), ("", "no op"), ("x" * (3 << 20), "too long"),
    (lzma.compress(OPS.encode())[:-20], "damaged or cut short"),
], ids=lambda value: repr(value[:12]))
def test_nonsense_gets_file_line_and_cause(tmp_path, data, message):
    with pytest.raises(traces.TraceError, match="a trace.*" + message):
        read(tmp_path, data)


def test_too_many_ops_are_refused_before_any_is_parsed(tmp_path):
    with pytest.raises(traces.TraceError, match="the limit is 16,000,000 ops"):
        read(tmp_path, b"nonsense\n" + b"f -1\n" * (traces.MAX_OPS + 10))


@pytest.mark.parametrize("alloc", BACKENDS)
def test_a_recorded_trace_replays(make, alloc):
    output = make("run", "WORKLOAD=replay", f"ALLOC={alloc}", "TRACE=tests/traces/sqlite.rep.xz")
    assert "Instructions per call: mean" in output
    assert output.splitlines()[-1].startswith("Replayed: 63502 ops, peak 1945791 bytes")


def test_an_awkward_path_and_a_large_block(make, tmp_path):
    path = tmp_path / "it's a $trace, really.rep"
    path.write_text(OPS + "a 5 200000000\na 6 0\n")
    assert "Replayed: 11 ops, peak 200000050 bytes" in make("run", "WORKLOAD=replay", f"TRACE={path}")
    assert "raise MEM" in make("run", "WORKLOAD=replay", f"TRACE={path}", "MEM=64M", ok=False)
