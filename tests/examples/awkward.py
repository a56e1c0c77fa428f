"""True models on awkward data. A case gives a model, its data and the options of `criticize`.

The model is true where `off` is 1, and wrong otherwise.
"""

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Categorical, Dirichlet, Normal

from torchksd.families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles

DECILES = np.arange(1, 10) / 10
Z = torch.tensor(stats.norm.ppf(DECILES))


def predictions(kind, mean, scale):
    if kind == "law":
        return Normal(mean, scale)
    if kind == "Quantiles":
        return Quantiles(mean[:, None] + scale * Z, DECILES)
    return Ensemble(mean + scale * torch.randn(30, len(mean)))


def copies(kind, off):
    rows = (torch.arange(600) // 3)[torch.randperm(600)]
    if kind == "Generated":
        return Generated(off * torch.randn(6000, 3)), torch.randn(200, 3)[rows], {}
    if kind == "Denoiser":
        model = Denoiser(lambda x, t: x * (t / (off**2 + t**2))[:, None], schedule="sigma")
        return model, torch.randn(200, 3)[rows], {}
    if kind == "sequences":
        logits = torch.randn(200, 12, 20)
        return Autoregressive(logits[rows] / off), Categorical(logits=logits).sample()[rows], {}
    if kind == "classifier":
        logits = torch.randn(200)
        return Bernoulli(logits=logits[rows] / off), Bernoulli(logits=logits).sample()[rows], {}
    mean = torch.randn(200)
    return predictions(kind, mean[rows], off), (mean + torch.randn(200))[rows], {}


def resampled_table(off):
    def table(n, scale):
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        age, pay = rng.normal(40, 10 * scale, n).round(), rng.lognormal(3, 0.5, n).round(1)
        return pd.DataFrame({"job": rng.choice(list("abc"), n), "age": age, "pay": pay})

    weighted = torch.multinomial(torch.rand(500), 500, replacement=True).numpy()
    return Generated(table(5000, off)), table(500, 1).iloc[weighted], {}


def showers(*shape):
    return torch.randn(shape).double().exp() * (torch.rand(shape) < 0.4)


def rain(off):
    return Ensemble(off * showers(30, 1000)), showers(1000).round(decimals=1), {}


def half_steps(kind, off):
    mean = torch.randn(1000) / 4
    return predictions(kind, mean, off), (2 * (mean + torch.randn(1000))).round() / 2, {}


def proportions(off):
    weights = torch.tensor([2.0, 3.0, 4.0]).double()
    rows = Dirichlet(weights / off**2).sample((5000,))
    return Generated(rows), Dirichlet(weights).sample((500,)).round(decimals=3), {}


def last_bit(off):
    x = (torch.randn(1000).double() / 2 / 0.1).round() * 0.1
    return Generated((off * torch.randn(10_000).double() / 2).round(decimals=1)), x, {}


def scaled_counts(off):
    counts = torch.poisson(torch.full((5000,), 3.0 * off))
    return Generated((counts - 3.1) / 1.7 * 1.7 + 3.1), torch.poisson(torch.full((500,), 3.0)), {}


def floored_quantiles(off):
    mean = torch.randn(500).double()
    values = (mean[:, None] + off * Z).clamp_min(1e-9)
    return Quantiles(values, DECILES), (mean + torch.randn(500)).clamp_min(0), {}


def large_offset(off):
    mean = 1.7e9 + torch.randn(500).double()
    return Quantiles(mean[:, None] + Z / off, DECILES), mean + torch.randn(500), {}


def target_in_context(off):
    mean = torch.randn(300)
    y = mean + torch.randn(300)
    return Normal(mean, off), y, {"context": {"mean": mean, "y": y}}


def own_rows(off):
    """The posterior predictive of 100 random intercepts, each with three rows."""
    y = torch.randn(100, 1) + torch.randn(100, 3)
    effects = 0.75 * y.mean(1, keepdim=True) + 0.5 * torch.randn(50, 100, 1)
    return Ensemble((effects + off * torch.randn(50, 100, 3)).flatten(1)), y.flatten(), {}


def missing_members(off):
    mean = torch.randn(400)
    draws = mean + off * torch.randn(20, 400)
    draws[torch.rand(20, 400) < torch.rand(400)] = torch.nan
    return Ensemble(draws), mean + torch.randn(400), {"nan_policy": "omit"}


def open_intervals(off):
    mean, is_open = torch.randn(500, 1).double(), torch.rand(500, 1) < 0.1
    # The closed ones cover 7/9, so that all together cover 80%.
    half = torch.where(is_open, torch.inf, off * stats.norm.ppf(8 / 9))
    values = mean + half * torch.tensor([-1, 1])
    return Quantiles(values, [0.1, 0.9]), mean[:, 0] + torch.randn(500), {}


def large_binomial(off):
    p = 1e-4 * (1 + torch.rand(300))
    return Binomial(10**7, p * (1 + (off - 1) / 40)), Binomial(10**7, p).sample(), {}


def rare_in_groups(correlation, off):
    groups = torch.arange(600) // 30
    z = correlation**0.5 * torch.randn(20)[groups] + (1 - correlation) ** 0.5 * torch.randn(600)
    y = (z > stats.norm.isf(0.05 * off**4)).float()
    given = {"context": torch.randn(20)[groups], "groups": groups}
    return Bernoulli(torch.full((600,), 0.05)), y, given


KINDS = ("law", "Ensemble", "Quantiles")
CASES = {
    **{
        f"every row three times, {kind}": (copies, kind)
        for kind in (*KINDS, "classifier", "Generated", "Denoiser", "sequences")
    },
    "a table resampled by weights": (resampled_table,),
    "rain read to 0.1": (rain,),
    **{f"half steps, {kind}": (half_steps, kind) for kind in KINDS},
    "proportions at 3 decimals": (proportions,),
    "tenths that differ in the last bit": (last_bit,),
    "counts through a scaler": (scaled_counts,),
    "quantiles floored at 1e-9": (floored_quantiles,),
    "quantiles near 1.7e9": (large_offset,),
    "the target in the context": (target_in_context,),
    "a posterior predictive on its own rows": (own_rows,),
    "an ensemble with missing members": (missing_members,),
    "open intervals": (open_intervals,),
    "ten million trials in float32": (large_binomial,),
    **{f"a rare outcome in 20 groups, correlation {r}": (rare_in_groups, r) for r in (0.3, 0.7)},
}
