"""Which frame is blamed, and in which order the findings come."""
import random

import pytest
from kheap_tools.analysis import Analysis
from kheap_tools.findings import find, make_site
from kheap_tools.holdings import Holding
from kheap_tools.logs import read_log
from kheap_tools.names import short_name
from kheap_tools.page import page
from kheap_tools.progress import Progress
from kheap_tools.symbols import Frame


def site(stack, *blocks, size=72, lost=0, is_head=True):
    """`stack` is "function:line ...", the innermost first, and `blocks` has a count for each dump."""
    frames = [Frame(name.split(":")[0], "a.c", name.partition(":")[2] or "1", is_foreign=name == "strdup")
              for name in stack.split()]
    sizes = [count * size for count in blocks]
    return make_site(frames, Holding(sizes, list(blocks), max(sizes), lost * size, lost, 0,
                                     lost * size * is_head, lost * is_head), [])


def blamed(*sites):
    return [f"{found.frame.function}:{found.frame.line}".removesuffix(":1") for found in find(list(sites))]


def test_unreachable_then_growing_then_live():
    assert blamed(site("cache", 900, 900, 900), site("list", 10, 50, 90), site("lost", 1, 1, 1, lost=1),
                  site("idle", 5, 9, 0)) == ["lost", "list", "cache", "idle"]


def test_shared_helpers_are_passed_over_however_deep():
    assert blamed(site("get buffer_of leak serve", 10, 20, 30), site("get buffer_of cache serve", 300, 300, 300),
                  site("get parse serve", 0, 0, 0)) == ["leak", "cache", "parse"]
    assert blamed(site("strdup leak serve", 10, 20, 30)) == ["leak"]


def test_one_line_of_many_in_a_function():
    sound = [site(f"get handle:{line} main", 2, 2, 2) for line in range(2, 60)]
    assert blamed(*sound, site("get handle:77 main", 1, 2, 3))[0] == "handle:77"
    assert blamed(site("xmalloc main:5", 4, lost=4), site("xmalloc main:6", 9, lost=9)) == ["main:6", "main:5"]


def test_a_function_that_leaks_for_every_caller_is_blamed_itself():
    assert blamed(site("get leak one", 10, 20, 30), site("get leak two", 1, 2, 3),
                  site("get cache one", 99, 99, 99)) == ["leak", "cache"]


def test_a_caller_that_drops_what_others_free():
    parser = [f"get {part} parse" for part in ("string", "number")]
    assert blamed(*(site(f"{stack} careless", 5, lost=5) for stack in parser),
                  *(site(f"{stack} careful", 0) for stack in parser))[0] == "careless"


def test_what_only_hangs_has_no_say_and_one_headline_comes_once():
    assert blamed(site("node parse load", 1, lost=1),
                  site("node parse parse load", 9, lost=9, is_head=False))[0] == "node"
    assert blamed(*(site(f"{helper} drop main", 5, lost=5) for helper in ("xmalloc", "xcalloc")),
                  *(site(f"{helper} keep main", 5) for helper in ("xmalloc", "xcalloc"))) == ["drop", "keep"]


@pytest.mark.parametrize("name, short", [
    ("login(std::string const&)", "login"), ("plain_c", "plain_c"), ("allocate<int>", "allocate"),
    ("std::vector<int, std::allocator<int> >* a::b<c<d> >::make<e>(void (*)(int)) const [clone .cold]", "a::b::make"),
    ("(anonymous namespace)::f[abi:cxx11](int)", "f"), ("main::{lambda(int)#1}::operator()(int) const",
                                                        "main::{lambda#1}::operator()"),
    ("bool a::operator<(a const&)", "a::operator<"), ("p<q>::operator->() const", "p::operator->"),
    ("operator new[](unsigned long)", "operator new[]"), ("a::operator bool() const", "a::operator bool"),
    ("std::ostream& operator<< <int>(std::ostream&, v<int>)", "operator<<"), ("a<(b)", "a<(b)")])
def test_a_cxx_name_is_shortened(name, short):
    assert short_name(name) == short


