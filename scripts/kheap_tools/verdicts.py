"""How much a holding looks like a leak."""
from enum import IntEnum
from typing import NamedTuple

from .holdings import Holding

# A step of fewer blocks than this may be chance, and counts for less.
CONVINCING_BLOCKS = 16

# With no more blocks, a rise this much smaller than the one before is a full cache that varies.
SETTLED_SHARE = 0.1

# How much less one late rise counts than growth that goes on.
LATE_DISCOUNT = 32

# Busy sites come and go by a little. One rise is notable from this many bytes, or this share of all.
NOTABLE_BYTES = 16 << 10
NOTABLE_SHARE = 0.01


class Sign(IntEnum):
    NONE = 0
    HANGING = 1
    LIVE = 2
    GREW = 3
    GROWING = 4
    UNREACHABLE = 5


class Verdict(NamedTuple):
    sign: Sign
    weight: float

    @property
    def rank(self) -> tuple[int, float]:
        """The two kinds of growth are weighed against each other."""
        return (Sign.GROWING if self.sign == Sign.GREW else self.sign), self.weight


def rises(samples: list[int]) -> tuple[int, int]:
    """From the lowest of each third of the run to that of the next. Bursts do not move the lowest."""
    one, two = len(samples) // 3, 2 * len(samples) // 3
    lows = min(samples[:one]), min(samples[one:two]), min(samples[two:])
    return lows[1] - lows[0], lows[2] - lows[1]


def confidence(blocks: int) -> float:
    return min(1, (1 + max(blocks, 0)) / CONVINCING_BLOCKS)


def steady_growth(holding: Holding) -> float:
    """0 unless it rises to the end. A cache that is filling slows down, so uneven rises count for less."""
    samples = holding.bytes
    last_third = samples[2 * len(samples) // 3:]
    (early, late), block_rises = rises(samples), rises(holding.blocks)
    least, most = sorted((early, late))
    has_stopped = len(last_third) > 1 and samples[-1] == min(last_third)
    has_settled = late < SETTLED_SHARE * early and block_rises[1] <= 0
    after_warm_up = samples[len(samples) // 3 - 1]
    if least <= 0 or min(last_third) <= after_warm_up or has_stopped or has_settled:
        return 0
    return least * (least / most) ** 2 * confidence(min(block_rises))


def late_growth(holding: Holding, all_at_end: int) -> int:
    """What it gained by doubling in the last third, or by coming only after the peak."""
    end, earlier = holding.bytes[-1], max(holding.bytes[:2 * len(holding.bytes) // 3])
    gain = end if not holding.at_peak else end - earlier if end > 2 * earlier else 0
    return gain if gain >= min(NOTABLE_BYTES, NOTABLE_SHARE * all_at_end) else 0


def only_hangs(holding: Holding) -> bool:
    """Most of it is lost, but as a part of structures whose heads are elsewhere."""
    return not holding.heads and 2 * holding.lost_blocks > holding.blocks[-1]


def judge(holding: Holding, all_at_end: int) -> Verdict:
    samples = holding.bytes
    if holding.heads:
        return Verdict(Sign.UNREACHABLE, holding.structure_bytes)
    if only_hangs(holding):
        return Verdict(Sign.HANGING, holding.lost_bytes)
    if len(samples) == 2 and samples[1] > samples[0]:
        return Verdict(Sign.GREW, (samples[1] - samples[0]) * confidence(holding.blocks[1] - holding.blocks[0]))
    if len(samples) > 2:
        steady, late = steady_growth(holding), late_growth(holding, all_at_end) / LATE_DISCOUNT
        if steady or late:
            return Verdict(Sign.GROWING if steady else Sign.GREW, max(steady, late))
    return Verdict(Sign.LIVE if holding.blocks[-1] else Sign.NONE, samples[-1])
