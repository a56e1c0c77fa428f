"""Everyday faults: a model, data that differ from it in one way, and what a finding must say."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.distributions as D

from torchksd.families import DistributionFamily, Gaussian, LogDensity, Sampler

N = 400


class Fault(NamedTuple):
    model: Any
    x: Any
    names: tuple[str, ...]  # each must be among the finding's columns, or in its `where`
    kind: str
    options: dict = {}  # noqa: RUF012

    def is_named_by(self, finding):
        return finding.kind == self.kind and set(self.names) <= {*finding.columns, *finding.where}


def _normal(d=4):
    return D.Independent(D.Normal(torch.zeros(d), 1.0), 1)


def _in_one_column(change, kind, model=_normal):
    def fault():
        x = torch.randn(N, 4)
        column = int(torch.randint(4, ()))
        x[:, column] = change(x[:, column])
        return Fault(model(), x, (f"x{column}",), kind)

    return fault


def _sometimes(values, share, other):
    return torch.where(torch.rand(values.shape) < share, other, values)


def _correlation():
    x = torch.randn(N, 6)
    x[:, 4] = 0.4 * x[:, 1] + 0.84**0.5 * x[:, 4]
    return Fault(_normal(6), x, ("x1", "x4"), "dependence")


def _mode_weights():
    def modes(weight):
        parts = D.Normal(torch.tensor([-4.0, 4.0]), 1.0)
        return D.MixtureSameFamily(D.Categorical(torch.tensor([weight, 1 - weight])), parts)

    return Fault(modes(0.5), modes(0.7).sample((N,)), ("x0",), "range")


def _zeros_in_a_fitted_t():
    family = DistributionFamily(D.StudentT, df=8.0, loc=0.0, scale=1.0)
    x = _sometimes(D.StudentT(5.0).sample((900,)), 0.05, 0.0)
    return Fault(family, x, ("x0",), "value")


def _fitted_poisson(draw, kind):
    return lambda: Fault(DistributionFamily(D.Poisson, rate=1.0), draw(), ("x0",), kind)


def poisson_regression():
    return LogDensity(lambda c: D.Poisson((1 + 0.4 * c[:, 0]).exp()))


def _counts(draw, kind, *names):
    def fault():
        c = torch.randn(N, 2)
        context = pd.DataFrame(c.numpy(), columns=["dose", "log_effort"])
        y = draw((1 + 0.4 * c[:, 0]).exp(), c[:, 1])
        return Fault(poisson_regression(), y, ("x0", *names), kind, {"context": context})

    return fault


def _overdispersed(rate, _):
    return D.Poisson(rate * D.Gamma(2.0, 2.0).sample(rate.shape)).sample()


def _bernoulli():
    c = torch.randn(N, 1)
    model = LogDensity(lambda c: D.Bernoulli(logits=c - 1))
    return Fault(model, D.Bernoulli(logits=c).sample(), (), "value", {"context": c})


@functools.cache
def class_weights():
    return torch.randn(5, 10, generator=torch.Generator().manual_seed(0)) * 0.8


def classifier(change=lambda logits: logits):
    return LogDensity(lambda c: D.Categorical(logits=change(c @ class_weights().to(c))))


def labelled_rows(n):
    c = torch.randn(n, 5)
    return D.Categorical(logits=c @ class_weights()).sample(), {"context": c}


def _classifier(change, kind):
    def fault():
        y, options = labelled_rows(2 * N)
        return Fault(classifier(change), y, (), kind, options)

    return fault


def _regression(draw, kind, name, columns=3):
    def fault():
        c = torch.randn(N, columns)
        model = LogDensity(lambda c: D.Normal(c[:, 0], 1.0))
        return Fault(model, c[:, 0] + draw(c, torch.randn(N)), (name,), kind, {"context": c})

    return fault


def _factor():
    site = torch.randint(20, (600,))
    y = torch.randn(600) + 1.2 * (site == 13)
    model = LogDensity(lambda c: D.Normal(0 * c[:, 0], 1.0))
    context = pd.DataFrame({"site": site.numpy()})
    return Fault(model, y, ("site",), "location", {"context": context})


def shop(n):
    """A mixed table with holes, drawn from torch's global stream."""
    source = np.random.default_rng(int(torch.randint(2**31, ())))
    plan = source.choice(3, n, p=[0.5, 0.35, 0.15])
    age = source.normal(40, 10, n)
    return pd.DataFrame(
        {
            "plan": np.array(["free", "basic", "pro"])[plan],
            "city": source.choice(["Oslo", "Lima", "Pune", "Cork"], n, p=[0.4, 0.3, 0.2, 0.1]),
            "spend": source.lognormal(2 + 0.7 * plan, 0.6),
            "visits": source.poisson(2 + plan),
            "age": np.where(source.random(n) < 0.1, np.nan, age),
            "member": source.random(n) < 0.3,
            "day": np.datetime64("2024-01-01") + source.integers(0, 364, n).astype("m8[D]"),
        }
    )


