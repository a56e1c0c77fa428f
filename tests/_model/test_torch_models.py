"""Users' models as they are, and the state that a training loop leaves torch in."""

import contextlib
import copy

import normflows
import pyro.distributions
import pytest
import torch
import zuko
from models import Regression
from support import Location, Polynomial, advised, close, normal, same_result, tiny
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning, ksd, ksd_gradient, stein_matrix
from torchksd.estimators import Prefitted
from torchksd.families import DistributionFamily, Energy, Gaussian, LogDensity, Score
from torchksd.kernels import GaussianKernel

FEW = {"n_resamples": 49}


def coupling_flow():
    layers = [normflows.flows.AffineCouplingBlock(normflows.nets.MLP([1, 4, 2], init_zeros=False))]
    return normflows.NormalizingFlow(normflows.distributions.DiagGaussian(2), layers)


def pyro_flow():
    base = pyro.distributions.Normal(torch.zeros(2), torch.ones(2)).to_event(1)
    spline = pyro.distributions.transforms.spline(2, count_bins=3)
    return pyro.distributions.TransformedDistribution(base, [spline])


SMALL = {"transforms": 1, "hidden_features": (4,)}
FLOWS = {
    "MAF": lambda: zuko.flows.MAF(2, **SMALL),
    "NSF": lambda: zuko.flows.NSF(2, bins=3, **SMALL),
    "GF": lambda: zuko.flows.GF(2, transforms=1, components=2),
    "normflows": coupling_flow,
    "pyro": pyro_flow,
}


@pytest.mark.libraries
@tiny
@pytest.mark.parametrize("name", FLOWS)
def test_real_flows(name):
    flow = FLOWS[name]()
    x = LogDensity(flow).sample(400)
    assert KSDTest(flow)(x, rng=0).pvalue > 0.001
    assert KSDTest(flow)(x + 2 * x.std(0), rng=0).pvalue < 0.01
    # No θ of so small a flow explains stripes, so a narrow kernel must see them.
    prefitted = CompositeKSDTest(flow, Prefitted(), GaussianKernel(scale=0.15), n_resamples=199)
    step = 0.7 * x.std(0)
    striped = (x / step).round() * step + 0.1 * step * torch.randn_like(x)
    assert prefitted(x, rng=0).pvalue > 0.005
    assert prefitted(striped, rng=0).pvalue == 0.005
    close(stein_matrix(flow, x[:9].double()), stein_matrix(flow, x[:9]), 1e-3)


@pytest.mark.libraries
def test_a_pyro_class_as_a_family():
    family = DistributionFamily(pyro.distributions.InverseGamma, concentration=1.0, rate=1.0)
    x = pyro.distributions.InverseGamma(3.0, 2.0).sample((400,))
    result = CompositeKSDTest(family, n_resamples=199)(x, rng=0)
    assert result.pvalue > 0.005
    assert result.parameters["concentration"].item() == pytest.approx(3, abs=0.7)


@pytest.mark.libraries
@tiny
def test_conditional_flow():
    flow, context = (
        zuko.flows.MAF(2, context=3, activation=nn.Tanh, **SMALL),
        3 * torch.randn(300, 3),
    )
    for parameter in flow.parameters():
        parameter.data *= 2
    x = flow(context).sample()
    assert KSDTest(flow)(x, context=context, rng=0).pvalue > 0.001
    assert KSDTest(flow)(x, context=context.flip(0), rng=0).pvalue < 0.01
    with pytest.raises(ValueError, match="context"):
        KSDTest(flow)(x)


@pytest.mark.libraries
def test_a_prefitted_conditional_flow_needs_its_own_context():
    context = torch.randn(400, 1).double()
    mean = 3 * (2 * context).tanh()
    x = mean + 0.3 * torch.randn(400, 1)
    flow = zuko.flows.MAF(1, 1, transforms=1, hidden_features=(2,), activation=nn.Tanh).double()
    optimizer = torch.optim.Adam(flow.parameters(), lr=0.05)
    for _ in range(400):
        optimizer.zero_grad()
        (-flow(context).log_prob(x).mean()).backward()
        optimizer.step()
    test = CompositeKSDTest(flow, Prefitted(), n_resamples=199)
    assert test(x, context=context, rng=0).pvalue > 0.01
    assert test(mean + 0.3 * (x - mean).sign() + 0.1 * (x - mean), context=context, rng=0).reject
    with advised("scheme"):
        test(x, context=context.flip(0), rng=0)


@pytest.mark.libraries
def test_a_zuko_flow_is_refitted_with_its_new_parameters():
    x = 3 * normal(80, 1) + 2
    found = CompositeKSDTest(zuko.flows.MAF(1, transforms=1), **FEW)(x, rng=0)
    same_result(found, CompositeKSDTest(Gaussian(1), **FEW)(x, rng=0), 1e-4)


