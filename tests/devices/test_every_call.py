"""Every public call gives a result on an accelerator, and the KSD tests give the CPU's."""

import math
from dataclasses import replace

import pytest
import torch
from models import Moments, NormalMMDCore
from on_device import EVERY_KIND, WITH_PARAMETERS, WITH_SCORES, Diagonal, N, full, noise
from support import SCHEMES, close, fit_location, resamples, tiny
from torch import distributions as D

import torchksd
from torchksd import CompositeKSDTest, KSDTest, Monitor, compare, criticize, diagnostics, kernels
from torchksd.baselines import BFMTest, MMDTest
from torchksd.estimators import (
    Estimator,
    MaximumLikelihood,
    MinimumKSD,
    MinimumMMD,
    Prefitted,
    ScoreMatching,
)
from torchksd.families import Gaussian, GaussianMixture, KernelExponentialFamily
from torchksd.testing import assert_fits
from torchksd.ustat import UStatisticTest

pytestmark = tiny
CPU = torch.device("cpu")
INDICES = resamples(39, N)
FEW = {"n_resamples": 19}


def agree(call, accelerator, tolerance=2e-3):
    """`call(device)` gives a `TestResult`. Its rows are float32, which sets the tolerance."""
    found, expected = call(accelerator), call(CPU)
    close(found.null_distribution, expected.null_distribution, tolerance)
    assert found.statistic == pytest.approx(
        expected.statistic, abs=tolerance * float(expected.null_distribution.abs().max())
    )
    assert abs(found.pvalue - expected.pvalue) <= 1.01 / (1 + len(INDICES))
    return found


@pytest.mark.parametrize("kind", WITH_SCORES)
def test_a_fixed_model(accelerator, kind):
    def call(device):
        case = WITH_SCORES[kind](device)
        return KSDTest(case.model, "aggregate")(case.x, indices=INDICES, **case.options)

    agree(call, accelerator)


@pytest.mark.parametrize("kind", WITH_PARAMETERS)
def test_a_fitted_model(accelerator, kind):
    def call(device):
        case = WITH_PARAMETERS[kind](device)
        return CompositeKSDTest(case.model)(case.x, indices=INDICES, **case.options)

    result = agree(call, accelerator)
    home = CPU if "rows on the CPU" in kind else accelerator
    assert {value.device for value in result.parameters.values()} == {home}
    assert result.null_distribution.device == home


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme(accelerator, scheme):
    def call(device):
        test = CompositeKSDTest(Diagonal().to(device), bootstrap=scheme, **FEW)
        return test(noise(device, N, 2), rng=0, indices=None if simulates else INDICES)

    if simulates := scheme == "parametric":
        assert call(accelerator).statistic == pytest.approx(call(CPU).statistic, rel=1e-3)
    else:
        agree(call, accelerator)


class ByMoments(Estimator):
    def forward(self, family, x, weights):
        loc = weights @ x / len(x)
        return {"loc": loc, "log_scale": (weights @ x**2 / len(x) - loc**2).log() / 2}


@pytest.mark.parametrize(
    "estimator",
    [MaximumLikelihood(), ScoreMatching(), MinimumKSD(), Prefitted(), ByMoments(), fit_location],
    ids=lambda each: type(each).__name__,
)
def test_each_estimator(accelerator, estimator):
    def call(device):
        return CompositeKSDTest(Diagonal().to(device), estimator)(
            noise(device, N, 2), indices=INDICES
        )

    agree(call, accelerator)


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.GaussianKernel("median", whiten=True),
        kernels.IMQKernel() + kernels.MaternKernel(2.0),
        kernels.RandomFeatures(),
        kernels.ColumnKernel(),
    ],
    ids=lambda each: type(each).__name__,
)
def test_each_kernel(accelerator, kernel):
    agree(lambda d: KSDTest(Gaussian(2), kernel)(noise(d, N, 2), indices=INDICES), accelerator)
    x = noise(CPU, 5, 2)
    close(kernel(x.to(accelerator), x.to(accelerator)).cpu(), kernel(x, x), 1e-5)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_criticize_compare_and_monitor(accelerator, kind):
    case, reference = EVERY_KIND[kind](accelerator), EVERY_KIND[kind](CPU)
    report = criticize(case.model, case.x, rng=0, **case.options)
    assert report.pvalue > 0.001
    assert (
        report.pvalues.keys()
        == criticize(reference.model, reference.x, **reference.options).pvalues.keys()
    )

    def scores(case):
        return compare({"it": case.model}, case.x, fit=False, rng=0, **case.options).scores["it"]

    expected = scores(reference)
    look = Monitor(case.x, **case.options)(case.model)
    for found in (scores(case), look.score):
        assert found.value == pytest.approx(expected.value, abs=expected.high - expected.low + 1e-5)
    assert math.isfinite(look.pvalue) >= (kind in WITH_SCORES)


@pytest.mark.parametrize(
    "kind",
    [
        k
        for k in EVERY_KIND
        if k not in (*WITH_PARAMETERS, "simplex", "multinomial") or k == "module"
    ],
)
def test_a_fault_is_found_and_told(accelerator, kind, tmp_path):
    case = EVERY_KIND[kind](accelerator)
    flat = case.x.flatten(1) if case.x.ndim > 1 else case.x[:, None]
    if kind in ("classifier", "many classes", "bits", "language model", "logits"):
        wrong = flat * (noise(accelerator, *flat.shape, seed=5) > 0)
    else:
        wrong = flat.nan_to_num().amin(0) + (flat - flat.nan_to_num().amin(0)) // 1.5
        if flat.is_floating_point() and kind not in ("counts", "rounded"):
            wrong = flat.nan_to_num().amin(0) + (flat - flat.nan_to_num().amin(0)) / 2.5
    report = criticize(case.model, wrong.view_as(case.x), rng=0, **case.options)
    assert report.reject and report.findings
    report.save(tmp_path / "report.json")


