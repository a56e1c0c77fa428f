"""A kernel's own parameters get gradients."""

import pytest
import torch
from support import Location, normal, same_result, tiny
from torch import nn

from torchksd import CompositeKSDTest, ksd, stein_matrix
from torchksd.baselines import MMDTest
from torchksd.estimators import MinimumKSD
from torchksd.families import Gaussian
from torchksd.kernels import (
    ColumnKernel,
    GaussianKernel,
    IMQKernel,
    Kernel,
    MaternKernel,
    RandomFeatures,
)

pytestmark = tiny


class OwnLength(Kernel):
    def __init__(self, length):
        super().__init__()
        self.length = length

    def forward(self, x, y):
        return (-((x[:, None] - y[None]) / self.length).square().sum(-1)).exp()


KERNELS = {
    "own": OwnLength,
    "bandwidth": GaussianKernel,
    "scale": lambda length: IMQKernel(scale=length, whiten=True),
    "columns": lambda length: ColumnKernel(scale=length),
    "features": lambda length: RandomFeatures(MaternKernel(length), 8),
    "sum": lambda length: GaussianKernel() + OwnLength(length),
}


def learned(name):
    length = nn.Parameter(torch.tensor(0.75).double())
    return KERNELS[name](length), length


@pytest.mark.parametrize("function", [ksd, stein_matrix])
@pytest.mark.parametrize("name", KERNELS)
def test_the_gradient_matches_finite_differences(name, function):
    (kernel, length), x, model = learned(name), normal(6, 2), Location(2).double()
    assert list(kernel.parameters()) == [length]
    assert torch.autograd.gradcheck(lambda _: function(model, x, kernel), length)
    function(model, x, kernel).sum().backward()
    assert length.grad != 0


def test_the_matrix_has_no_other_gradient():
    model, x = Location(2), normal(6, 2).requires_grad_()
    assert not stein_matrix(model, x).requires_grad
    stein_matrix(model, x, learned("own")[0]).sum().backward()
    assert model.loc.grad is None and x.grad is None
    with torch.no_grad():
        assert not stein_matrix(model, x, learned("own")[0]).requires_grad


@pytest.mark.parametrize("name", KERNELS)
def test_a_test_takes_the_parameter_at_its_value(name):
    (kernel, length), x = learned(name), normal(30, 2)
    tests = [
        lambda k: CompositeKSDTest(Gaussian(2, covariance=1.0), MinimumKSD(), k, n_resamples=19)
    ]
    tests += [lambda k: MMDTest(Gaussian(2), None, k, n_resamples=19)] * (name != "features")
    for test in tests:
        found, expected = (test(each)(x, rng=0) for each in (kernel, KERNELS[name](0.75)))
        same_result(found, expected)
        assert found.kernel_pvalues == expected.kernel_pvalues
    assert length.grad is None
