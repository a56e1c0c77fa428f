"""The simulation study of Baier, Brück and Reimoser, and a check of their limit's mean."""

import itertools
from statistics import mean, stdev

from common import ALPHA, FIGURES, options, print_table, rate, simulate
from ksd_scenarios import PAPER_LEVEL, PAPER_METHODS, PAPER_POWER, paper_row
from scenarios import pvalues_of
from scipy.stats import binomtest

from models import normal
from torchksd import CompositeKSDTest
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555")
MARKERS = "os^Dv"


def panels(settings):
    """The sizes n, for each (μ, c, d)."""
    groups = itertools.groupby(settings, lambda setting: setting[:3])
    return {panel: [n for *_, n in group] for panel, group in groups}


def draw_rates(ax, sizes, pvalues, **style):
    """With exact 95% binomial intervals."""
    tests = [binomtest(sum(p <= ALPHA for p in cell), len(cell)) for cell in pvalues]
    bars = [[abs(t.statistic - t.proportion_ci()[side]) for t in tests] for side in (0, 1)]
    ax.errorbar(sizes, [t.statistic for t in tests], bars, ms=4, lw=1, **style)


def draw(pvalues, settings, label, path):
    import matplotlib.pyplot as plt

    rows = len(panels(settings)) // 3
    figure, axes = plt.subplots(
        rows, 3, figsize=(10, 0.6 + 2.5 * rows), sharey=True, layout="constrained"
    )
    for ((mu, c, d), sizes), ax in zip(panels(settings).items(), axes.flat, strict=True):
        ax.axhline(ALPHA, color="black", linewidth=0.8, linestyle=":")
        for index, name in enumerate(PAPER_METHODS):
            cells = [pvalues[paper_row((mu, c, d, n)), name] for n in sizes]
            shifted = [n + 7 * (index - 2) for n in sizes]
            draw_rates(ax, shifted, cells, color=COLORS[index], marker=MARKERS[index], label=name)
        ax.set(title=f"d = {d}, " + (f"μ = {mu}" if mu else f"c = {c}"), xticks=sizes)
    for ax in axes[:, 0]:
        ax.set_ylabel(label)
    for ax in axes[-1]:
        ax.set_xlabel("n")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")


def study(arguments):
    pvalues, table = pvalues_of("paper", arguments), []
    for panel, sizes in panels(PAPER_LEVEL + PAPER_POWER).items():
        rows = [paper_row((*panel, n)) for n in sizes]
        pooled = [rate([p for row in rows for p in pvalues[row, name]]) for name in PAPER_METHODS]
        table.append([*map(str, panel), *pooled])
    print_table(["μ", "c", "d", *PAPER_METHODS], table)
    folder = arguments.cells if arguments.quick or arguments.max_runs else FIGURES
    draw(pvalues, PAPER_LEVEL, "level", folder / "paper_level.png")
    draw(pvalues, PAPER_POWER, "power at c = 1", folder / "paper_power.png")


def means(device):
    """The statistic, and the mean of each scheme's replicates, for N(θ, 1) and ℓ = 1."""
    family, kernel, x = Gaussian(1, covariance=1.0), GaussianKernel(1.0), normal(500, 1, device)
    record = {}
    for name in ("recentered", "taylor", "published", "naive"):
        result = CompositeKSDTest(family, None, kernel, bootstrap=name, n_resamples=19)(x)
        record |= {"the statistic": result.statistic, name: result.null_distribution.mean().item()}
    return record


def half(arguments):
    found = simulate(means, {(): 1000}, arguments)[()]
    entries = [f"{mean(v):.2f} ± {stdev(v) / len(v) ** 0.5:.2f}" for v in found.values()]
    print_table(list(found), [entries])


if __name__ == "__main__":
    sections = {each.__name__: each for each in (study, half)}
    arguments = options(__doc__, simulation=True, sections=list(sections))
    for name in arguments.only:
        sections[name](arguments)
