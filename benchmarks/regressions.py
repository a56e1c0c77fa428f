"""True regressions on counts and grades, fixed and fitted, for the level of `criticize`."""

from functools import partial

import torch
import torch.distributions as D
from torch import nn


class Regression(nn.Module):
    """`law(predictor, extra)` on two columns of context. `extra` are its other parameters."""

    def __init__(self, law, extra=()):
        super().__init__()
        self.law = law
        self.theta = nn.Parameter(torch.tensor([0.3, 0.6, -0.4, *extra]))

    def forward(self, context):
        return self.law(self.theta[0] + context @ self.theta[1:3], self.theta[3:])


class ZeroInflatedPoisson(D.Distribution):
    arg_constraints = {}  # noqa: RUF012
    support = D.constraints.nonnegative_integer

    def __init__(self, rate, gate):
        super().__init__(rate.shape, validate_args=False)
        self.counts, self.gate = D.Poisson(rate, validate_args=False), gate

    def log_prob(self, value):
        counted = self.counts.log_prob(value) + torch.log1p(-self.gate)
        return torch.where(value == 0, counted.logaddexp(self.gate.log()), counted)

    def sample(self, sample_shape=()):
        counts = self.counts.sample(sample_shape)
        return counts * (torch.rand_like(counts) > self.gate)


def binomial(predictor, _):
    return D.Binomial(10, logits=predictor, validate_args=False)


def poisson(predictor, _):
    return D.Poisson((predictor + 0.7).exp(), validate_args=False)


def zero_inflated(predictor, extra):
    return ZeroInflatedPoisson((predictor + 1).exp(), extra[0].sigmoid())


def ordinal(predictor, log_gaps):
    """Four grades with proportional odds. The first cut is at −1."""
    cuts = nn.functional.pad(log_gaps.exp().cumsum(0), (1, 0)) - 1
    below = (cuts - predictor[:, None]).sigmoid()
    shares = nn.functional.pad(below, (0, 1), value=1.0) - nn.functional.pad(below, (1, 0))
    return D.Categorical(shares, validate_args=False)


def _case(law, extra, fit, n):
    model, context = Regression(law, extra), torch.randn(n, 2)
    return model, model(context).sample(), {"context": context, "fit": fit}


_LAWS = {
    "binomial": (binomial, ()),
    "Poisson": (poisson, ()),
    "zero-inflated": (zero_inflated, (-0.8,)),
    "ordinal": (ordinal, (0.2, 0.2)),
}
# Each gives a model, n of its own draws, and options.
REGRESSIONS = {
    f"{name} regression, {'fitted' if fit else 'fixed'}": partial(_case, *law, fit)
    for name, law in _LAWS.items()
    for fit in (False, True)
}
