"""`ksd` as a loss, and the derivatives in θ."""

import pytest
import torch
from support import Location, Warped, close, normal
from torch.autograd import gradcheck, gradgradcheck

from torchksd import ksd, ksd_gradient, ksd_hessian
from torchksd.families import Energy, Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, IMQKernel, Kernel, MaternKernel, RandomFeatures

KERNELS = [
    GaussianKernel(whiten=True),
    IMQKernel("median"),
    MaternKernel(nu=1.5),
    RandomFeatures(None, 4),
    Warped(),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_gradcheck_in_theta_and_x(kernel):
    def loss(theta, x):
        return ksd(Energy(lambda x: theta[0].exp() * (x - theta[1:]) ** 4), x, kernel)

    inputs = (normal(3, seed=1).requires_grad_(), normal(5, 2).requires_grad_())
    assert gradcheck(loss, inputs)
    assert gradgradcheck(loss, inputs)


@pytest.mark.parametrize("kernel", [None, RandomFeatures(None, 16), Warped()], ids=repr)
def test_backward_is_the_same_and_keeps_less_under_a_small_budget(kernel):
    def run(budget):
        model, saved = Location(2).double(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.numel()) or t, lambda t: t
        ):
            loss = ksd(model, normal(90, 2) + 1, kernel, max_memory=budget)
        (slope,) = torch.autograd.grad(loss, model.loc, create_graph=True)
        slope.sum().backward()
        return torch.cat([slope, model.log_scale.grad]), sum(saved)

    (small, few), (large, many) = run("300KB"), run("1GB")
    close(small, large)
    assert few < many


class Learned(Kernel):
    def __init__(self, width):
        super().__init__()
        self.width = width

    def forward(self, x, y):
        return (-self.width * (x[:, None] - y[None]).square().sum(-1)).exp()


@pytest.mark.parametrize("kernel", [*KERNELS[:4], "registered", "unregistered"], ids=repr)
def test_recomputed_tiles_give_every_gradient(kernel):
    def run(budget):
        x, context = (normal(40, 2, seed=seed).requires_grad_() for seed in (0, 1))
        width = torch.nn.Parameter(x.new_tensor(0.7))
        own = {"registered": Learned(width), "unregistered": Learned(width * 1)}
        model = Energy(lambda x, c: width * (x - c) ** 4)
        loss = ksd(model, x, own.get(kernel, kernel), context=context, max_memory=budget)
        slopes = torch.autograd.grad(
            loss, (x, context, width), create_graph=True, materialize_grads=True
        )
        first = torch.cat([slope.flatten() for slope in slopes])
        return torch.cat([first, torch.autograd.grad(first.square().sum(), x)[0].flatten()])

    close(run("17KB"), run("1GB"))


def test_the_graph_does_not_grow_with_the_tiles():
    def nodes(n):
        waiting, seen = [ksd(Gaussian(2), normal(n, 2), max_memory="500KB").grad_fn], set()
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [child for child, _ in node.next_functions]
        return len(seen)

    assert nodes(100) == nodes(300)


@pytest.mark.parametrize("statistic", ["u", "v"])
@pytest.mark.parametrize(
    "build", [lambda: Gaussian(2), lambda: GaussianMixture(2, 2), lambda: Location(2)]
)
def test_gradient_and_hessian_match_finite_differences(build, statistic):
    model, x = build().double(), normal(15, 2) + 0.5
    theta = torch.nn.utils.parameters_to_vector(model.parameters()).detach()

    def at(function, point):
        torch.nn.utils.vector_to_parameters(point, model.parameters())
        return function(model, x, IMQKernel(), statistic).detach()

    steps = 1e-5 * torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
    for function, derivative in ((ksd, ksd_gradient), (ksd_gradient, ksd_hessian)):
        expected = [(at(function, theta + e) - at(function, theta - e)) / 2e-5 for e in steps]
        close(at(derivative, theta), torch.stack(expected), 1e-7)


def test_ksd_trains_a_model():
    model, x = Location(), 0.5 * normal(200, 1).float() + 1
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(120):
        optimizer.zero_grad()
        ksd(model, x, statistic="v").backward()
        optimizer.step()
    close([model.loc.item(), model.log_scale.exp().item()], [1.0, 0.5], 0.1)
