"""Turns a serial log with heap events in it into one HTML page, and exports for other tools."""
import argparse
import base64
import sys
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Callable

from . import exports
from . import pictures
from .event_log import Event, History, Kind, Log, LogError, gaps, read_log
from .symbols import Frame, Symbols, blamed, modules_wanted

TOP = 15
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
table { border-collapse: collapse; width: 100% }
th, td { text-align: right; padding: .25em .75em; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
.missing { background: #fff4e0; border-left: 4px solid #e8710a; padding: .1em 1em }
"""


@dataclass
class Holder:
    at_peak: int = 0
    at_end: int = 0
    blocks_at_end: int = 0
    requests: int = 0


def holders(history: History, name_of: Callable[[Event], str]) -> list[tuple[str, Holder]]:
    found: dict[str, Holder] = {}
    for stay in history.stays:
        holder = found.setdefault(name_of(stay.event), Holder())
        holder.requests += stay.event.kind != Kind.HAND_OVER
        if stay.is_live_at(history.peak_at):
            holder.at_peak += stay.event.size
        if stay.end is None:
            holder.at_end += stay.event.size
            holder.blocks_at_end += 1
    return sorted(found.items(), key=lambda item: (-item[1].at_peak, -item[1].at_end, item[0]))


def table(title: str, rows: list[tuple[str, Holder]]) -> str:
    heads = [title, "Bytes at the peak", "Bytes at the end", "Blocks at the end", "Allocations"]
    lines = ["<tr>" + "".join(f"<th>{head}</th>" for head in heads) + "</tr>"]
    for name, holder in rows[:TOP]:
        numbers = "".join(f"<td>{number:,}</td>" for number in vars(holder).values())
        lines.append(f"<tr><td>{escape(name)}</td>{numbers}</tr>")
    more = f"<p>And {len(rows) - TOP:,} more.</p>" if len(rows) > TOP else ""
    return f"<h2>Top {title.lower()}s</h2>\n<table>{''.join(lines)}</table>{more}"


def picture(title: str, png: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<h2>{title}</h2>\n<img alt="{title}" src="{source}">'


def page(log: Log, history: History, site_names: dict[int, str], missing: list[str]) -> str:
    suspicious = sum(event.kind == Kind.SUSPICIOUS for event in log.events)
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<title>kheap report</title>',
        f"<style>{STYLE}</style>\n<h1>kheap report</h1>",
        f"<p>Events: {len(log.events):,}. Peak: {history.peak:,} bytes live. At the end: "
        f"{history.bytes:,} bytes in {len(history.live):,} blocks. "
        f"Suspicious frees: {suspicious:,}.</p>",
    ]
    if missing:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in missing)
        parts.append(f'<div class="missing"><h2>What is missing</h2><ul>{items}</ul></div>')
    if history.stays:
        parts += [picture("Address against time", pictures.heap_map(history)),
                  picture("Live against reserved", pictures.live_and_reserved(log, history)),
                  table("Scope", holders(history, lambda event: log.scope_name(event.scope))),
                  table("Site", holders(history, lambda event: site_names[event.site]))]
    return "\n".join(parts) + "\n</html>\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("folder", type=Path, help="where to write")
    parser.add_argument("--elf", default="", help="the kernel, for the names of sites")
    args = parser.parse_args()
    try:
        log = read_log(args.log)
    except LogError as error:
        sys.exit(str(error))

    history = History(log)
    sites = {event.site: log.addresses_of(event.site) for event in log.events}
    symbols = Symbols(Path(args.elf) if args.elf else None, sum(sites.values(), []))
    stacks = {site: symbols.stack(addresses) or [Frame(f"site {site}" if site else "other")]
              for site, addresses in sites.items()}
    names = {site: str(stack[blamed(stack, modules_wanted())]) for site, stack in stacks.items()}
    missing = gaps(log, history)
    if symbols.problem and any(sites.values()):
        missing.append(f"Sites have no names: {symbols.problem}.")

    args.folder.mkdir(parents=True, exist_ok=True)
    for name, text in {"report.html": page(log, history, names, missing),
                       "trace.json": exports.chrome_trace(log, history, names),
                       "stacks.folded": exports.folded_stacks(history, stacks),
                       "trace.rep": exports.rep_trace(history)}.items():
        (args.folder / name).write_text(text, encoding="utf-8")
        print(f"Wrote {args.folder / name}")
    print(f"Peak: {history.peak} bytes", *missing, sep="\n")


if __name__ == "__main__":
    main()
