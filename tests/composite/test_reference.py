"""Values from other implementations; each file in reference/ credits its source."""

import math

import pytest
import torch
from support import close, reference, tiny

from torchksd import CompositeKSDTest, stein_matrix
from torchksd.datasets import load_galaxies
from torchksd.estimators import MinimumKSD
from torchksd.families import Gaussian, KernelExponentialFamily
from torchksd.kernels import GaussianKernel, IMQKernel


@pytest.mark.parametrize(("name", "kernel"), [("gaussian", GaussianKernel), ("imq", IMQKernel)])
def test_stein_matrices(name, kernel):
    known = reference("stein_matrices")
    model = Gaussian(3, known["mean"], known["covariance"])
    found = stein_matrix(model, known["x"], kernel(known["bandwidth"]))
    expected = torch.tensor(known[name], dtype=torch.float64)
    torch.testing.assert_close(found, expected.cpu(), rtol=1e-8, atol=0)


@tiny
@pytest.mark.parametrize(
    ("name", "covariance"), [("mean_only", 1.0), ("mean_and_covariance", None)]
)
def test_published_bootstrap(name, covariance):
    known = reference("published_bootstrap")
    family, kernel = Gaussian(2, covariance=covariance), GaussianKernel(known["bandwidth"])
    test = CompositeKSDTest(family, kernel=kernel, bootstrap="published")
    result = test(known["x"], indices=known["indices"])
    assert result.statistic == pytest.approx(known[name]["statistic"], rel=1e-8)
    assert result.null_distribution.tolist() == pytest.approx(known[name]["replicates"], rel=1e-8)


@tiny
@pytest.mark.parametrize("n_basis", [1, 2, 4, 25])
def test_galaxies(n_basis):
    known, velocity = reference("galaxies_fits")[f"p={n_basis}"], load_galaxies()
    y = (velocity - velocity.mean()) / (0.5 * velocity.std(correction=0))
    result = CompositeKSDTest(
        KernelExponentialFamily(n_basis),
        MinimumKSD(ridge=1e-4),
        IMQKernel(0.6) + IMQKernel(1.0) + IMQKernel(1.2),
        bootstrap="wild",
        statistic="v",
        n_resamples=20_000,
    )(y, rng=0)
    assert result.parameters["theta"].tolist() == pytest.approx(known["theta"], rel=1e-6)
    close(result.statistic, known["statistic"], 1e-6)
    p = known["wild_pvalue"]
    assert abs(result.pvalue - p) <= 4 * math.sqrt(2 * p * (1 - p) / 20_000) + 5 / 20_000