@pytest.mark.parametrize("dumps", [2, 3])
def test_phases_from_several_lines_are_one_run(dumps):
    phases = range(dumps)
    leak = [site(f"get leak main:{2 + phase}", *(100 * (dump >= phase) for dump in phases)) for phase in phases]
    cache = [site(f"get cache main:{2 + phase}", *(3000 * (dump == phase) for dump in phases)) for phase in phases]
    assert blamed(*cache, *leak) == ["leak", "cache"]


@pytest.mark.parametrize("cache", [(0, 3000, 3001), (1900, 2600, 2850), (0, 0, 3000), (3000, 2000, 3100)])
def test_a_cache_that_is_settling_comes_after_the_leak(cache):
    assert blamed(site("cache", *cache), site("leak", 100, 200, 300))[0] == "leak"


def test_busy_sites_that_rise_by_chance_come_after_the_leak():
    for seed in range(200):
        rolls = random.Random(seed)
        busy = [site(f"get work:{line}", *(rolls.randrange(4) for _ in range(3)), size=rolls.randrange(16, 4096))
                for line in range(2, 66)]
        assert blamed(*busy, site("get leak", 50, 100, 150))[0] == "leak", seed


def analysis_of(tmp_path, lines):
    (tmp_path / "log").write_text("\n".join(lines))
    return Analysis(read_log(tmp_path / "log"), None, [], Progress())


@pytest.mark.parametrize("calls_after", [0, 5000])
def test_a_site_with_nothing_at_the_peak_tops_the_page(tmp_path, calls_after):
    """Twenty sites make the peak, and one holds more than the late one throughout."""
    burst = [(number, number << 20, 100_000) for number in range(2, 22)]
    calls = [(0, 1, 1 << 20, 200_000), *((0, *block) for block in burst), *((1, *block) for block in burst),
             (0, 22, 22 << 20, 50_000), *((step % 2, 23, 64, 8) for step in range(calls_after))]
    analysis = analysis_of(tmp_path, [f"@kheap1 event {index:x} {kind} 0 0 0 {number:x} {at:x} {at:x} {size:x};"
                                      for index, (kind, number, at, size) in enumerate(calls)])
    text = "".join(page(analysis, None))
    assert "<b>site 22</b> <span class=evidence>50,000 bytes in 1 block" in text.partition("</summary>")[0]
    assert text.count("<tr><td><details>") == 22 + bool(calls_after)


def scopes_dump(number, inner):
    return [f"@kheap-dump1 #{number} {record};" for record in (
        "begin heap=0x1000", f"totals bytes={9000 + inner} blocks=9", "scopes capacity=2 refused=5",
        f"scope id=0x1 parent=0x0 bytes={9000 + inner} blocks=9 name=net",
        f"scope id=0x2 parent=0x1 bytes={inner} blocks=8 name=a; b=c", "end lines=6")]


def test_without_sites_the_scopes_are_ranked(tmp_path):
    analysis = analysis_of(tmp_path, [line for number in (1, 2, 3) for line in scopes_dump(number, 100 * number)])
    assert [(str(found.frame), found.holding.bytes) for found in analysis.suspects] == [
        ("net / a; b=c", [100, 200, 300]), ("net", [9000] * 3)]
    assert "full for 5 opens. Raise scope_capacity" in analysis.missing[0]


def test_a_repeated_dump_is_no_end_of_growth(tmp_path):
    analysis = analysis_of(tmp_path, [
        f"@kheap-dump1 #{number} {record};" for number, size in enumerate((1, 2, 3, 3), 1)
        for record in ("begin heap=0x1000", f"totals bytes={size} blocks=1 allocated={size}",
                       f"site id=1 bytes={size} blocks=1 at=0x10", "end lines=4")])
    assert analysis.suspects[0].verdict.sign.name == "GROWING"


def test_a_scope_for_each_request_is_one_row(tmp_path):
    analysis = analysis_of(tmp_path, [f"@kheap1 event {n:x} 0 0 0 {n + 1:x} 1 {16 * n:x} 0 8;" for n in range(2000)])
    assert {name: holding.blocks[-1] for name, holding in analysis.holdings.scopes.items()} == {"unnamed": 2000}
