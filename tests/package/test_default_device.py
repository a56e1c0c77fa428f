"""No tensor is made on torch's default device. tests/devices has the tests on an accelerator."""

import pytest
import torch
from models import Mixture, Moments, NormalMMDCore, Quartic, Regression, two_components
from support import (
    SCHEMES,
    Location,
    Polynomial,
    Warped,
    close,
    fit_location,
    normal,
    tiny,
)
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, ksd, ksd_hessian, limit_law, stein_matrix
from torchksd.baselines import BFMTest, MMDTest
from torchksd.diagnostics import diagnose
from torchksd.estimators import MinimumKSD, MinimumMMD, Prefitted
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    GaussianMixture,
    KernelExponentialFamily,
)
from torchksd.kernels import IMQKernel, MaternKernel, RandomFeatures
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
