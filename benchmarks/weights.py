"""The level and power of both KSD tests on weighted rows, whose population is N(0, 1)."""

import math
import statistics
import warnings

from common import options, print_table, rate, simulate

from designs import DESIGNS
from torchksd import CompositeKSDTest, KSDTest
from torchksd.families import Gaussian

RESAMPLES = 99
RUNS = 1000


def weighted(design, n, fault, device):
    x, weights = DESIGNS[design][0](n, device)
    x = x + fault * (x**2 - 1) / math.sqrt(2)  # a skew
    found = {"worth": float(weights.sum() ** 2 / weights.square().sum())}
    for kind in (KSDTest, CompositeKSDTest):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = kind(Gaussian(1), n_resamples=RESAMPLES, progress=False)(x, weights=weights)
        found[kind.__name__] = result.pvalue
    return found | {"warned": any("weights dominate" in text for text in result.warnings)}


if __name__ == "__main__":
    arguments = options(__doc__, simulation=True)
    cells = {(name, n, 0.0): RUNS for name, (_, n) in DESIGNS.items()}
    cells |= {(name, n // 4, 0.0): RUNS // 2 for name, (_, n) in DESIGNS.items()}
    cells |= {(name, n, 0.1): RUNS // 10 for name, (_, n) in DESIGNS.items()}
    rows = [
        [
            *cell[:2],
            round(statistics.median(found["worth"])),
            "skewed" if cell[2] else "true",
            len(found["worth"]),
            rate(found["KSDTest"]),
            rate(found["CompositeKSDTest"]),
            statistics.fmean(found["warned"]),
        ]
        for cell, found in simulate(weighted, cells, arguments).items()
    ]
    header = ["weights", "n", "effective", "model", "runs", "KSDTest", "CompositeKSDTest", "warned"]
    print_table(header, rows)
