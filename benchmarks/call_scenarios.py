"""Each kind of call, on a true model and on a weak fault, to hold a change of the code against.

It uses public names alone, so it runs on any release from 0.4.0 on. Each function makes data and
returns the call to time. With `wrong`, the power lies well inside 0 to 1, where a loss would show.
"""

from functools import partial

import torch
from common import level_and_power
from scipy import stats
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, compare, criticize
from torchksd.families import (
    Autoregressive,
    Denoiser,
    DistributionFamily,
    Energy,
    Ensemble,
    Gaussian,
    GaussianMixture,
    Generated,
    Quantiles,
    Sampler,
)

CALLS = {}
LEVELS = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9])


def listed(function):
    CALLS[function.__name__] = function
    return function


class Bowl(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre, self.log_scale = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return ((x - self.centre) / self.log_scale.exp()).square().sum(1) / 2


class Line(nn.Module):
    def forward(self, context):
        return D.Normal(context[:, 0], 1.0)


def gamma():
    return DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)


def skewed(n, d, wrong):
    x = torch.randn(n, d)
    x[:, 0] += 0.12 * wrong * x[:, 0].square()
    return x


def regression(n, wrong):
    """The means, and outcomes that vary more where the mean is high."""
    means = torch.randn(n)
    return means, means + torch.randn(n) * (1 + 0.25 * wrong * (means > 0))


def positive(n, wrong):
    return D.LogNormal(1.0, 0.4).sample((n,)) if wrong else D.Gamma(6.0, 2.0).sample((n,))


def exact_noise(noised, sigma):
    """The best prediction of ε for standard normal rows."""
    return noised * sigma[:, None] / (1 + sigma[:, None].square())


@listed
def composite_gaussian(wrong):
    return partial(CompositeKSDTest(Gaussian(2)), skewed(300, 2, wrong))


@listed
def composite_many_rows(wrong):
    return partial(CompositeKSDTest(Gaussian(1)), skewed(5000, 1, 0.2 * wrong))


@listed
def composite_energy(wrong):
    return partial(CompositeKSDTest(Energy(Bowl()), bootstrap="influence"), skewed(300, 2, wrong))


@listed
def composite_rounded(wrong):
    test = CompositeKSDTest(gamma(), bootstrap="projected", resolution=0.5, rounding="up")
    return partial(test, (2 * positive(300, wrong)).ceil() / 2)


@listed
def composite_weighted(wrong):
    return partial(CompositeKSDTest(Gaussian(2)), skewed(500, 2, wrong), weights=torch.rand(500))


@listed
def fixed_aggregate(wrong):
    return partial(KSDTest(Gaussian(2), "aggregate"), skewed(300, 2, wrong))


@listed
def fixed_chains(wrong):
    x = torch.randn(4, 151)
    x = (x[:, 1:] + x[:, :-1]) / 2**0.5 + 0.15 * wrong
    return partial(KSDTest(D.Normal(0.0, 1.0), chains=True), x)


@listed
def criticize_fitted(wrong):
    return partial(criticize, Gaussian(2), skewed(200, 2, wrong))


@listed
def criticize_energy(wrong):
    return partial(criticize, Energy(Bowl()), skewed(300, 2, wrong))


@listed
def criticize_sampler(wrong):
    return partial(criticize, Sampler(lambda n: torch.randn(n, 2)), skewed(300, 2, wrong))


@listed
def criticize_scipy_rounded(wrong):
    x = (2 * positive(300, wrong)).round() / 2
    return partial(criticize, stats.gamma(6.0, scale=0.5), x, resolution=0.5)


@listed
def criticize_conditional(wrong):
    means, y = regression(300, wrong)
    return partial(criticize, Line(), y, context=means)


@listed
def criticize_row_laws(wrong):
    means, y = regression(500, wrong)
    return partial(criticize, D.Normal(means, 1.0), y, context=means, weights=torch.rand(500))


