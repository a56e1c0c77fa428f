"""Data, small models and assertions that several test files use."""

import contextlib
import itertools
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from waiting import waits

from torchksd import ReliabilityWarning
from torchksd._ksd import bootstraps
from torchksd.families import ExponentialFamily
from torchksd.kernels import Kernel

ROOT = Path(__file__).parents[1]
SCHEMES = list(bootstraps.SCHEMES)

# For tests of arithmetic on samples that are too small to trust.
tiny = pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
# Among hundreds of samples from a long-tailed model, a few have one row far out.
lone_rows = pytest.mark.filterwarnings("ignore:Row .* alone makes up")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape))


def resamples(count, n, seed=0):
    return torch.tensor(np.random.default_rng(seed).integers(n, size=(count, n)))


def counts(indices):
    return torch.stack([row.bincount(minlength=len(row)) for row in indices]).double()


def close(found, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest expected value."""
    found, expected = (
        v.detach().cpu().double()
        if torch.is_tensor(v)
        else torch.as_tensor(v, dtype=torch.float64).cpu()
        for v in (found, expected)
    )
    size = float(expected.abs().max())
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * size)


def same_result(found, expected, tolerance=1e-9):
    close(found.null_distribution, expected.null_distribution, tolerance)
    spread = float(expected.null_distribution.abs().max())
    assert found.statistic == pytest.approx(
        expected.statistic, rel=tolerance, abs=tolerance * spread
    )
    assert found.pvalue == expected.pvalue


def assert_level(pvalues):
    """The counts of p ≤ 0.05 and of p ≤ 0.5 lie within 99.9% binomial bounds."""
    assert len(pvalues) >= 150, "with fewer runs, a test that never rejects would pass"
    for alpha in (0.05, 0.5):
        low, high = binom.interval(0.999, len(pvalues), alpha)
        assert low <= sum(p <= alpha for p in pvalues) <= high


def keeps_level(rejects):
    """Whether `rejects(seed)` is true in 5% of runs and not in 30%, by Wald's sequential test.

    It says yes to a level of 0.30 with a chance under 0.05, and no to one of 0.05 with a chance
    under 0.001. A yes takes 10 runs if none rejects, and about 15 on average.
    """
    likelihood_ratio = 1.0
    for seed in itertools.count():
        likelihood_ratio *= 0.30 / 0.05 if rejects(seed) else 0.70 / 0.95
        if not 0.05 < likelihood_ratio < 1000:
            return likelihood_ratio < 1


class Location(nn.Module):
    """N(loc, scale²) in each coordinate, as a user would write it."""

    def __init__(self, dim=1):
        super().__init__()
        self.loc, self.log_scale = nn.Parameter(torch.zeros(dim)), nn.Parameter(torch.zeros(dim))

    def log_prob(self, x):
        return torch.distributions.Normal(self.loc, self.log_scale.exp()).log_prob(x)


def fit_location(model, x):
    with torch.no_grad():
        model.loc.copy_(x.mean(0))
        model.log_scale.copy_(x.std(0, correction=0).log())


class Polynomial(ExponentialFamily):
    def __init__(self):
        super().__init__(dim=1, n_statistics=3)

    def sufficient_statistics(self, x):
        return torch.cat([x, x**2, x**4], dim=1)


class Warped(Kernel):
    """Neither radial nor shift invariant."""

    def forward(self, x, y):
        return (1 + x.tanh() @ y.tanh().T) / (1 + (x[:, None] - y[None]).square().sum(-1))


def no_noise(noised, t):
    return 0 * noised


class Synchronisations(TorchDispatchMode):
    """Counts the operations that make the host wait for a CUDA device."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += waits(func, args)
        return func(*args, **(kwargs or {}))


def three_normals(module, n):
    return torch.randn(n, 3)


@contextlib.contextmanager
def advised(code, match=""):
    """The block must warn with this code. `match` is for a name or a number that it must give."""
    with pytest.warns(ReliabilityWarning) as caught:
        yield caught
    own = [each for each in caught if getattr(each.message, "_code", None) == code]
    assert any(re.search(match, str(each.message)) for each in own), [w.message for w in caught]
    for other in (each for each in caught if each not in own):
        warnings.warn(other.message, stacklevel=1)
