"""Faults of every kind, planted at a given strength in several families of data.

Each case gives a model, its data, the options of `criticize`, and the faults that are there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.distributions as D
from scipy import stats

from torchksd.families import Autoregressive, Ensemble, Quantiles, Sampler

N = 500
FRESH = 200_000  # rows, from which the true size of a fault is counted

# The selector was tuned on the first of these, and the published figures come from the second.
FAMILIES = {
    "tuning": [
        stats.norm(),
        stats.gamma(4),
        stats.t(8),
        stats.logistic(),
        stats.gumbel_r(),
        stats.weibull_min(2),
        stats.beta(2, 3),
    ],
    "unseen": [stats.laplace(), stats.lognorm(0.3), stats.triang(0.3), stats.skewnorm(4)],
}


class Truth(NamedTuple):
    kind: str
    columns: tuple[str, ...]
    where: tuple[str, ...] = ()
    gap: Callable[[Any], float] | None = None  # a finding's true observed − expected

    def is_told_by(self, fault):
        return self.allows(fault) and set(fault.where) == set(self.where)

    def allows(self, fault):
        """A fault in some rows is one of all the rows too, though that says less."""
        is_same = fault.kind == self.kind and set(fault.columns) == set(self.columns)
        return is_same and set(fault.where) <= set(self.where)


class Case(NamedTuple):
    model: Any
    x: Any
    truths: list[Truth]
    options: dict = {}  # noqa: RUF012


def _rng():
    return np.random.default_rng(int(torch.randint(2**31, ())))


def _standard(law, *shape):
    return (law.rvs(shape, random_state=_rng()) - law.mean()) / law.std()


def _moment_gap(change, law, power):
    def gap(fault):
        x = _standard(law, FRESH)
        data, model = (stats.zscore(each).clip(-5, 5) for each in (change(x), x))
        figure = stats.skew if power == 3 else stats.kurtosis
        return figure(data) - figure(model)

    return gap


def _bent(law, bend):
    """A change of shape that keeps the mean and the standard deviation."""
    some = bend(_standard(law, FRESH))
    return lambda x: (bend(x) - some.mean()) / some.std()


def _scores(law, x):
    return stats.norm.ppf(law.cdf(law.mean() + law.std() * x).clip(1e-12, 1 - 1e-12))


def _in_column(kind, law, strength, name):
    """A change to standardised values, and the truth about it."""
    if kind == "location":
        return lambda x: x + strength, Truth(kind, (name,), gap=lambda _: strength)
    if kind == "scale":
        return lambda x: x * (1 + strength), Truth(kind, (name,), gap=lambda _: strength)
    if kind == "skew":
        change = _bent(law, lambda x: x - strength * np.hypot(1, x))
        return change, Truth(kind, (name,), gap=_moment_gap(change, law, 3))
    if kind == "tails":
        change = _bent(law, lambda x: x + strength * _scores(law, x) ** 3)
        return change, Truth(kind, (name,), gap=_moment_gap(change, law, 4))
    values = {"range": lambda n: 0.3 + 0.03 * _rng().normal(size=n), "value": np.zeros}[kind]
    truth = Truth(kind, (name,), gap=(lambda _: strength) if kind == "value" else None)
    return lambda x: np.where(_rng().random(len(x)) < strength, values(len(x)), x), truth


def table(law, **strengths):
    """Six independent columns, and each fault in columns of its own."""
    x = _standard(law, N, 6)
    free = iter(_rng().permutation(6))
    truths = []
    for kind, strength in strengths.items():
        a = next(free)
        if kind == "dependence":
            b = next(free)
            z = strength * _scores(law, x[:, a]) + math.sqrt(1 - strength**2) * _scores(
                law, x[:, b]
            )
            x[:, b] = (law.ppf(stats.norm.cdf(z)) - law.mean()) / law.std()
            truths.append(Truth(kind, (f"x{a}", f"x{b}"), gap=lambda _, r=strength: r))
        else:
            change, truth = _in_column(kind, law, strength, f"x{a}")
            x[:, a] = change(x[:, a])
            truths.append(truth)
    return Case(Sampler(lambda n: _standard(law, n, 6)), x, truths)


def _inside(fault, context):
    inside = np.ones(len(context), bool)
    for name, limit in fault.where.items():
        column = context[name]
        inside &= column.isin(limit) if isinstance(limit, list) else column.between(*limit, "right")
    return inside


def regression(law, trend=0.0, noise=0.0, site=0.0, skew=0.0):
    """Stored draws for each row, and a context with a label."""
    rng = _rng()
    context = pd.DataFrame(rng.normal(size=(N, 4)), columns=list("abcd"))
    context["site"] = rng.choice(list("pqrstu"), N)
    shifts = (trend * context.b + site * (context.site == "r")).to_numpy()
    spreads = np.where(context.c > 0.5, 1 + noise, 1.0)
    change, skewed = _in_column("skew", law, skew, "x0")
    y = 2 * context.a.to_numpy() + shifts + spreads * change(_standard(law, N))

    def shift(fault):
        return shifts[_inside(fault, context)].mean()

    def spread(fault):
        inside = _inside(fault, context)
        return math.sqrt((spreads[inside] ** 2).mean() + shifts[inside].var()) - 1

    truths = [
        (trend, Truth("location", ("x0",), ("b",), shift)),
        (site, Truth("location", ("x0",), ("site",), shift)),
        (noise, Truth("scale", ("x0",), ("c",), spread)),
        (skew, skewed),
    ]
    model = Ensemble(2 * context.a.to_numpy() + _standard(law, 100, N))
    return Case(model, y, [truth for size, truth in truths if size], {"context": context})


def counts(is_unseen, shift=0.0, spread=0.0, zeros=0.0):
    """A Poisson regression for tuning, and a binomial one otherwise."""
    c = torch.randn(N, 2, dtype=torch.float64)
    logits = 0.4 * c[:, 0]

    def law(change):
        if is_unseen:
            return D.Binomial(20, logits=logits - 1 + change)
        return D.Poisson((1.5 + logits + change).exp())

    y = law(shift + spread * torch.randn(N) - spread**2 / 3).sample() * (torch.rand(N) >= zeros)
    chances = [float(law(each).log_prob(torch.zeros(())).exp().mean()) for each in (shift, 0.0)]
    mean_gap = float(((1 - zeros) * law(shift).mean - law(0.0).mean).mean())
    zero_gap = zeros + (1 - zeros) * chances[0] - chances[1]
    truths = [
        (shift, Truth("location", ("x0",), gap=lambda _: mean_gap)),
        (spread, Truth("scale", ("x0",))),
        (zeros, Truth("value", ("x0",), gap=lambda _: zero_gap)),
    ]
    return Case(law(0.0), y, [truth for size, truth in truths if size], {"context": c})


def classifier(is_unseen, confidence=0.0, favoured=0.0):
    n, count = 2 * N, 7 if is_unseen else 4
    logits = 1.5 * (D.Gumbel(0.0, 1.0).sample((n, count)) if is_unseen else torch.randn(n, count))
    truth = D.Categorical(logits=logits / (1 + confidence) + favoured * (torch.arange(count) == 2))
    model = D.Categorical(logits=logits)
    change = truth.probs - model.probs
    truths = [
        (
            confidence,
            Truth("confidence", ("x0",), gap=lambda _: -float((change * model.logits).sum() / n)),
        ),
        (favoured, Truth("value", ("x0",), gap=lambda _: float(change[:, 2].mean()))),
    ]
    return Case(model, truth.sample(), [truth for size, truth in truths if size])


def quantiles(law, strength):
    levels, centres = [0.1, 0.5, 0.9], _rng().normal(size=N)
    values = centres[:, None] + (law.ppf(levels) - law.median()) / law.std()
    y = centres + (1 + strength) * (_standard(law, N) + (law.mean() - law.median()) / law.std())
    return Case(Quantiles(values, levels, dim=-1), y, [Truth("coverage", ("x0",))])


def lagged(law, strength):
    x = torch.as_tensor(_standard(law, 20, 30))
    shocks = D.Normal(0.0, 1.0).icdf(torch.as_tensor(law.cdf(law.mean() + law.std() * x.numpy())))
    x = math.sqrt(1 - strength**2) * shocks + strength * shocks.roll(3, 1)
    return Case(Autoregressive(D.Normal(0 * x, 1.0)), x, [Truth("lag", ("x",))])


def outlier(law, strength):
    """Only a density can show a single row."""
    model = D.Independent(D.Normal(torch.zeros(4), 1.0), 1)
    x = model.sample((N,))
    x[17, 2] = strength
    return Case(model, x, [Truth("outliers", ("x2",))])


def plant(name, family, is_weak=False):
    """One of `SINGLE`, or several of `SEVERAL`, in a random family of that set."""
    laws = FAMILIES[family]
    law, is_unseen = laws[int(torch.randint(len(laws), ()))], family == "unseen"
    if name in SEVERAL:
        make, strengths = SEVERAL[name]
    else:
        make, option, strong, weak = SINGLE[name]
        strengths = {option: weak if is_weak else strong}
    return make(is_unseen if make in (counts, classifier) else law, **strengths)


# Each has its function, its option, a strong value, and one at which the power is about one half.
SINGLE = {
    "location": (table, "location", 0.5, 0.15),
    "scale": (table, "scale", 0.4, 0.11),
    "skew": (table, "skew", 0.45, 0.19),
    "tails": (table, "tails", 0.3, 0.06),
    "a bump": (table, "range", 0.2, 0.06),
    "a heap": (table, "value", 0.1, 0.012),
    "dependence": (table, "dependence", 0.5, 0.17),
    "an input left out": (regression, "trend", 0.5, 0.155),
    "more noise for some inputs": (regression, "noise", 0.9, 0.3),
    "one site": (regression, "site", 1.1, 0.42),
    "counts: location": (counts, "shift", 0.2, 0.06),
    "counts: overdispersion": (counts, "spread", 0.45, 0.22),
    "counts: excess zeros": (counts, "zeros", 0.15, 0.025),
    "labels: confidence": (classifier, "confidence", 0.6, 0.14),
    "labels: one class": (classifier, "favoured", 0.9, 0.3),
    "quantiles": (quantiles, "strength", 0.5, 0.12),
    "a lag": (lagged, "strength", 0.4, 0.15),
    "an outlier": (outlier, "strength", 10.0, 6.0),
}
SEVERAL = {
    "location and scale": (table, {"location": 0.6, "scale": 0.4}),
    "skew and dependence": (table, {"skew": 0.45, "dependence": 0.5}),
    "a heap, a shift and dependence": (table, {"value": 0.1, "location": 0.5, "dependence": 0.5}),
    "tails, a bump and scale": (table, {"tails": 0.3, "range": 0.2, "scale": 0.4}),
    "an input and noise": (regression, {"trend": 0.6, "noise": 0.9}),
    "a site and an input": (regression, {"site": 1.1, "trend": 0.5}),
    "counts: zeros and location": (counts, {"zeros": 0.15, "shift": 0.35}),
    "labels: confidence and a class": (classifier, {"confidence": 0.6, "favoured": 0.9}),
}