@pytest.mark.parametrize("kind", WITH_PARAMETERS)
def test_the_functions(accelerator, kind):
    def values(device):
        case = WITH_PARAMETERS[kind](device)
        functions = torchksd.ksd, torchksd.stein_matrix, torchksd.ksd_gradient, torchksd.ksd_hessian
        found = [function(case.model, case.x, **case.options) for function in functions]
        law = torchksd.limit_law(case.model, case.x, **case.options)
        assert law.sample(5, rng=0).total.isfinite().all()
        return [each.cpu() for each in found]

    for found, expected in zip(values(accelerator), values(CPU), strict=True):
        close(found, expected, 2e-3)


@pytest.mark.parametrize("score", ["log", "crps", "energy", "pinball", "hyvarinen", "own"])
def test_each_score(accelerator, score):
    def squared_error(model, x):
        return (x - model().mean).square()

    def behind(device):
        models = {"right": Diagonal().to(device), "wrong": Diagonal().to(device)}
        models["wrong"].loc.data += 1
        chosen = squared_error if score == "own" else score
        return compare(models, noise(device, N, 2), score=chosen, rng=0).differences["wrong"].value

    assert behind(accelerator) == pytest.approx(behind(CPU), rel=0.1)


def test_features_and_a_tolerance(accelerator):
    features = {"net": torch.nn.Linear(2, 3).to(accelerator), "sum": lambda x: x.sum(1)}
    model, x = Diagonal().to(accelerator), 3 + noise(accelerator, N, 2)
    report = criticize(model, x, features=features, tolerance=0.1, rng=0)
    assert report.within_tolerance is False and report.reject


def test_only_rows_without_a_device_go_to_the_model_s(accelerator):
    model, x = Diagonal().to(accelerator), noise(CPU, 20, 2)
    for rows in (x, {"a": x}, list(x)):
        assert torchksd.ksd(model, rows).device == CPU
    for rows in (x.numpy(), x.tolist(), torch.utils.data.DataLoader(x, batch_size=8)):
        assert torchksd.ksd(model, rows).device == accelerator


def test_a_dict_of_columns_from_two_devices(accelerator):
    x = noise(CPU, N, 2)
    columns = {"a": x[:, 0].to(accelerator), "b": x[:, 1].double().numpy()}
    assert torchksd.ksd(Gaussian(2), columns).item() == pytest.approx(
        torchksd.ksd(Gaussian(2), x).item(), rel=1e-3
    )


def test_the_ksd_as_a_loss(accelerator):
    def slopes(device):
        model, x = Diagonal().to(device), noise(device, N, 2).requires_grad_()
        scale = torch.nn.Parameter(full(device, 1))
        loss = torchksd.ksd(model, x, kernels.GaussianKernel(scale), "v")
        assert loss.device == x.device
        loss.backward()
        return [each.grad.cpu() for each in (model.loc, x, scale)]

    for found, expected in zip(slopes(accelerator), slopes(CPU), strict=True):
        close(found, expected, 2e-3)


def test_the_other_tests(accelerator):
    x = noise(accelerator, N, 1)
    for test in (
        UStatisticTest(NormalMMDCore(), Moments(), **FEW),
        KSDTest(D.Normal(full(accelerator, 0), 1.0), flip_probability="auto"),
        CompositeKSDTest(KernelExponentialFamily(2), **FEW),
    ):
        assert test(x, rng=0).statistic == pytest.approx(test(x.cpu(), rng=0).statistic, rel=1e-2)
    for test in MMDTest(Gaussian(1), MinimumMMD(), **FEW), BFMTest(Gaussian(1)):  # these draw
        assert test(x, rng=0).pvalue > test(x.sign() + x / 10, rng=0).pvalue
    chains = KSDTest(Diagonal().to(accelerator), chains=True)(noise(accelerator, 4, 50, 2), rng=0)
    assert chains.n_samples == 200
    assert_fits(Diagonal().to(accelerator), noise(accelerator, N, 2))


def test_the_diagnostics(accelerator):
    def call(device):
        case = EVERY_KIND["conditional"](device)
        case = replace(case, x=case.x**2)
        found = diagnostics.diagnose(CompositeKSDTest(case.model, **FEW), case.x, **case.options)
        assert len(found.worst_rows(3)) == 3
        return found.row_misfit.cpu(), found.witness(case.x[:5], context=case.x[:5]).values.cpu()

    for found, expected in zip(call(accelerator), call(CPU), strict=True):
        close(found, expected, 2e-3)
    model, x = Diagonal().to(accelerator), noise(accelerator, N, 2)
    test = CompositeKSDTest(model, **FEW)
    assert diagnostics.simulate_level(test, x, n_runs=3, rng=0).rate < 1
    assert diagnostics.select_scale(model, 40, scales=(0.5, 1.0), n_runs=2, rng=0, **FEW).scale > 0


@pytest.mark.parametrize("family", [Gaussian(2), GaussianMixture(2, 2)], ids=repr)
def test_the_families_and_estimators_alone(accelerator, family):
    x = noise(CPU, N, 2) + 6 * (noise(CPU, N, 1, seed=1) > 0)
    for method in (family.log_prob, family.score):
        close(method(x.to(accelerator)).cpu(), method(x), 1e-4)
    weights = torch.ones(2, N, device=accelerator)
    found, expected = (
        MaximumLikelihood()(family, x.to(accelerator), weights),
        MaximumLikelihood()(family, x),
    )
    for name, value in expected.items():
        close(found[name][0].cpu().sum(), value.sum(), 1e-3)