def _table(change, kind, *names):
    """The generator has the fault."""
    return lambda: Fault(
        Sampler(lambda n: change(shop(n))), shop(N), names, kind, {"nan_policy": "keep"}
    )


def _no_weekend(table):
    return table.assign(day=table.day - pd.to_timedelta(3 * (table.day.dt.weekday >= 5), "D"))


def pictures(n, blur=0.5):
    noise = torch.randn(n, 3, 12, 12)
    smooth = noise + blur * (noise.roll(1, -1) + noise.roll(1, -2))
    return 0.5 + 0.2 * smooth / math.sqrt(1 + 2 * blur**2) + 0.05 * torch.randn(n, 1, 1, 1)


def _images(draw, kind, *names):
    return lambda: Fault(Sampler(lambda n: pictures(n)), draw(100), names, kind)


def _bright_corner(n):
    x = pictures(n)
    x[..., :3, 9:] += 0.15
    return x


def _one_outlier(x):
    return x.index_fill(0, torch.tensor([17]), 9.0)


FAULTS = {
    "continuous: a shift": _in_one_column(lambda x: x + 0.4, "location"),
    "continuous: too wide": _in_one_column(lambda x: 1.35 * x, "scale"),
    "continuous: too narrow": _in_one_column(lambda x: 0.7 * x, "scale"),
    "continuous: skew, under a fitted Gaussian": _in_one_column(
        lambda x: D.Gamma(3.0, 1.0).sample(x.shape), "skew", lambda: Gaussian(4)
    ),
    "continuous: heavy tails, likewise": _in_one_column(
        lambda x: D.StudentT(3.0).sample(x.shape), "tails", lambda: Gaussian(4)
    ),
    "continuous: a bump": _in_one_column(
        lambda x: _sometimes(x, 0.2, 0.8 + 0.04 * torch.randn(N)), "range"
    ),
    "continuous: one outlier": _in_one_column(_one_outlier, "outliers"),
    "continuous: a correlation": _correlation,
    "continuous: mode weights": _mode_weights,
    "continuous: exact zeros, under a fitted t": _zeros_in_a_fitted_t,
    "counts: overdispersion": _fitted_poisson(
        lambda: D.NegativeBinomial(4.0, 0.5).sample((N,)), "scale"
    ),
    "counts: excess zeros": _fitted_poisson(
        lambda: _sometimes(D.Poisson(4.0).sample((N,)), 0.15, 0.0), "value"
    ),
    "count regression: excess zeros": _counts(
        lambda rate, _: _sometimes(D.Poisson(rate).sample(), 0.25, 0.0), "value"
    ),
    "count regression: overdispersion": _counts(_overdispersed, "scale"),
    "count regression: no offset": _counts(
        lambda rate, effort: D.Poisson(rate * (0.5 * effort).exp()).sample(),
        "location",
        "log_effort",
    ),
    "labels: a wrong intercept": _bernoulli,
    "labels: over-confidence": _classifier(lambda logits: logits / 0.7, "confidence"),
    "labels: one class favoured": _classifier(
        lambda logits: logits + (torch.arange(10) == 3), "value"
    ),
    "regression: a column left out, of 40": _regression(
        lambda c, noise: 0.4 * c[:, 7] + noise, "location", "context7", 40
    ),
    "regression: noise that grows": _regression(
        lambda c, noise: (0.4 * c[:, 1]).exp() * noise,
        "scale",
        "context1",
    ),
    "regression: one site of 20": _factor,
    "table: a lost label": _table(
        lambda t: t.assign(city=t.city.replace("Cork", "Oslo")), "value", "city"
    ),
    "table: a label in another case": _table(
        lambda t: t.assign(plan=t.plan.replace("pro", "Pro")), "value", "plan"
    ),
    "table: no holes": _table(
        lambda t: t.assign(
            age=t.age.where(t.age.notna(), t.age.dropna().sample(len(t), replace=True).values)
        ),
        "value",
        "age",
    ),
    "table: no weekends": _table(_no_weekend, "value", "day"),
    "table: a lost link with a label": _table(
        lambda t: t.assign(spend=np.roll(t.spend, 1)), "dependence", "plan", "spend"
    ),
    "images: one channel": _images(
        lambda n: pictures(n) + torch.tensor([0, 0, 0.1]).view(3, 1, 1), "location", "x[2, 0, 0]"
    ),
    "images: one corner": _images(_bright_corner, "location", "x[0, 0, 11]"),
    "images: too smooth": _images(lambda n: pictures(n, 0.3), "dependence"),
}
