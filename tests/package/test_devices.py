"""What can be shown about CUDA without a GPU: no stray device, and few synchronisations."""

import dataclasses

import pytest
import torch
from fake_cuda import fake, fake_cuda
from models import Mixture, Moments, NormalMMDCore, Quartic, Regression, two_components
from support import (
    SCHEMES,
    Location,
    Polynomial,
    Synchronisations,
    Warped,
    close,
    fit_location,
    normal,
    tiny,
)
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, ksd, ksd_hessian, limit_law, stein_matrix
from torchksd._data.reading import read_sample
from torchksd._ksd.bootstraps import SCHEMES as SCHEME_CLASSES
from torchksd._ksd.form import SteinForm, multiplied, quadratic
from torchksd._ksd.resampling import Resamples
from torchksd._ksd.terms import Field
from torchksd._model.model import Model
from torchksd._runtime.workspace import Workspace
from torchksd.baselines import BFMTest, MMDTest
from torchksd.diagnostics import diagnose
from torchksd.estimators import MinimumKSD, MinimumMMD, Prefitted
from torchksd.estimators._gaussian_fits import GaussianMoments
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    GaussianMixture,
    KernelExponentialFamily,
)
from torchksd.kernels import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures
from torchksd.ustat import UStatisticTest

pytestmark = tiny
FEW = {"n_resamples": 9}
BUILDERS = {
    **{s: lambda s=s: CompositeKSDTest(Gaussian(1), bootstrap=s, **FEW) for s in SCHEMES},
    "kernels": lambda: KSDTest(
        Location(), [Warped(), MaternKernel("median"), RandomFeatures(IMQKernel())]
    ),
    "chain": lambda: KSDTest(D.Gamma(9.0, 1.0), flip_probability="auto"),
    "em": lambda: CompositeKSDTest(GaussianMixture(1, 2), bootstrap="parametric", **FEW),
    "newton": lambda: CompositeKSDTest(
        DistributionFamily(D.Gamma, concentration=1.0, rate=1.0), **FEW
    ),
    "linear": lambda: CompositeKSDTest(Polynomial(), bootstrap="influence", **FEW),
    "basis": lambda: CompositeKSDTest(
        KernelExponentialFamily(2, 9.0), MinimumKSD(), bootstrap="parametric", **FEW
    ),
    "natural": lambda: CompositeKSDTest(Gaussian(1), MinimumKSD(), **FEW),
    "score matching": lambda: CompositeKSDTest(Energy(Quartic(), lambda m, x: m(x - 9)), **FEW),
    "minimum KSD": lambda: CompositeKSDTest(Location(), MinimumKSD(), **FEW),
    "prefitted": lambda: CompositeKSDTest(Mixture(), Prefitted(), **FEW),
    "function": lambda: CompositeKSDTest(Location(), fit_location, **FEW),
    "ustat": lambda: UStatisticTest(NormalMMDCore(), Moments(), **FEW),
    "mmd": lambda: MMDTest(Gaussian(1), MinimumMMD(), **FEW),
    "bfm": lambda: BFMTest(Gaussian(1)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_no_tensor_is_made_on_the_default_device(name):
    test, x = BUILDERS[name](), 9 + two_components(0.5 * normal(60, 1))
    expected = test(x, rng=0)
    with torch.device("meta"):
        found = test(x, rng=0)
    assert found.to_dict() == expected.to_dict()
    assert found.null_distribution.device == x.device


def test_nor_by_the_functions_and_diagnostics():
    x, context, model = normal(40, 1), normal(40, 1, seed=1), Regression(1)

    def run():
        found = diagnose(CompositeKSDTest(Gaussian(1), **FEW), x, rng=0)
        return [
            ksd(model, x, context=context),
            stein_matrix(Gaussian(1), x),
            ksd_hessian(Gaussian(1), x),
            limit_law(Gaussian(1), x).sample(5, rng=0).total,
            CompositeKSDTest(model, **FEW)(x, context=context, rng=0).null_distribution,
            found.witness(x).upper,
            found.row_misfit,
            found.coordinate_shares["x0"],
        ]

    with torch.device("meta"):
        values = run()
    for found, expected in zip(values, run(), strict=True):
        close(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "kernel",
    [GaussianKernel(whiten=True), IMQKernel("median") + MaternKernel(2.0), RandomFeatures()],
    ids=repr,
)
def test_the_form_on_fake_cuda_tensors(kernel, dtype):
    """A fake tensor has no values, so a synchronisation fails here as a wrong device does."""
    with fake_cuda():
        x, y, v = fake(25, 3), fake(4, 25, 3), fake(4, 25)
        form = SteinForm(kernel, x, fake(25, 2), Workspace(x.device, "200KB"), dtype=dtype)
        outputs = [
            *quadratic([form], (lambda rows: Field(y[:, rows], v[:, rows]), 4)),
            *form.apply(y, v, own=True),
            *multiplied([form], x, v),
            form.statistic(x),
            *form.sums_on(y, y)[0],
            form.matrix(x),
        ]
    assert {output.device.type for output in outputs} == {"cuda"}


@pytest.mark.parametrize("scheme", ["recentered", "wild", "naive"])
def test_refits_and_replicates_on_fake_cuda_tensors(scheme):
    real = normal(50, 3).cpu()
    model = Model(Gaussian(3), read_sample(real), Workspace(real.device), fitted=True)
    with fake_cuda():
        x = fake(50, 3)
        model = model.with_points(x)
        model.workspace = Workspace(x.device)
        state = {"mean": fake(3), "covariance": fake(3, 3)}
        model.convention = dataclasses.replace(model.convention, state=state)
        fit = GaussianMoments(model, theta=fake(12))
        forms = [SteinForm(GaussianKernel(), x, None, model.workspace)]
        draws = Resamples(50, 8, 0, x.device, fake(8, 50).long())
        values = SCHEME_CLASSES[scheme](fit, forms).replicates(draws, slice(0, 8)).values
    assert (values.device.type, values.shape) == ("cuda", (1, 8))


def test_fake_cuda_catches_a_stray_device_and_a_synchronisation():
    with fake_cuda():
        with pytest.raises(RuntimeError, match="device"):
            fake(3)[:2] + torch.ones(2, device="cpu")
        with pytest.raises(RuntimeError):
            fake(3)[0].item()


def synchronisations(build, resamples):
    with Synchronisations() as mode:
        build(n_resamples=resamples)(normal(60, 2), rng=0)
    return mode.count


@pytest.mark.parametrize("scheme", [*SCHEMES, "fixed", "minimum KSD"])
def test_synchronisations_do_not_grow_with_the_resamples(scheme):
    def build(**options):
        if scheme == "fixed":
            return KSDTest(Location(2), **options)
        if scheme == "minimum KSD":
            return CompositeKSDTest(Gaussian(2), MinimumKSD(), **options)
        return CompositeKSDTest(Gaussian(2), bootstrap=scheme, **options)

    assert 0 < synchronisations(build, 20) == synchronisations(build, 400)


def test_an_iterative_refit_synchronises_once_an_iteration_not_once_a_resample(monkeypatch):
    if torch.__version__ < "2.7":  # where a Distribution that checks its arguments fails under vmap
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)

    def added(estimator):
        def build(**options):
            return CompositeKSDTest(Location(2), estimator, **options)

        return synchronisations(build, 120) - synchronisations(build, 20)

    assert added(None) < 20 and added(fit_location) >= 100