@pytest.mark.libraries
@tiny
def test_a_once_differentiable_flow_gets_a_clear_error():
    flow, x = zuko.flows.SOSPF(2, activation=nn.Tanh, **{**SMALL, "transforms": 2}), normal(60, 2)
    assert KSDTest(flow, **FEW)(x).n_samples == 60
    for run in (CompositeKSDTest(flow, Prefitted()), lambda x: ksd_gradient(flow, x)):
        with pytest.raises(ValueError, match="once_differentiable"):
            run(x)


def test_a_cut_derivative_is_caught():
    model = Score(Location(), lambda m, x: (m.loc - x) / m.log_scale.detach().exp())
    with pytest.raises(ValueError, match="finite differences"):
        CompositeKSDTest(model, Prefitted())(normal(60))


def test_a_kink_is_reported_by_schemes_that_cannot_see_it():
    family = DistributionFamily(D.Laplace, loc=0.0, scale=1.0)
    with advised("jumps"):
        CompositeKSDTest(family, bootstrap="influence", **FEW)(normal(300))


def test_too_many_parameters_point_to_held_out_rows():
    small = zuko.flows.MAF(2, hidden_features=(16,), activation=nn.Tanh)
    with pytest.warns(ReliabilityWarning) as caught:
        CompositeKSDTest(small, Prefitted(), **FEW)(normal(60, 2))
    assert any(getattr(w.message, "_code", None) == "projection" for w in caught)
    with pytest.raises(ValueError, match="held-out"), pytest.warns(ReliabilityWarning):
        CompositeKSDTest(zuko.flows.MAF(2), Prefitted())(normal(60, 2))


class Awkward(Location):
    """Still N(loc, scale²): with tied, redundant, unused and frozen parameters, and constants."""

    def __init__(self):
        super().__init__()
        self.twin, self.extra = self.loc, nn.Parameter(torch.zeros(1))
        self.unused = nn.Parameter(torch.ones(2))
        self.frozen = nn.Parameter(torch.ones(1), requires_grad=False)
        self.register_buffer("half_", torch.tensor(0.5))
        self.unregistered = torch.eye(1)

    def log_prob(self, x):
        x = x @ self.unregistered * self.frozen - self.extra
        return D.Normal(self.half_ * (self.loc + self.twin), self.log_scale.exp()).log_prob(x)


class Branching(Location):
    def log_prob(self, x):
        assert self.loc.item() < 1e9  # vmap cannot run this
        return super().log_prob(x)


class Validated(Location):
    def forward(self):
        base = D.Normal(self.loc, self.log_scale + 1, validate_args=True)
        return D.Independent(base, 1, validate_args=True)

    log_prob = property()


class Narrow(Location):
    def log_prob(self, x):
        return super().log_prob(nn.functional.linear(x.float(), self.loc.new_ones(1, 1)))


@pytest.mark.parametrize("scheme", ["recentered", "influence", "projected"])
@pytest.mark.parametrize("model", [Awkward, Branching, Validated, Narrow])
def test_awkward_models_give_the_plain_result(model, scheme):
    x, options = 0.5 * normal(80, 1) + 1, {"bootstrap": scheme, "n_resamples": 19}
    found = CompositeKSDTest(model(), **options)(x, rng=0)
    expected = CompositeKSDTest(Gaussian(1), **options)(x, rng=0)
    same_result(found, expected, 1e-2 if model is Narrow else 1e-4)
    close(stein_matrix(model(), x), stein_matrix(Gaussian(1), x), 1e-5)


def test_validated_distribution_as_a_fixed_model():
    x, model = normal(50, 3), D.Normal(torch.zeros(3), 1.0, validate_args=True)
    found = KSDTest(D.Independent(model, 1, validate_args=True))(x, rng=0)
    same_result(found, KSDTest(Gaussian(3))(x, rng=0))


def test_images():
    x = normal(200, 1, 3, 3)
    model = Energy(nn.Conv2d(1, 1, 1, bias=False), lambda m, x: m(x).square().sum((1, 2, 3)) / 2)
    result = CompositeKSDTest(model, **FEW)(x, rng=0)
    assert result.parameters["weight"].abs().item() == pytest.approx(1, abs=0.06)
    nn.init.ones_(model.weight)
    same_result(KSDTest(model)(x, rng=0), KSDTest(Gaussian(9))(x.flatten(1), rng=0))


def test_models_written_for_flat_targets_and_class_labels():
    x, context = normal(60), normal(60, 2, seed=1)
    model = Regression(2)
    flat = LogDensity(model, lambda m, x, c: D.Normal(m.linear(c)[:, 0], 1.0).log_prob(x))
    same_result(*(KSDTest(m)(x, context=context, rng=0) for m in (flat, model)))
    labels, means = torch.arange(60) % 3, nn.Embedding(3, 1)
    by_class = LogDensity(means, lambda m, x, c: D.Normal(m(c), 1.0).log_prob(x))
    result = CompositeKSDTest(by_class, **FEW)(x, context=labels)
    close(result.parameters["weight"][:, 0], x.reshape(20, 3).mean(0), 1e-5)


