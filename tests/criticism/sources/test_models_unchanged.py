"""No call changes a network or the data, if it is given as a method or inside a function."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import distributions as D
from torch import nn

from torchksd import criticize, ksd
from torchksd.families import Autoregressive, Denoiser, Energy, LogDensity, Sampler, Score


class Network(nn.Module):
    """It keeps running means, counts its calls, and works in place."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout())
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x, t=None):
        self.calls += 1
        return self.layers(x if torch.is_grad_enabled() else x.mul_(2))

    def energy(self, x):
        return (self(x.clone()).square() + x.square()).sum(1)

    def draw(self, n):
        return self(torch.randn(n, 2))

    def law(self, c):
        return D.Independent(D.Normal(self(c.clone()), 1.0), 1)

    def steps(self, x):
        return D.Normal(0 * self(x), 1.0)


def check(model, x, **options):
    return criticize(model, x, rng=0, n_resamples=19, **options).pvalues


NORMAL = D.Normal(torch.zeros(2, device="cpu"), 1.0)
USES = {
    "feature": ("forward", lambda f, x: check(NORMAL, x.cpu(), features={"e": f})),
    "denoiser": ("forward", lambda f, x: check(Denoiser(f, schedule="flow", times=[0.5]), x)),
    "sequences": ("steps", lambda f, x: check(Autoregressive(f), x)),
    "sampler": ("draw", lambda f, x: check(Sampler(f), x)),
    "energy": ("energy", lambda f, x: ksd(Energy(f), x).item()),
    "score": ("forward", lambda f, x: ksd(Score(f), x).item()),
    "law": ("law", lambda f, x: check(LogDensity(f), x, context=x.flip(0), checks="column")),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("form", ["method", "partial", "function"])
def test_a_network_and_the_data_are_as_they_were(use, form):
    name, run = USES[use]
    network, x = Network(), torch.randn(30, 2)
    if form == "function" and use in ("energy", "score", "law"):
        network.eval()  # there it keeps its mode, and a density must not be random
    before, modes = copy.deepcopy((network, x)), [part.training for part in network.modules()]
    method = getattr(network, name)
    function = (lambda a, t: method(a)) if use == "denoiser" else (lambda a: method(a))
    forms = {"method": method, "partial": partial(method), "function": function}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = run(forms[form], x)
        torch.testing.assert_close(network.state_dict(), before[0].state_dict(), atol=0, rtol=0)
        assert torch.equal(x, before[1]) and modes == [part.training for part in network.modules()]
        if form == "method":
            assert found == run(getattr(before[0].eval(), name), x)


def test_a_function_may_still_draw_by_dropout():
    dropout = nn.Dropout(0.5)
    model = Sampler(lambda n: dropout(torch.ones(n, 2)))
    assert not criticize(model, dropout(torch.ones(200, 2)), rng=0, n_resamples=99).reject


@pytest.mark.parametrize("use", USES)
def test_weights_that_have_no_values_are_refused(use):
    name, run = USES[use]
    with pytest.raises(ValueError, match="'meta' device"):
        run(getattr(Network().to("meta"), name), torch.randn(30, 2))


@pytest.mark.filterwarnings("ignore:Using a non-tuple")
def test_a_feature_that_expects_a_table_is_told_what_to_write():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(torch.randn(30, 2).cpu().numpy(), columns=["a", "b"])
    with pytest.raises(TypeError, match=r"x\[:, 0\]"):
        criticize(NORMAL, table, features={"a": lambda t: t["a"]})
