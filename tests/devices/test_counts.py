"""What a call asks of the simulated device. These are counts, and no times of a GPU."""

import pytest
import torch
from on_device import Diagonal, Quadratic, noise
from support import SCHEMES, fit_location, tiny

from torchksd import CompositeKSDTest, KSDTest, Monitor
from torchksd._ksd.form import SteinForm
from torchksd._ksd.terms import Load
from torchksd._runtime.workspace import Workspace
from torchksd.estimators import MinimumKSD
from torchksd.families import Energy, Gaussian
from torchksd.kernels import GaussianKernel

pytestmark = tiny


def used_by(simulator, call):
    with simulator.ledger("torchksd") as used:
        call()
    return used


@pytest.mark.parametrize("d", [2, 7, 20])
@pytest.mark.parametrize("has_float64", [True, False])
def test_a_look_at_a_spline_flow(simulator, d, has_float64, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)  # as zuko does
    zuko = pytest.importorskip("zuko")
    simulator.allow_float64(has_float64)
    flow = zuko.flows.NSF(d).to(simulator.DEVICE)
    monitor = Monitor(noise(simulator.DEVICE, 2000, d) ** 3 / 3)
    for _ in range(2):
        used = used_by(simulator, lambda: monitor(flow))
        assert used.launches <= 2500 and used.waits <= 30, (str(used), used.sites)
    assert monitor.history[-1].pvalue < 0.05


@pytest.mark.parametrize(("n", "d"), [(500, 2), (1000, 8)])
@pytest.mark.parametrize("is_wrong", [False, True])
def test_the_composite_test_of_a_linear_energy(simulator, n, d, is_wrong):
    test = CompositeKSDTest(Energy(Quadratic(d).to(simulator.DEVICE)))
    x = noise(simulator.DEVICE, n, d)
    used = used_by(simulator, lambda: test(x**3 if is_wrong else x, rng=0))
    assert used.launches <= 5000 and used.waits <= 100, (str(used), used.sites)


BUILDERS = {
    **{s: lambda s=s, **b: CompositeKSDTest(Gaussian(2), bootstrap=s, **b) for s in SCHEMES},
    "fixed": lambda **b: KSDTest(Diagonal(), "aggregate", **b),
    "minimum KSD": lambda **b: CompositeKSDTest(Gaussian(2), MinimumKSD(), **b),
    "linear": lambda **b: CompositeKSDTest(Energy(Quadratic()), **b),
    "look": lambda **b: lambda x, rng: Monitor(x, **b)(Diagonal().to(x.device)),
    "iterative": lambda **b: CompositeKSDTest(Diagonal(), bootstrap="recentered", **b),
    "function": lambda **b: CompositeKSDTest(Diagonal(), fit_location, **b),
}


def added_waits(simulator, name):
    """By 380 more resamples."""
    x = noise(simulator.DEVICE, 60, 2)
    few, many = (
        used_by(simulator, lambda b=b: BUILDERS[name](n_resamples=b)(x, rng=0)).waits
        for b in (40, 420)
    )
    return many - few


@pytest.mark.parametrize(
    "name", [name for name in BUILDERS if name not in ("iterative", "function")]
)
def test_the_waits_do_not_grow_with_the_resamples(simulator, name):
    assert added_waits(simulator, name) == 0


def test_an_iterative_refit_waits_once_an_iteration_and_not_once_a_resample(simulator):
    assert added_waits(simulator, "iterative") < 40 < 380 <= added_waits(simulator, "function")


def test_low_rank_in_float64_must_save_more_on_an_accelerator(simulator):
    def is_low_rank(n, device):
        x = noise(device, n, 1).double()
        workspace = Workspace(x.device)
        return SteinForm(
            GaussianKernel(), x, None, workspace, dtype=torch.float32, load=Load(999)
        ).is_low_rank

    assert is_low_rank(2000, "cpu") and not is_low_rank(2000, simulator.DEVICE)
    assert is_low_rank(50_000, simulator.DEVICE)