@listed
def criticize_groups(wrong):
    means, y = regression(300, wrong)
    return partial(criticize, D.Normal(means, 1.0), y, groups=torch.arange(300) // 3)


@listed
def criticize_masked(wrong):
    means, y = (values.view(100, 4) for values in regression(400, wrong))
    return partial(criticize, D.Normal(means, 1.0), y, mask=torch.rand(100, 4) < 0.8)


@listed
def criticize_censored(wrong):
    x = D.Weibull(1.0, 1 + 0.2 * wrong).sample((300,))
    family = DistributionFamily(D.Exponential, rate=1.0)
    return partial(criticize, family, x.clamp_max(1.5), censored=x > 1.5)


@listed
def criticize_classifier(wrong):
    logits = 2 * torch.randn(500, 5)
    y = D.Categorical(logits=logits * (1 - 0.15 * wrong)).sample()
    return partial(criticize, D.Categorical(logits=logits), y)


@listed
def criticize_ensemble(wrong):
    means, y = regression(300, wrong)
    return partial(criticize, Ensemble(means + torch.randn(60, 300)), y)


@listed
def criticize_quantiles(wrong):
    means, y = regression(500, wrong)
    values = D.Normal(means[:, None], 1.0).icdf(LEVELS)
    return partial(criticize, Quantiles(values, LEVELS.tolist()), y)


@listed
def criticize_generated(wrong):
    return partial(criticize, Generated(torch.randn(3000, 2)), skewed(300, 2, wrong))


@listed
def criticize_tokens(wrong):
    logits = 2 * torch.randn(20, 25, 12)
    tokens = D.Categorical(logits=logits * (1 + 0.15 * wrong)).sample()
    return partial(criticize, Autoregressive(logits), tokens)


@listed
def criticize_denoiser(wrong):
    return partial(criticize, Denoiser(exact_noise, schedule="sigma"), skewed(200, 2, 1.5 * wrong))


def rivals(n, wrong):
    """Outcomes, and the means of two models that are equally far off unless `wrong`."""
    means, y = regression(n, False)
    return y, {"a": means + 0.2, "b": means - 0.2 - 0.1 * wrong}


@listed
def compare_row_laws(wrong):
    y, means = rivals(20_000, 0.12 * wrong)
    laws = {name: D.Normal(each, 1.0) for name, each in means.items()}
    return partial(compare, laws, y, context=torch.randn(20_000))


@listed
def compare_censored(wrong):
    y, means = rivals(1000, wrong)
    laws = {name: D.Normal(each, 1.0) for name, each in means.items()}
    return partial(compare, laws, y.clamp_max(1), censored=y > 1)


@listed
def compare_rounded(wrong):
    laws = {"a": D.Normal(0.2, 1.0), "b": D.Normal(-0.2 - 0.1 * wrong, 1.0)}
    return partial(compare, laws, torch.randn(1000).round(), resolution=1)


@listed
def compare_ensembles(wrong):
    y, means = rivals(1000, wrong)
    stored = {name: Ensemble(each + torch.randn(30, 1000)) for name, each in means.items()}
    return partial(compare, stored, y)


@listed
def compare_samplers(wrong):
    def sampler(shift):
        return Sampler(lambda n: torch.randn(n, 2) + shift)

    return partial(
        compare, {"a": sampler(0.2), "b": sampler(-0.2 - 0.1 * wrong)}, torch.randn(400, 2)
    )


@listed
def compare_energies(wrong):
    def energy(shift):
        return Energy(lambda x: (x[:, 0] - shift).square() / 2)

    return partial(compare, {"a": energy(0.2), "b": energy(-0.2 - 0.1 * wrong)}, torch.randn(1000))


@listed
def compare_fitted(wrong):
    """The larger family is a little worse out of fold, so the level is only a rough one."""
    x = torch.randn(300) + 1.5 * wrong * torch.randn(300).sign()
    return partial(compare, {"one": Gaussian(1), "two": GaussianMixture(1, 2)}, x)


@listed
def compare_sequences(wrong):
    y, means = rivals(1000, wrong)
    laws = {name: Autoregressive(D.Normal(each.view(40, 25), 1.0)) for name, each in means.items()}
    return partial(compare, laws, y.view(40, 25))


def made_and_called(make, wrong):
    return make(wrong)()


SCENARIOS = level_and_power(
    "calls", {name: partial(made_and_called, make) for name, make in CALLS.items()}, 200, 200
)
