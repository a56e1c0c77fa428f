"""A model that training has broken gets a warning, and never ends the loop."""

import math
import warnings

import pytest
import torch
from support import Location, advised, normal
from torch import distributions as D
from torch import nn

from torchksd import Monitor
from torchksd.families import Autoregressive, Denoiser, Energy, LogDensity, Sampler, Score


def network(outputs, inputs=2):
    return nn.Sequential(
        nn.Linear(inputs, 16), nn.SiLU(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, outputs)
    )


def by_network(law):
    return lambda: LogDensity(network(6), lambda net, x: law(net(torch.ones_like(x))).log_prob(x))


def flow(name):
    return lambda: getattr(pytest.importorskip("zuko").flows, name)(2)


MODELS = {
    "normal": by_network(lambda p: D.Normal(p[:, :2], p[:, 2:4].exp(), validate_args=True)),
    "unchecked": by_network(lambda p: D.Normal(p[:, :2], p[:, 2:4].exp(), validate_args=False)),
    "covariance": by_network(
        lambda p: D.MultivariateNormal(p[:, :2], p[:, 2:4].exp().diag_embed(), validate_args=False)
    ),
    "energy": lambda: Energy(network(1)),
    "score": lambda: Score(network(2)),
    "sampler": lambda: Sampler(network(2), lambda net, n: net(torch.randn(n, 2))),
    "denoiser": lambda: Denoiser(network(2), lambda net, x, t: net(x), schedule="sigma"),
    "forecaster": lambda: Autoregressive(
        network(2), lambda net, x: D.Normal(0 * x, net(torch.ones_like(x)).exp())
    ),
    "MAF": pytest.param(flow("MAF"), marks=pytest.mark.libraries),
    "NSF": pytest.param(flow("NSF"), marks=pytest.mark.libraries),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("factor", [math.nan, math.inf, 1e30, 1e12, 1e6, 1e3, 30])
@pytest.mark.parametrize("misfit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_weights_that_have_blown_up(build, factor, misfit):
    model, x = build(), normal(100, 2).float()
    net = getattr(model, "module", None) or getattr(model, "model", model)
    monitor, sound = Monitor(x, misfit=misfit), [each.clone() for each in net.parameters()]
    with warnings.catch_warnings(action="ignore"):
        monitor(model)
        for parameter in net.parameters():
            parameter.data *= factor
        looks = [monitor(model)]
        if not (isinstance(model, Energy) and factor < 1e9):  # at a first look, it is like ReLU
            looks.append(Monitor(x, misfit=misfit)(model))
    for look in looks:
        assert math.isfinite(look.score.value) or (look.score.value == math.inf and look.warnings)
        assert math.isfinite(factor) or (look.score.value == math.inf and not look.is_best)
        assert str(look)
    if not looks[0].is_best:
        monitor.restore(model)
        assert all(map(torch.equal, net.parameters(), sound))


class Interval(nn.Module):
    def __init__(self):
        super().__init__()
        self.reach = nn.Parameter(torch.tensor(5.0))

    def forward(self):
        return D.Uniform(-self.reach, self.reach)


def test_a_row_that_leaves_a_learned_support():
    model, monitor = Interval(), Monitor(normal(100), patience=1)
    monitor(model)
    model.reach.data.fill_(1.0)
    with advised("impossible rows"):
        look = monitor(model)
    assert look.score.value == look.behind.value == math.inf and monitor.stalled
    assert len(monitor.plot().axes) == 2


@pytest.mark.parametrize("error", [RuntimeError("a bug"), torch.OutOfMemoryError("CUDA")])
def test_other_errors_are_still_raised(error):
    model, monitor = Location(2), Monitor(normal(50, 2))
    monitor(model)

    def log_prob(x):
        raise error

    model.log_prob = log_prob
    with pytest.raises(type(error), match=str(error)[-4:]):
        monitor(model)
    assert len(monitor.history) == 1
