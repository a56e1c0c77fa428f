"""Seeds and autocast follow the device."""

import pytest
import torch
from on_device import EVERY_KIND, Quadratic, counts, full, noise
from support import tiny
from torch import distributions as D
from torch.utils._python_dispatch import TorchDispatchMode

from torchksd import KSDTest, Monitor, criticize
from torchksd.families import Autoregressive, DistributionFamily, Energy, LogDensity, Sampler

pytestmark = tiny


def stream_of(device):
    return torch.get_device_module(device).get_rng_state(device)


@pytest.mark.parametrize(
    "kind", ["module", "sampler", "energy", "counts", "denoiser", "forecaster"]
)
@pytest.mark.parametrize("rows_on_cpu", [False, True])
def test_a_seed_gives_one_result_and_moves_no_stream(accelerator, kind, rows_on_cpu):
    case = EVERY_KIND[kind](accelerator)
    x = case.x.cpu() if rows_on_cpu else case.x

    def run(rng):
        torch.randn(3, device=accelerator)
        before = stream_of(accelerator), torch.get_rng_state()
        report = criticize(case.model, x, rng=rng)
        look = Monitor(x, rng=rng)(case.model)
        assert all(map(torch.equal, before, (stream_of(accelerator), torch.get_rng_state())))
        return report.pvalues, look.score

    assert run(0) == run(0) != run(1)


def test_a_density_that_draws_is_kept_off_the_stream(accelerator):
    def log_prob(x):
        return 1e-9 * torch.randn_like(x[:, 0]) - x.square().sum(1) / 2

    x, before = noise(accelerator, 50, 2), stream_of(accelerator)
    KSDTest(LogDensity(log_prob))(x, rng=0)
    assert torch.equal(before, stream_of(accelerator))


def test_autocast_changes_nothing(accelerator):
    test, x = KSDTest(Energy(Quadratic().to(accelerator))), noise(accelerator, 100, 2)
    with torch.autocast(accelerator.type, torch.float16):
        assert (x @ x.T).dtype == torch.float16
        found = test(x, rng=0)
    assert found.to_dict() == test(x, rng=0).to_dict()


class WrongPoisson(TorchDispatchMode):
    """As on CUDA, where the sampler is off (pytorch issues 136750 and 86782), only more so."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        found = func(*args, **(kwargs or {}))
        return (
            found + 2 if func.overloadpacket.__name__ == "poisson" and not found.is_cpu else found
        )


@pytest.mark.parametrize(
    "model",
    [
        lambda d: D.Poisson(full(d, 3)),
        lambda d: D.Poisson(full(d, 3, 120)),
        lambda d: D.NegativeBinomial(full(d, 3000), full(d, 0.001)),
        lambda d: DistributionFamily(D.Poisson, rate=1.0),
        lambda d: Sampler(lambda n: torch.poisson(full(d, 3, n))),
        lambda d: Autoregressive(D.Poisson(full(d, 3, 120, 1))),
    ],
)
def test_poisson_draws_do_not_come_from_the_accelerator(accelerator, model):
    model, x = model(accelerator), counts(accelerator)
    x = x[:, None] if isinstance(model, Autoregressive) else x
    with WrongPoisson():
        assert torch.poisson(full(accelerator, 0)).item() == 2
        assert criticize(model, x, rng=0).pvalue > 0.01
        assert criticize(model, 3 * x, rng=0).reject
