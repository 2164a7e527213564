"""A log that has been wrapped, clipped or nibbled is mended, or the report opens by saying that it cannot tell."""
import os
import pty
import random
import re
import select
import subprocess
import termios
import textwrap
import time

import pytest
from conftest import ROOT, run
from kheap_tools.analysis import Analysis
from kheap_tools.logs import LogError, read_log
from kheap_tools.progress import Progress
from kheap_tools.report import finding_lines

STORED = {name: (ROOT / f"tests/data/{name}.log").read_text() for name in ("dumps-v1", "events-v1", "both-v2")}
SOURCE = """#include <stdio.h>
#include <stdlib.h>
#include <kheap_log.h>
#include <kheap_malloc.h>
static void put(void *file, const char *text, size_t length) { fwrite(text, 1, length, file); }
void *get(size_t size) { return malloc(size); }
void lose(void) { /* MORE */ get(100); }
void keep(void) { static void *volatile kept; kept = get(10); }
int main(void) { for (int i = 0; i < 5; i++) lose(); keep();
    kheap_malloc_scan(); kheap_dump(kheap_malloc_heap(), put, stdout); }"""


@pytest.fixture
def report(tmp_path):
    def lines(text, elf=None):
        (tmp_path / "log").write_text(text)
        try:
            return list(finding_lines(Analysis(read_log(tmp_path / "log"), elf, [], Progress())))
        except LogError as error:
            return [f"Cannot tell: {error}"]
    return lines


def by_lines(change, text):
    return "".join(f"{piece}\n" for line in text.splitlines() for piece in change(line))


def test_a_log_of_version_2_opens_whole(report):
    lines = report(STORED["both-v2"])
    assert lines[0] == "Likeliest leaks:" and "in 1 block and all that hangs from it" in lines[2]
    assert not any("missing" in line or "Damaged" in line for line in lines)


@pytest.mark.parametrize("width", [40, 80, 132])
@pytest.mark.parametrize("name", STORED)
def test_a_wrapped_log_is_joined_again(report, name, width):
    def folded(line):
        return [line[at:at + width] for at in range(0, len(line), width)]
    ways = [folded, lambda line: map(str.rstrip, folded(line)),
            lambda line: textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False)]
    for way in ways:
        assert report(by_lines(way, STORED[name])) == report(STORED[name])


@pytest.mark.parametrize("name, width", [("dumps-v1", 80), ("both-v2", 80), ("both-v2", 128)])
def test_a_clipped_log_says_so_first(report, name, width):
    lines = report(by_lines(lambda line: [line[:width]], STORED[name]))
    assert lines[0].startswith(f"Cannot tell: lines of the log are clipped at {width} columns")
    assert not any("No findings" in line or "Nothing is lost" in line for line in lines)


def test_no_lost_character_changes_the_answer_unnoticed(report):
    text, rolls = STORED["both-v2"], random.Random(1)
    whole, noticed = report(text), 0
    for at in rolls.sample(range(len(text)), 400):
        lines = report(text[:at] + text[at + 1:])
        noticed += lines[0].startswith("Cannot tell")
        assert lines[0].startswith("Cannot tell") or lines[:whole.index("")] == whole[:whole.index("")], at
    assert noticed > 350


def dump(number, heap, allocated, scans, lost=""):
    return "".join(f"@kheap-dump1 #{number} {record};\n" for record in (
        f"begin heap={heap}", f"totals bytes={allocated} blocks=1 allocated={allocated}",
        f"sites capacity=8 depth=1 overflowed=0 scans={scans}", f"site id=1 bytes={allocated} blocks=1{lost} at=0x10",
        "end lines=5"))


def test_nothing_is_lost_only_by_a_fresh_scan_of_the_only_run(report):
    assert report(dump(1, 1, 8, 1) + dump(2, 1, 9, 2))[0].startswith("Nothing is lost")
    assert not any("Nothing is lost" in line or "reachable at the scan" in line
                   for line in report(dump(1, 1, 8, 1) + dump(2, 1, 9, 1))[:4])
    child = dump(1, 1, 8, 1, " unreachable_bytes=8 unreachable_blocks=1")
    assert report(dump(1, 1, 8, 1) + child)[0].startswith("Cannot tell: blocks are lost in another run")


def test_dumps_that_were_added_after_a_long_event_log_raise_no_alarm(report):
    text = STORED["both-v2"]
    first = text.index("@kheap-dump1 #1 begin")
    assert report(text[:first] + "@kheap1 reserved 0 1;\n" * 40000 + text[first:])[0] == "Likeliest leaks:"


@pytest.fixture(scope="module")
def linked(once):
    """Builds a program that has the library in it, and so no build's identity in its log."""
    flags = "-g -fno-omit-frame-pointer -DKHEAP_MALLOC=1 -DKHEAP_SCAN=1 -DKHEAP_SITE_DEPTH=8".split()
    library = once("linked", lambda folder: run("cc", *flags, "-c", ROOT / "alloc/kheap.c", cwd=folder))

    def build(folder, source):
        (folder / "app.c").write_text(source)
        run("cc", *flags, "-I", ROOT / "alloc/include", library / "kheap.o", "app.c", cwd=folder)
        return folder / "a.out"
    return build


def test_the_file_of_an_older_build_is_noticed(report, linked, tmp_path):
    log = run(program := linked(tmp_path, SOURCE))
    assert report(log, program)[1].startswith("1. lose (")
    assert re.match("Cannot tell: .* may be of another build", report(log, linked(
        tmp_path, SOURCE.replace("/* MORE */", '__asm__("nop");')))[0])


def test_version_1_has_no_checksum_but_an_address_that_lacks_a_digit_is_noticed(report, linked, tmp_path):
    log = re.sub(r".* check .*\n", "", run(program := linked(tmp_path, SOURCE)))
    log = re.sub(r"(?<=lines=)\d+", lambda lines: str(int(lines[0]) - 1), log)
    assert report(log, program)[0] == "Likeliest leaks:"
    second = re.search(r"unreachable_blocks.* at=\w+,0x", log).end()
    for at in (second, second + 5, second + 11):
        assert re.match("Cannot tell: .*lost a digit", report(log[:at] + log[at + 1:], program)[0])


def test_nothing_is_written_to_a_serial_port(tmp_path):
    board, port = pty.openpty()
    with subprocess.Popen([ROOT / "scripts/kheap-report", os.ttyname(port)], cwd=tmp_path, text=True,
                          stdout=subprocess.PIPE, start_new_session=True) as reader:
        deadline = time.monotonic() + 30
        while termios.tcgetattr(port)[3] & termios.ECHO and time.monotonic() < deadline:
            time.sleep(0.05)
        os.write(board, STORED["dumps-v1"].encode())
        echoed = select.select([board], [], [], 1)[0]
        os.close(port)
        os.close(board)
        assert not echoed and "Dumps: 3." in reader.communicate(timeout=60)[0]
