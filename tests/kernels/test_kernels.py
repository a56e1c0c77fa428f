import numpy as np
import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_pairs import PAIRS
from scipy.spatial.distance import pdist
from support import Location, Warped, close, normal

from torchksd import KSDTest, ksd, stein_matrix
from torchksd.families import Gaussian, Score
from torchksd.kernels import GaussianKernel, IMQKernel, Kernel, MaternKernel, RandomFeatures


@pytest.mark.parametrize("name", PAIRS)
def test_core_equals_a_double_loop(name):
    (kernel, plain), x = PAIRS[name], normal(7, 3)
    expected = oracle.Loops(plain, x).core(-x)
    close(kernel(x, x)[1, 2], plain(x[1], x[2]))
    close(stein_matrix(Gaussian(3), x, kernel), expected)
    close(ksd(Gaussian(3), x, kernel, "v"), expected.mean())
    close(ksd(Gaussian(3), x, kernel), (expected.sum() - expected.trace()) / 42)


@pytest.mark.parametrize("whiten", [False, True])
def test_standardising_is_a_change_of_variables(whiten):
    x = normal(8, 2) @ normal(2, 2, seed=1) + 3
    covariance = x.T.cov(correction=0)
    factor = torch.linalg.cholesky(covariance if whiten else covariance.diag().diag())
    z = (x - x.mean(0)) @ factor.inverse().T
    expected = oracle.Loops(oracle.gaussian(oracle.standard_length(2)), z).core(-x @ factor)
    close(stein_matrix(Gaussian(2), x, GaussianKernel(whiten=whiten)), expected)


@pytest.mark.parametrize("n", [8, 10])
def test_median_heuristic(n):
    x = normal(n, 2)
    length = np.sqrt(np.median(pdist(x.cpu().numpy(), "sqeuclidean")) / 2)
    found, expected = (stein_matrix(Gaussian(2), x, IMQKernel(b)) for b in ("median", length))
    close(found, expected)


@pytest.mark.parametrize("name", ["gaussian", "imq", "matern 3/2", "matern 5/2", "sum"])
def test_features_approach_their_kernel(name):
    kernel, x = PAIRS[name][0], normal(6, 2)
    assert (RandomFeatures(kernel, 40_000)(x, x) - kernel(x, x)).abs().max() < 0.025


def test_a_subclass_that_changes_the_value_gets_its_own_derivatives():
    class Changed(GaussianKernel):
        forward = Warped.forward

    x = normal(6, 2)
    close(stein_matrix(Gaussian(2), x, Changed()), stein_matrix(Gaussian(2), x, Warped()))


@given(st.sampled_from(list(PAIRS)), st.integers(2, 12), st.integers(1, 4), st.integers(0, 99))
def test_core_is_positive_semidefinite(name, n, d, seed):
    h = stein_matrix(Score(lambda x: x.sin() - x), 2 * normal(n, d, seed=seed), PAIRS[name][0])
    close(h, h.T)
    assert torch.linalg.eigvalsh(h).min() > -1e-9 * h.trace()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x, y: torch.exp(-(torch.cdist(x, y) ** 2)), "torch.cdist"),
        (lambda x, y: torch.exp(-(x[:, None] - y).square().sum(-1).sqrt()), "not finite"),
        (lambda x, y: torch.exp(x @ (y + 1).T), "symmetric"),
        (lambda x, y: torch.exp(x @ y.T).detach(), "no gradient"),
    ],
)
def test_a_broken_kernel_is_refused(value, message):
    kernel = type("Own", (Kernel,), {"forward": staticmethod(value)})()
    with pytest.raises(ValueError, match=message):
        KSDTest(Location(2), kernel)(normal(30, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GaussianKernel(0), "bandwidth must be a positive"),
        (lambda: GaussianKernel("mean"), "'median'"),
        (lambda: GaussianKernel(1.0, whiten=True), "own units"),
        (lambda: MaternKernel(nu=0.5), "1.5 or 2.5"),
        (lambda: RandomFeatures(Warped()), "spectrum"),
        (lambda: RandomFeatures(n_features=0), "positive integer"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
