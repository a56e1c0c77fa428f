"""Nothing of ours stays in the model, in torch's flags or in a random stream."""

import copy
import subprocess
import sys

import pytest
import torch
from support import normal
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, criticize, ksd
from torchksd._runtime.objects import device_of
from torchksd.families import Energy, LogDensity, Sampler

FLAGS = """
import itertools, sys, torch
from torchksd import ksd
from torchksd.families import Energy
b = torch.backends
def flags():
    return [part.fp32_precision for part in (b, b.cudnn, b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn,
            b.mkldnn.matmul, b.mkldnn.conv)] + [b.cudnn.enabled, b.mkldnn.enabled]
def as_the_parent_changes():
    found, before = [], b.fp32_precision
    for value in ("ieee", "tf32", "none"):
        b.fp32_precision = value
        found.append(flags())
    b.fp32_precision = before
    return found
for setting in ("pass", "b.fp32_precision = 'tf32'", "b.cudnn.fp32_precision = 'tf32'",
                "b.cuda.matmul.fp32_precision = 'tf32'", "b.cuda.matmul.allow_tf32 = True",
                "torch.set_float32_matmul_precision('medium')"):
    exec(setting)
    expected = as_the_parent_changes()
    ksd(Energy(torch.square), torch.randn(20))
    assert as_the_parent_changes() == expected, setting
assert torch.get_float32_matmul_precision() == "medium"
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="from torch 2.9")
def test_every_precision_flag_is_as_if_no_test_had_run():
    """In a process of its own, since some of these flags cannot be put back."""
    subprocess.run([sys.executable, "-c", FLAGS], check=True)


def test_a_model_may_read_and_set_the_flags_itself():
    def energy(x):
        torch.get_float32_matmul_precision()
        with torch.backends.cudnn.flags(enabled=False):
            return x.square() / 2

    x = normal(50, 1)
    assert ksd(Energy(energy), x).item() == pytest.approx(ksd(D.Normal(0.0, 1.0), x).item())


def lu_flow():
    from nflows import distributions, flows, transforms

    layer = transforms.LULinear(2, using_cache=True, identity_init=False)
    return flows.Flow(layer, distributions.StandardNormal([2]))


@pytest.mark.libraries
def test_a_cache_in_a_helper_object_keeps_nothing_of_ours():
    flow, x = lu_flow().eval(), normal(50, 2)
    untouched = copy.deepcopy(flow)
    first = ksd(flow, x).item()
    for model in (flow, untouched):
        for parameter in model.parameters():
            parameter.data += 0.5
    assert ksd(flow, x).item() == ksd(untouched, x).item() != first
    assert torch.equal(flow.log_prob(x.float()), untouched.log_prob(x.float()))


@pytest.mark.libraries
def test_a_cache_that_the_user_has_filled_does_not_hold_a_fit_back():
    flow, x = lu_flow().eval(), 3 * normal(200, 2)
    flow.log_prob(x.float())
    fitted = CompositeKSDTest(flow, n_resamples=19)(x, rng=0).model
    best = D.MultivariateNormal(x.mean(0), x.T.cov(correction=0)).log_prob(x).mean()
    assert fitted.log_prob(x).mean().item() == pytest.approx(best.item(), abs=1e-4)


def test_a_density_that_draws_random_numbers_leaves_the_stream_alone():
    model = Energy(lambda x: x.square() / 2 + 1e-9 * torch.randn_like(x) * x)
    x, before = normal(50, 1), torch.get_rng_state()
    first, second = (criticize(model, x, rng=0) for _ in range(2))
    assert first.pvalues == second.pvalues and torch.equal(torch.get_rng_state(), before)


def test_nor_does_a_dict_or_a_buffer_that_is_filled_late():
    class Cached(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(()))
            self.cache = {"calls": 0}
            self.register_buffer("square", None)

        def forward(self, x):
            self.cache["calls"] += 1
            if self.square is None:
                self.square = self.scale.square()
            return self.cache.setdefault("half", self.square / 2) * x.square()

    model = Cached()
    ksd(Energy(model), normal(20, 1))
    assert model.square is None and list(model.cache) == ["calls"] and model.cache["calls"]


def test_every_gpus_stream_follows_rng_and_is_put_back(monkeypatch):
    """Two generators on the CPU stand in for the GPUs, and the data are on neither."""
    gpus = [torch.Generator().manual_seed(index) for index in range(2)]
    stand_ins = {
        "is_initialized": lambda: True,
        "device_count": lambda: 2,
        "get_rng_state": lambda index: gpus[index].get_state(),
        "set_rng_state": lambda state, index: gpus[index].set_state(state),
        "manual_seed_all": lambda seed: [gpu.manual_seed(seed) for gpu in gpus],
    }
    for name, function in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, function)
    model = Sampler(lambda n: torch.randn(n, generator=gpus[1], device="cpu"))
    before = gpus[1].get_state()
    found = [criticize(model, normal(50).cpu(), rng=rng).separation for rng in (0, 0, 1)]
    assert found[0] == found[1] != found[2]
    assert torch.equal(gpus[1].get_state(), before)


def test_a_models_device_is_found_wherever_it_keeps_its_tensors():
    v = torch.ones(2, device="meta")
    gamma = D.Gamma(v, v, validate_args=False)
    on_cpu = D.Normal(torch.zeros(2, device="cpu"), 1.0)
    shifted = D.TransformedDistribution(on_cpu, D.AffineTransform(v, v).inv, validate_args=False)
    layer = nn.Linear(2, 2, device="meta")
    models = [layer, layer.forward, gamma, shifted, LogDensity(gamma), Sampler(gamma.sample)]
    assert {device_of(model).type for model in models} == {"meta"}
    assert {device_of(model).type for model in (on_cpu, Energy(torch.square), None)} == {"cpu"}
