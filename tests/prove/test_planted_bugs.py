"""Each check can fail: it catches these bugs, each planted in a copy of the library."""
import shutil

import pytest
from checks import (all_inputs, all_interleavings, all_states, dearest_calls, deepest_stacks,
                    longest_fast_paths, longest_paths_of_tlsf)
from conftest import ROOT, Violation

RACE = "DATA RACE"

# The file, a piece of it and what takes its place; the check; and what that has to say.
BUGS = {
    "a bin is skipped for long blocks": (
        "backends/store/bins.h", "skipped += doublings * 4", "skipped += doublings * 4 + (skipped > 60)",
        (all_inputs, "-O1", "bins"), "Inputs: "),
    "a lead of one unit": (
        "backends/store/store.h", "lead && lead < MIN_UNITS ?", "lead && lead < MIN_UNITS && align < PAGE ?",
        (all_inputs, "-Og", "leads"), "Inputs: 16, 4096"),
    "a slot is sought in the middle of a list": (
        "cache/cpus/one.h", "is_small_slot(usable) ? cache->list : ", "",
        (all_inputs, "-Og", "untagged_sizes"), "Inputs: 16"),
    "a trailer wraps a size around": (
        "heap/allocate.h", "(ptrdiff_t)metadata.size < 0 ", "false ",
        (all_inputs, "-Og -DKHEAP_SCOPES=1", "huge_sizes"), "kheap_alloc"),

    "a swallowed tag stays live": (
        "backends/store/store.h", "        block->state = BLOCK_FREE;\n", "",
        (all_states, "tlsf", 240, "watch"), "second free"),
    "a slide leaves its old tag live": (
        "backends/store/store.h", "block->state = BLOCK_FREE; /*", "/*",
        (all_states, "tlsf", 240, "watch"), r"(?s)second free.*kheap_realloc"),
    "the gap is filed twice": (
        "backends/chaos.c", "if (gap && gap != store->current) {\n        store_detach(store, gap);",
        "if (gap && gap != store->current) {", (all_states, "chaos", 192, "watch"), "After these calls"),
    "a thinned span forgets its free slots": (
        "backends/hybrid/thinning.h", "            capacity++;\n", "",
        (all_states, "hybrid", "slots", 16), "After these calls"),
    "a thinned span keeps its unused slots": (
        "backends/hybrid/thinning.h", "    span->unused = 0;\n", "",
        (all_states, "hybrid", "slots", 16), "After these calls"),
    "the map remembers a grant that has gone": (
        "backends/hybrid/regions.h", "PAGE_UNKNOWN, 0);", "PAGE_TAGGED, 0);",
        (all_states, "hybrid", "scattered", 8), r"(?s)outside the heap.*kheap_trim"),
    "a cut takes a page of a live block": (
        "core/cut.h", "stretch.size - CUT_CLEARANCE + 1", "stretch.size + CUT_CLEARANCE",
        (all_states, "hybrid", "pages", 8), "After these calls"),
    "a stretch keeps its note as it leaves its bin": (
        "backends/store/bins.h", "    bins->sweep.spare -= *note_of(block);\n", "",
        (all_states, "hybrid", "margin", 8), "After these calls"),
    "the latest region is remembered after it has gone": (
        "regions/regions.h", "high);\n    regions->recent = &regions->root->region;", "high);",
        (all_states, "hybrid", "scattered", 8), r"(?s)After these calls.*kheap_trim"),

    "the lock is dropped without release": (
        "sync/lock.h", "&lock->held, 0, release", "&lock->held, 0, relaxed",
        (all_interleavings, "linked", {"lock": 2}), RACE),
    "a cache's lock is tried without acquire": (
        "cache/cpus/many.h", "&handle->lock, 1, acquire", "&handle->lock, 1, relaxed",
        (all_interleavings, "linked", {"gate": 3}), RACE),
    "a map is blanked while a cache reads it": (
        "backends/hybrid/tables.h", "    if (map->entry && !--*page_map_users(map))",
        "    if (map->entry && *page_map_users(map) > 1)\n"
        "        fill_words(map->entry, page_map_bytes(map), SIZE_MAX);\n"
        "    if (map->entry && !--*page_map_users(map))", (all_interleavings, "inline", {"map": 3}), RACE),
    "an event is published without release": (
        "observe/cpus.h", "written + 1, release", "written + 1, relaxed",
        (all_interleavings, "observed", {"ring": 3}), RACE),
    "entering a scope is not seq_cst": (
        "observe/scopes.c", "(uintptr_t)entered, seq_cst);\n    if", "(uintptr_t)entered, release);\n    if",
        (all_interleavings, "observed", {"close": 3}), RACE),

    "a large frame": (
        "core/growth.h", "    char *old_end = record->region.end;",
        "    volatile char pad[300];\n    pad[0] = 0;\n    char *old_end = record->region.end;",
        (deepest_stacks, "`tlsf`, `KHEAP_NO_WHOLE_PAGES`"), "are stated"),
    "a search without a limit": (
        "backends/store/store.h", "    struct block *block = store_search(store, units);",
        "    struct block *block = store_search(store, units);\n"
        "    while (block && block->next && padding(block, 64))\n        block = block->next;",
        (longest_paths_of_tlsf, "no port"), "has no limit"),
    "a longer search of a bin": (
        "backends/store/bins.h", "BIN_PROBES 4", "BIN_PROBES 400", (longest_paths_of_tlsf, "no port"), "is stated"),
    "a detour on the fast path": (
        "cache/lists.h", "    list->room--;", "    list->room--;\n    __asm__ volatile(\".rept 50\\nnop\\n.endr\");",
        (longest_fast_paths, "inline port"), "is stated"),
    "twice the steps": (
        "supply/supply.h", "4 * SHORT_STEP", "8 * SHORT_STEP",
        (dearest_calls, "hybrid, many CPUs"), "is stated"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_is_caught(bug, tmp_path):
    file, old, new, (check, *arguments), message = BUGS[bug]
    library = shutil.copytree(ROOT / "alloc", tmp_path / "alloc")
    source = (library / file).read_text()
    assert source.count(old) == 1
    (library / file).write_text(source.replace(old, new))
    with pytest.raises(Violation, match=message):
        check(library, tmp_path, *arguments)
