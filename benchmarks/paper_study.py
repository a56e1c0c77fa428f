"""The simulation study of Baier, Brück and Reimoser: level and power for Gaussians."""

import itertools
import math

from common import ALPHA, FIGURES, options, print_table, rate, simulate
from scipy.stats import binomtest

from models import two_bumps
from torchksd import CompositeKSDTest
from torchksd.baselines import BFMTest, MMDTest
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel

DIMS = (1, 2, 4)
LEVEL_SIZES = (200, 300, 400, 500, 600)
POWER_SIZES = (100, 200, 300, 400, 500)
STYLES = {
    "recentered": ("#0072B2", "o"),
    "published": ("#D55E00", "s"),
    "wild": ("#009E73", "^"),
    "MMD (Key et al.)": ("#CC79A7", "D"),
    "MMD (BFM)": ("#555555", "v"),
}


def paper(mu, c, d, n, device):
    x = two_bumps(n, d, mu, device)
    shared = {"family": Gaussian(d), "kernel": GaussianKernel(c * math.sqrt(d))}
    resampled = {**shared, "n_resamples": 200, "progress": False}
    tests = [
        CompositeKSDTest(**resampled),
        CompositeKSDTest(**resampled, bootstrap="published"),
        CompositeKSDTest(**resampled, bootstrap="wild", statistic="v"),
        MMDTest(**resampled),
        BFMTest(**shared),
    ]
    return {name: test(x).pvalue for name, test in zip(STYLES, tests, strict=True)}


def draw(results, rows, sizes, label, path):
    """A panel for each (μ, c) of `rows` and each d, with exact 95% binomial intervals."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        len(rows), len(DIMS), figsize=(10, 0.6 + 2.5 * len(rows)), sharey=True, layout="constrained"
    )
    for ((mu, c), d), ax in zip(itertools.product(rows, DIMS), axes.flat, strict=True):
        ax.axhline(ALPHA, color="black", linewidth=0.8, linestyle=":")
        for index, (name, (color, marker)) in enumerate(STYLES.items()):
            cells = [results[mu, c, d, n][name] for n in sizes]
            rates = [rate(cell) for cell in cells]
            ends = [
                binomtest(round(r * len(cell)), len(cell)).proportion_ci()
                for r, cell in zip(rates, cells, strict=True)
            ]
            bars = [
                [abs(r - end[side]) for r, end in zip(rates, ends, strict=True)] for side in (0, 1)
            ]
            shifted = [n + 7 * (index - 2) for n in sizes]
            ax.errorbar(shifted, rates, bars, color=color, marker=marker, ms=4, lw=1, label=name)
        ax.set(title=f"d = {d}, " + (f"μ = {mu}" if mu else f"c = {c}"), xticks=sizes)
    for ax in axes[:, 0]:
        ax.set_ylabel(label)
    for ax in axes[-1]:
        ax.set_xlabel("n")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")


def main():
    arguments = options(__doc__, simulation=True)
    level, power = [(0, 0.2), (0, 1.0)], [(1, 1.0), (2, 1.0), (4, 1.0)]
    cells = {(*row, d, n): 500 for row in level for d in DIMS for n in LEVEL_SIZES}
    cells |= {(*row, d, n): 300 for row in power for d in DIMS for n in POWER_SIZES}
    results = simulate(paper, cells, arguments)
    table = []
    for (mu, c), d in itertools.product(level + power, DIMS):
        chosen = [values for cell, values in results.items() if cell[:3] == (mu, c, d)]
        pooled = [rate([p for values in chosen for p in values[name]]) for name in STYLES]
        table.append([mu, str(c), d, *pooled])
    print_table(["μ", "c", "d", *STYLES], table)
    folder = arguments.cells if arguments.quick else FIGURES
    draw(results, level, LEVEL_SIZES, "level", folder / "paper_level.png")
    draw(results, power, POWER_SIZES, "power at c = 1", folder / "paper_power.png")


if __name__ == "__main__":
    main()
