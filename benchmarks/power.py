"""Level and power against the Gaussian family at n = 200, beside classical tests of normality."""

import functools

import numpy as np
import pingouin
import torch
from common import options, print_table, rate, simulate
from scipy import special, stats

from models import normal, two_bumps
from torchksd import CompositeKSDTest
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel

N, DIMS, RUNS = 200, (1, 2, 4, 10), 200


def heavy_tails(d, device):
    """Multivariate t with 8 degrees of freedom."""
    return normal(N, d, device) / normal(N, 8, device).square().mean(1, keepdim=True).sqrt()


def skew(d, device):
    """Independent χ² columns with 30 degrees of freedom."""
    return normal(N * d, 30, device).square().sum(1).reshape(N, d)


def ripples(d, device):
    """The first column has density ∝ φ(x)(1 + 0.7·sin 6x)."""
    x = normal(N, d, device)
    kept = torch.rand_like(x[:, 0]) < (1 + 0.7 * torch.sin(6 * x[:, 0])) / 2
    x[:, 0] *= 2 * kept - 1
    return x


def outlier(d, device):
    """One row lies 8 standard deviations out."""
    x = normal(N, d, device)
    x[0, 0] = 8
    return x


DATA = {
    "normal": lambda d, device: normal(N, d, device),
    "heavy tails": heavy_tails,
    "skew": skew,
    "mixture": lambda d, device: two_bumps(N, d, 1.5, device),
    "uniform": lambda d, device: torch.rand_like(normal(N, d, device)),
    "ripples": ripples,
    "outlier": outlier,
}


def power(name, d, device):
    x, family = DATA[name](d, device), Gaussian(d)
    aggregated = CompositeKSDTest(family, kernel="aggregate", progress=False)(x)
    record = {f"grid {i}": p for i, p in enumerate(aggregated.kernel_pvalues.values())}
    record["default"] = aggregated.kernel_pvalues[repr(GaussianKernel(whiten=True))]
    record["aggregate"] = aggregated.pvalue
    # The univariate tests run on each column, with Bonferroni's correction.
    columns = x.cpu().numpy().T
    record["Shapiro–Wilk"] = d * min(float(stats.shapiro(c).pvalue) for c in columns)
    worst = max(_anderson_darling(column) for column in columns)
    record["Anderson–Darling"] = d * float((_anderson_darling_null() >= worst).mean())
    if d > 1:
        record["Henze–Zirkler"] = float(pingouin.multivariate_normality(columns.T).pval)
    return record


def _anderson_darling(x):
    """A² against a normal with fitted mean and variance, along the last axis."""
    z = np.sort(stats.zscore(x, axis=-1, ddof=1), axis=-1)
    weights = (2 * np.arange(1, N + 1) - 1) / N
    return -N - (weights * (special.log_ndtr(z) + special.log_ndtr(-z[..., ::-1]))).sum(-1)


@functools.cache
def _anderson_darling_null():
    """Its law does not depend on the mean or variance, so one table serves every run."""
    return _anderson_darling(np.random.default_rng(0).standard_normal((50_000, N)))


def main():
    arguments = options(__doc__, simulation=True)
    results = simulate(power, {(name, d): RUNS for name in DATA for d in DIMS}, arguments)
    tests = ["default", "aggregate", "best in grid"]
    tests += ["Shapiro–Wilk", "Anderson–Darling", "Henze–Zirkler"]
    rates = {}
    for cell, pvalues in results.items():
        rates[cell] = {name: rate(values) for name, values in pvalues.items()}
        rates[cell]["best in grid"] = max(r for name, r in rates[cell].items() if "grid" in name)
    rows = [
        [*cell, *(f"{row[t]:.2f}" if t in row else "–" for t in tests)]
        for cell, row in rates.items()
    ]
    powers = [row for (name, _), row in rates.items() if name != "normal"]
    groups = {
        "all": powers,
        "> 1": [row for row in powers if tests[-1] in row],
        "all, without the outlier": [
            row for (name, _), row in rates.items() if name not in ("normal", "outlier")
        ],
    }
    for label, chosen in groups.items():
        means = [
            f"{sum(row[t] for row in chosen) / len(chosen):.2f}" if t in chosen[0] else "–"
            for t in tests
        ]
        rows.append(["**mean power**", label, *means])
    print_table(["data", "d", *tests], rows)
    loss = max(row["best in grid"] - row["aggregate"] for row in powers)
    print(f"\nThe aggregate's largest loss to the best kernel in its grid: {loss:.3f}")


if __name__ == "__main__":
    main()