def test_mixing_rows_or_ignoring_refits_is_refused():
    x, model = normal(60, 1), Location()
    with pytest.raises(ValueError, match="other rows"):
        KSDTest(Energy(lambda x: (x - x.mean(0)) ** 2))(x)
    with pytest.raises(ValueError, match="outer variable"):
        CompositeKSDTest(LogDensity(model, lambda _, x: model.log_prob(x)))(x)
    model.built = D.Normal(model.loc, 1.0)
    with pytest.raises(ValueError, match="own reference"):
        CompositeKSDTest(LogDensity(model, lambda m, x: m.built.log_prob(x)))(x)


@pytest.mark.parametrize("energy", [lambda x: x, lambda x: x - x.log()])
def test_an_undeclared_boundary_is_reported(energy):
    x = -torch.rand(200).log()
    with advised("boundary", match="support='positive'"):
        KSDTest(Energy(energy), **FEW)(x)


def test_a_distribution_that_states_no_support_is_probed_too():
    class Bare(D.Distribution):
        def log_prob(self, x):
            return -x

    with advised("boundary", match="support='positive'"):
        KSDTest(Bare(validate_args=False), **FEW)(-torch.rand(200).log())


class Network(Location):
    def __init__(self):
        super().__init__(2)
        self.noise = nn.Sequential(
            nn.BatchNorm1d(2, affine=False), nn.Dropout(0.5), nn.Identity().eval()
        )
        self.register_buffer("calls", torch.zeros((), dtype=torch.long))
        self.limit = None

    def log_prob(self, x):
        self.calls += 1
        if self.limit is not None and len(x) > self.limit:
            raise OverflowError("the user's own")
        return super().log_prob(self.noise(x.mul_(1)) @ torch.eye(2, dtype=x.dtype))


def snapshot(model):
    tensors = {name: (t.dtype, t.tolist()) for name, t in model.state_dict().items()}
    grads = [
        (id(p), p.requires_grad, p.grad is not None and p.grad.tolist()) for p in model.parameters()
    ]
    return tensors, grads, [part.training for part in model.modules()]


@pytest.mark.parametrize("limit", [None, 40])
@pytest.mark.parametrize("test", [KSDTest, CompositeKSDTest])
def test_the_model_and_data_are_unchanged(test, limit):
    model, x = Network(), normal(60, 2).requires_grad_()
    model.loc.grad, model.limit = torch.ones(2), limit
    before = snapshot(model)
    with pytest.raises(OverflowError) if limit else contextlib.nullcontext():
        result = test(model, n_resamples=19)(x, rng=0)
        same_result(result, test(copy.deepcopy(model).eval(), n_resamples=19)(x, rng=0))
        assert (result.model is model) == (test is KSDTest)
    assert snapshot(model) == before
    assert x.grad is None and torch.equal(x, normal(60, 2))


@pytest.mark.libraries
def test_a_layer_that_initialises_itself_is_left_alone():
    flow = normflows.NormalizingFlow(
        normflows.distributions.DiagGaussian(2), [normflows.flows.ActNorm(2)]
    )
    before = snapshot(flow)
    with contextlib.suppress(ValueError):  # its output depends on the batch until it has run once
        KSDTest(flow, **FEW)(3 + torch.randn(50, 2))
    assert snapshot(flow) == before


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode", "autocast"])
@pytest.mark.parametrize("test", [KSDTest, CompositeKSDTest])
def test_the_callers_mode_does_not_matter(test, mode, device):
    def run():
        return test(Network(), n_resamples=19)(normal(60, 2).float(), rng=0)

    with torch.autocast(device.type) if mode == "autocast" else getattr(torch, mode)():
        found = run()
        fixed = KSDTest(D.Normal(torch.zeros(2), torch.ones(2)))(normal(60, 2), rng=0)
        assert ksd(Network(), normal(60, 2)).requires_grad == (mode == "autocast")
    same_result(found, run())
    same_result(fixed, KSDTest(Gaussian(2))(normal(60, 2), rng=0))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_module():
    layers = nn.Sequential(nn.Linear(2, 2), nn.Dropout(), nn.Tanh())
    x, scripted = normal(50, 2), torch.jit.script(layers)
    same_result(*(KSDTest(Score(m), **FEW)(x, rng=0) for m in (scripted, layers)))
    assert scripted.training


def test_score_matching_reports_a_kink_in_x():
    class Absolute(Polynomial):
        def sufficient_statistics(self, x):
            return torch.cat([x, x**2, x.abs()], dim=1)

    wrapped = Energy(Location(), lambda m, x: m.log_scale.exp() * x**2 + (1 + m.loc) * x.abs())
    for family in (Absolute(), wrapped):
        with advised("jumps"):
            CompositeKSDTest(family, **FEW)(normal(400))
