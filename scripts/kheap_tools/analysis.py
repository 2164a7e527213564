"""All that the report knows of a log, and its findings in words."""
from pathlib import Path
from typing import Optional

from . import gaps
from .event_log import Kind
from .findings import Finding, find, make_site
from .history import History
from .holdings import Holdings
from .logs import Log
from .progress import Progress
from .symbols import Frame, Symbols
from .verdicts import Sign

LABELS = {Sign.UNREACHABLE: "unreachable", Sign.GROWING: "still growing", Sign.GREW: "grew",
          Sign.LIVE: "live at the end", Sign.HANGING: "lost with its owner", Sign.NONE: "all freed"}
FINDINGS_SHOWN = 5
NO_FINDINGS = "No findings: the log shows no site or scope that holds anything at the end."


def figure(number: int, is_estimate: bool = False) -> str:
    return f"{'~' * is_estimate}{number:,}"


def amount(size: int, blocks: int, is_estimate: bool = False) -> str:
    return f"{figure(size, is_estimate)} bytes in {figure(blocks, is_estimate)} block{'s' * (blocks != 1)}"


class Analysis:
    def __init__(self, log: Log, elf: Optional[Path], modules: list[str], progress: Progress) -> None:
        self.log = log
        self.history = History(log.stream.events, progress)
        progress.show("Adding up")
        self.holdings = holdings = Holdings(log, self.history)

        progress.show("Finding names")
        addresses = {site: log.addresses_of(site) for site in [*holdings.sites, *set(log.stream.events.site)]}
        symbols = Symbols(elf, log.layout, (address for stack in addresses.values() for address in stack))
        self.stacks = {site: symbols.stack(stack) or [Frame(f"site {site}" if site else "other")]
                       for site, stack in addresses.items()}
        self.missing = gaps.gaps(holdings) + list(dict.fromkeys(symbols.problems))
        self.doubts = gaps.doubts(holdings, symbols)
        self.advice = gaps.advice(holdings)
        self.is_of_this_build = symbols.is_of_this_build
        self.program = elf.name if elf else next((Path(module.path).name for module in log.layout.modules.values()), "")
        if modules and not any(frame.is_in(modules) for stack in self.stacks.values() for frame in stack):
            self.advice.append(f"No frame is in the modules {', '.join(modules)}, so nothing is filtered out.")
            modules = []

        # "Other" is no site until it is used. Without stacks, the scopes stand in for the sites.
        self.sites = {site: make_site(self.stacks[site], holding, modules) for site, holding in holdings.sites.items()
                      if site or holding.at_peak or holding.allocations or any(holding.blocks)}
        self.has_sites = any(self.sites) or not holdings.scopes
        self.findings = find(list(self.sites.values()) if self.has_sites else
                             [make_site([Frame(name)], holding, []) for name, holding in holdings.scopes.items()])
        self.is_clean = holdings.scanned and not (holdings.scan_is_old or holdings.has_lost or self.doubts)
        self.suspects = list(filter(self.is_suspect, self.findings))
        self.likeliest = first = self.suspects[0] if self.suspects else None
        if first and first.verdict.sign > Sign.LIVE:
            self.advise_on(first.worst_first()[0].stack)
        self.finding_of = {id(site): found for found in self.findings for site in found.sites}

    def is_suspect(self, finding: Finding) -> bool:
        """After a scan, being live is no charge against a runtime's own blocks, nor any if none is lost."""
        is_cleared = self.is_clean or (self.holdings.scanned and finding.frame.is_foreign)
        return finding.verdict.sign >= (Sign.GREW if is_cleared else Sign.LIVE) and finding.sites[0].wanted

    def advise_on(self, stack: list[Frame]) -> None:
        if stack[0].is_foreign and not stack[0].is_standard:
            self.advice.append(f"The first finding allocates through {stack[0].function}. If that was built without "
                               "frame pointers, the function that called it is missing from the stack.")
        elif self.log.has_deep_sites and self.has_sites and sum(not frame.is_inlined for frame in stack) == 1:
            self.advice.append("The first finding's stack ends after one call. For its callers, build the program "
                               "with -fno-omit-frame-pointer.")

    def opening(self) -> str:
        """What has to be said before the findings, if anything."""
        if self.doubts:
            return f"Cannot tell: {'; '.join(self.doubts)}. What follows may be wrong."
        if self.is_clean:
            return "Nothing is lost: the scan reached every block."
        return "" if self.suspects else NO_FINDINGS

    @property
    def heading(self) -> str:
        return "Reachable, but growing" if self.is_clean else "Likeliest leaks"

    def finding_at(self, site: int) -> Optional[Finding]:
        return self.finding_of.get(id(self.sites.get(site)))

    def site_name(self, site: int) -> str:
        finding = self.finding_at(site)
        return str(finding.frame if finding else self.stacks[site][0])

    @property
    def growth_period(self) -> str:
        return "since the first dump" if self.holdings.by_dumps else "in the last two thirds of the run"

    @property
    def peak_name(self) -> str:
        return "at the peak" if self.history.length else "in the fullest dump"

    def evidence(self, finding: Finding) -> str:
        holdings, holding, sign = self.holdings, finding.holding, finding.verdict.sign
        facts = [amount(holding.bytes[-1], holding.blocks[-1], holdings.end_is_estimate)]
        if sign == Sign.UNREACHABLE and holding.structure_bytes != holding.lost_bytes:
            facts = [f"{holding.structure_bytes:,} bytes in {holding.heads:,} block{'s' * (holding.heads != 1)} "
                     f"and all that hangs from {'it' if holding.heads == 1 else 'them'}"]
        elif sign == Sign.UNREACHABLE and holding.lost_blocks == holding.blocks[-1]:
            facts = [amount(holding.lost_bytes, holding.lost_blocks)]
        elif sign == Sign.UNREACHABLE:
            facts = [f"{amount(holding.lost_bytes, holding.lost_blocks)}, of {facts[0]} at the end"]
        if sign > Sign.LIVE and holdings.growth(holding) > 0:
            facts.append(f"up {figure(holdings.growth(holding), holdings.growth_is_estimate)} {self.growth_period}")
        if sign == Sign.GREW and not holding.at_peak:
            facts.append(f"none {self.peak_name}")
        if holdings.scanned and not holdings.scan_is_old and sign != Sign.UNREACHABLE:
            facts.append(f"{'partly ' * bool(holding.lost_blocks)}reachable at the scan")
        return "; ".join(facts)

    def peak(self) -> tuple[int, bool]:
        """The bytes, and whether they are an estimate. The heap's own peak may have been reset."""
        holdings, totals = self.holdings, self.log.totals
        if self.history.length and not holdings.events_are_partial:
            return self.history.peak, False
        counted = [dump.figure("totals", "peak") for dump in self.log.dumps] + ([totals.peak] if totals else [])
        if any(counted) and (totals or not self.history.length):
            return max(counted), False
        fullest = max((dump.figure("totals", "bytes") for dump in self.log.dumps), default=0)
        return max(self.history.peak, fullest, *counted), True

    def at_the_end(self) -> str:
        dump, totals = self.log.final_dump, self.log.totals
        if dump and "totals" in dump.figures:
            return amount(dump.figure("totals", "bytes"), dump.figure("totals", "blocks"))
        if totals:
            return amount(totals.live, totals.allocs - totals.frees)
        return amount(self.history.bytes, len(self.history.live), self.holdings.events_are_partial)

    def summary(self) -> list[str]:
        """The heap's own figures wherever the log has them."""
        log, events, totals = self.log, self.history.events, self.log.totals
        sentences = [f"{name}: {count:,}." for name, count in
                     (("Dumps", len(log.dumps)), ("Events", self.history.length)) if count]
        if self.history.length or totals or any("totals" in dump.figures for dump in log.dumps[-1:]):
            sentences += [f"Peak: {figure(*self.peak())} bytes live.", f"At the end: {self.at_the_end()}."]
        if (dump := log.final_dump) and "allocated" in dump.figures.get("totals", {}):
            sentences.append(f"Ever allocated: {dump.figure('totals', 'allocated'):,} bytes, "
                             f"and freed: {dump.figure('totals', 'freed'):,}.")
        if totals:
            sentences.append(f"Allocations: {totals.allocs:,}. Reallocations: {totals.reallocs:,}. "
                             f"Frees: {totals.frees:,}.")
        if totals or self.history.length:
            suspicious = totals.suspicious if totals else events.kind.count(Kind.SUSPICIOUS)
            sentences.append(f"Suspicious frees: {suspicious:,}.")
        if self.holdings.scanned:
            lost = [holding for holding in self.holdings.sites.values() if holding.lost_blocks]
            sizes, blocks = sum(part.lost_bytes for part in lost), sum(part.lost_blocks for part in lost)
            sentences.append(f"Unreachable at the scan: {amount(sizes, blocks)}.")
        return sentences
