"""The level and power of both KSD tests on weighted rows, whose population is N(0, 1)."""

import math
import statistics
import warnings

import torch
from common import normal, options, print_table, rate, simulate

from torchksd import CompositeKSDTest, KSDTest
from torchksd.families import Gaussian

RESAMPLES = 99
RUNS = 1000


def survey(n, device):
    """A unit is sampled with a chance that rises fivefold with its value."""
    x = normal(4 * n, 1, device)[:, 0]
    chance = 0.2 + 0.8 * (2 * x).sigmoid()
    taken = (torch.rand_like(x) < chance).nonzero()[:n, 0]
    return x[taken], 1 / chance[taken]


def importance(n, device):
    """Draws of N(0.5, 1.5²)."""
    z = normal(n, 1, device)[:, 0]
    x = 0.5 + 1.5 * z
    return x, ((z**2 - x**2) / 2).exp()


def lognormal(n, device):
    """Weights with a σ of 1, which have nothing to do with the values."""
    return normal(n, 1, device)[:, 0], normal(n, 1, device)[:, 0].exp()


def negative(n, device):
    """A fifth of the rows are a background of N(1, 0.7²), and half of those take it off again."""
    x = normal(n, 1, device)[:, 0]
    kind = torch.rand_like(x)
    return torch.where(kind < 0.2, 1 + 0.7 * x, x), torch.where(kind < 0.1, -1.0, 1.0).to(x)


# Each with the rows that give a little over 300 effective ones.
DESIGNS = {"survey": (survey, 450), "importance": (importance, 450)}
DESIGNS |= {"log-normal": (lognormal, 1000), "negative": (negative, 550)}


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
