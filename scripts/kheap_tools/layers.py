"""Part of `make lint`: includes go down the layers of docs/architecture.md, never up."""
import os
import re
import sys
from pathlib import Path
from typing import Iterator

GROUND = {"include", "base", "poison"}
BESIDE = GROUND | {"sync"}
BELOW: dict[str, set[str]] = {
    "include": set(), "prelude": {"include"}, "base": {"prelude"}, "poison": {"base"},
    "sync": GROUND, "ports": GROUND, "linux": BESIDE,
    "observe": BESIDE, "regions": BESIDE, "gc": GROUND, "pages": GROUND, "malloc": BESIDE,
    "backends": BESIDE | {"regions"},
    "core": BESIDE | {"regions", "backends"},
    "cache": BESIDE | {"core"},
    "state": BESIDE | {"core", "cache", "observe"},
    "guard": BESIDE | {"state"},
    "supply": BESIDE | {"core", "cache", "state", "guard"},
    "survey": BESIDE | {"observe", "guard", "supply"},
    "scan": BESIDE | {"guard", "survey"},
    "heap": BESIDE | {"core", "cache", "observe", "state", "guard", "supply", "survey", "scan"},
    "log": BESIDE | {"observe"},
    "preload": BESIDE | {"linux", "heap", "malloc"},
    "arch": BESIDE | {"ports"},
    "kernel": BESIDE | {"ports", "arch"},
    "workloads": BESIDE | {"ports", "arch", "kernel"},
}
SEARCHED = ["alloc/include", "arch/riscv64", "kernel"]


def layer_of(path: Path) -> str:
    top, name = path.parts[:2]
    if path == Path("alloc/ports/linux/blocks.h"):  # compiled inside kheap.c, so that the fast paths inline into malloc
        return "preload"
    if path.parts[:3] == ("alloc", "ports", "linux"):
        return "linux"
    if top == "alloc":
        return name.removesuffix(".h")
    return name if name == "workloads" else top


def violations(path: Path) -> Iterator[str]:
    own = layer_of(path)
    if own not in BELOW:
        yield f"{path}: it is in no layer; add one to scripts/kheap_tools/layers.py"
        return
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if not (match := re.match(r'#include "(.*)"', line)):
            continue
        places = [Path(os.path.normpath(Path(folder, match[1]))) for folder in (path.parent, *map(Path, SEARCHED))]
        other = next((layer_of(place) for place in places if place.exists()), own)
        if other != own and other not in BELOW[own]:
            yield f"{path}:{number}: {own} may not include {other}"


def main() -> None:
    sources = [path for top in ("alloc", "arch", "kernel") for path in sorted(Path(top).rglob("*.[ch]"))]
    found = [line for path in sources if path != Path("alloc/kheap.c") for line in violations(path)]
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
