"""`criticize`, as a user calls it."""

import copy
import dataclasses
import json
import math
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as D
import zuko
from models import Regression
from quick_reports import monitor
from scipy import stats
from support import advised, keeps_level, tiny
from torch import nn
from true_models import TRUE_MODELS, ising_energy, two_modes

from torchksd import ReliabilityWarning, criticize
from torchksd.datasets import load_faithful
from torchksd.estimators import Prefitted
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    GaussianMixture,
    Sampler,
    Score,
)
from torchksd.testing import assert_fits

NORMAL = D.Normal(0.0, 1.0)


def run(model, x, **options):
    return criticize(model, x, **{"rng": 0, "n_resamples": 199} | options)


def passes(model, draw):
    return keeps_level(lambda seed: run(model, draw(), rng=seed).reject)


def finding(report, check):
    return next(found for found in report.findings if found.check == check)


def standard(*shape):
    return D.Independent(D.Normal(torch.zeros(shape), 1.0), len(shape))


def sorted_draws(n):
    draws = torch.randn(n, 3)
    return draws[draws[:, 0].argsort()]


class Shifted(nn.Module):
    def forward(self, context):
        return D.Normal(context[:, 0], 1.0)


@pytest.fixture(scope="module")
def faithful():
    table = pd.DataFrame(load_faithful().cpu().numpy(), columns=["eruption", "waiting"])
    return table, run(Gaussian(2), table)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize(
    "name, wrong",
    [
        ("Gaussian, d = 4", lambda x: x.exp()),
        ("Cauchy", lambda x: 5 * x),
        ("Poisson", lambda x: 3 * x),
    ],
)
def test_true_models_pass_at_the_stated_rate_and_wrong_ones_fail(name, wrong):
    """With 150 runs, the upper bounds are a rate of 0.11 at α = 0.05, and 0.29 at α = 0.2."""
    cases = [TRUE_MODELS[name](40) for _ in range(150)]
    pvalues = np.array([run(model, x, n_resamples=99, rng=None).pvalue for model, x, _ in cases])
    assert (pvalues <= 0.05).sum() <= stats.binom.isf(0.002, 150, 0.05)
    # Bonferroni's rule over the parts makes the test a little conservative.
    assert (
        stats.binom.ppf(0.002, 150, 0.15)
        <= (pvalues <= 0.2).sum()
        <= stats.binom.isf(0.005, 150, 0.2)
    )
    assert all(run(model, wrong(x)).reject for model, x, _ in cases[:3])


# Each model is true of standard normal data of this shape.
SHAPES = {
    "a sampler that sorts": (lambda: Sampler(sorted_draws), (400, 3)),
    "images": (lambda: standard(1, 12, 12), (150, 1, 12, 12)),
    "many rows": (lambda: Gaussian(2), (2500, 2)),
    "many columns": (lambda: standard(100), (300, 100)),
}


@pytest.mark.simulation
@pytest.mark.parametrize("name", SHAPES)
def test_data_of_each_shape_keep_the_level(name):
    build, shape = SHAPES[name]
    assert passes(build(), lambda: torch.randn(shape))


@pytest.mark.simulation
def test_a_gaussian_with_many_columns_is_not_rejected_for_its_own_fit():
    def density_pvalue(x):
        with pytest.warns(ReliabilityWarning):
            report = run(Gaussian(40), x, n_resamples=99, rng=None)
        assert "parameters" in report._advised
        return report.pvalues["density"]

    assert keeps_level(lambda _: density_pvalue(torch.randn(120, 40)) <= 0.05)
    assert density_pvalue(torch.randn(120, 40) / (0.5 + torch.rand(120, 1))) < 0.02


def test_a_sentence_about_real_data_is_true(faithful):
    table, report = faithful
    fault = next(fault for fault in report.faults if fault.kind == "range")
    view = report._views[report.faults.index(fault)]
    values, ((low, high),) = table[fault.columns[0]], view.region
    assert fault.observed == pytest.approx(values.between(low, high, "right").mean())
    model = stats.norm(values.mean(), values.std())
    assert fault.expected == pytest.approx(model.cdf(high) - model.cdf(low), abs=0.025)
    assert report.pvalue == min(finding.pvalue for finding in report.findings)


def test_wrong_mode_weights_which_the_score_cannot_see():
    report = run(two_modes(0.5), two_modes(0.7).sample((300,)))
    (fault,) = report.faults
    assert fault.kind == "range" and abs(fault.observed - fault.expected) == pytest.approx(
        0.2, abs=0.08
    )
    assert report.pvalues["stein"] > 0.05


def test_a_shift_and_a_stretch_are_given_in_the_units_of_the_data():
    model = D.Independent(D.Normal(torch.tensor([0.0, 5000.0]), torch.tensor([1.0, 200.0])), 1)
    x = model.sample((1000,))
    shifted = finding(run(model, x + torch.tensor([0.0, 100.0])), "column")
    assert shifted.columns == ("x1",)
    assert shifted.remedy["shift"] == pytest.approx(100, abs=20)
    stretched = finding(run(model, x * torch.tensor([1.5, 1.0])), "column")
    assert stretched.remedy["scale"] == pytest.approx(1.5, abs=0.12)


def test_ripples_are_found_in_their_column():
    x = torch.randn(400, 3)
    x[:, 2] *= 2 * (torch.rand(400) < (1 + 0.8 * torch.sin(7 * x[:, 2])) / 2) - 1
    assert finding(run(Gaussian(3), x), "ripples").columns == ("x2",)


def test_an_outlier_is_named_by_its_place_among_the_rows_given():
    x = pd.DataFrame(torch.randn(200, 3).cpu().numpy(), columns=[*"abc"])
    x.loc[3, "a"] = np.nan
    x.loc[50, "b"] = 9
    report = run(Gaussian(3), x, nan_policy="omit")
    assert (report.n_samples, report.n_omitted) == (199, 1)
    assert (finding(report, "outliers").rows, report.findings[0].columns) == ((50,), ("b",))
    assert report.findings[0].observed == 9


def test_many_improbable_rows_are_blamed_on_the_model():
    found = finding(run(NORMAL, 4 * torch.randn(200)), "outliers")
    assert found.kind == "scale" and not found.rows


def test_junk_rows_beside_a_thin_ridge_are_named():
    model = D.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.999], [0.999, 1]]))
    x = model.sample((1000,))
    x[100:110, 0] += 0.2 * torch.tensor([1.0, -1.0]).repeat(5)
    rows = {row for fault in run(model, x).faults for row in fault.rows}
    assert len(set(rows) & set(range(100, 110))) >= stats.binom.ppf(0.01, 10, 0.85)
    assert len(rows) <= 16


def test_a_sampler_is_checked_without_a_density_even_if_it_sorts():
    x = torch.randn(400, 3)
    x[:, 2] = 0.5 * x[:, 0] + 0.87 * x[:, 2]
    report = run(Sampler(sorted_draws), x)
    assert report.findings[0].columns == ("x0", "x2")
    assert {"stein", "density", "outliers"} <= set(report.skipped)
    assert "density" in report.skipped["outliers"]


def test_a_simulator_of_counts_may_have_a_constant_column():
    def simulate(n, rate=2.0):
        return torch.stack([D.Poisson(rate).sample((n,)), torch.zeros(n)], 1)

    assert not run(Sampler(lambda n: simulate(n)), simulate(200)).reject
    report = run(Sampler(lambda n: simulate(n)), simulate(200, 3.0))
    assert report.findings[0].columns == ("x0",)
    assert report.plot().axes


def test_draws_that_are_not_finite_are_reported():
    def broken(share):
        return Sampler(lambda n: torch.randn(n) / (torch.rand(n) > share))

    with advised("lost draws"):
        assert not run(broken(0.01), torch.randn(100)).reject
    with pytest.raises(ValueError, match="not finite"):
        run(broken(0.5), torch.randn(100))


def test_a_score_alone_gets_the_stein_check_and_with_a_sampler_more():
    x = torch.randn(200, 2) + torch.tensor([0.0, 1.0])
    alone = run(Score(lambda x: -x), x)
    assert list(alone.pvalues) == ["stein"]
    assert math.isnan(alone.separation)
    (fault,) = alone.faults
    assert (fault.kind, fault.columns) == ("slope", ("x1",)) and fault.observed > fault.expected
    assert "score" in alone.skipped["column"]
    assert alone.plot().axes
    sampled = run(Score(lambda x: -x, sample=lambda _, n: torch.randn(n, 2)), x)
    assert finding(sampled, "column").columns == ("x1",)


def test_an_energy_gets_chains_and_says_what_they_cannot_see():
    energy = Energy(lambda x: x - 2 * x.log(), support="positive")
    passed = run(energy, D.Gamma(3.0, 1.0).sample((200,)))
    assert not passed.reject
    assert math.isnan(passed.misfit.high) and any("chains" in note for note in passed.notes)
    assert finding(run(energy, D.Gamma(3.0, 1.5).sample((200,))), "column")


@pytest.mark.parametrize("bits", [False, True])
def test_an_energy_on_two_values_needs_no_support(bits):
    energy = Energy(lambda x: ising_energy(2 * x - 1 if bits else x))
    recode = (lambda spins: (spins > 0).long()) if bits else (lambda spins: spins)
    assert not run(energy, recode(TRUE_MODELS["Ising"](150)[1])).reject
    report = run(energy, recode(torch.randn(150, 4, 4).sign()))
    assert re.fullmatch(r"x\[\d, \d\]", finding(report, "dependence").columns[0])
    assert any(f"{0 if bits else -1} or 1" in note for note in report.notes)
    assert report.model is energy
    assert energy.support is None


def test_overdispersed_counts_reject_a_poisson_and_pass_a_negative_binomial():
    x = D.NegativeBinomial(3.0, 0.6).sample((300,))
    poisson = run(DistributionFamily(D.Poisson, rate=1.0), x)
    assert finding(poisson, "column").observed == pytest.approx(float(x.std(correction=0)))
    assert "discrete" in poisson.skipped["stein"]
    assert not run(DistributionFamily(D.NegativeBinomial, total_count=1.0, probs=0.5), x).reject


def test_a_lone_large_count_is_an_outlier():
    x = D.Poisson(3.0).sample((100,))
    x[5] = 25
    assert finding(run(D.Poisson(3.0), x), "outliers").rows == (5,)


SUPPORTS = {
    "Bernoulli": lambda p: D.Bernoulli(p[0]),
    "Categorical": D.Categorical,
    "OneHotCategorical": D.OneHotCategorical,
    "Multinomial": lambda p: D.Multinomial(8, p),
    "Dirichlet": lambda p: D.Dirichlet(9 * p),
    "Beta": lambda p: D.Beta(5 * p[0], 2.0),
    "VonMises": lambda p: D.VonMises(10 * p[0], 1.0),
}


@pytest.mark.simulation
@pytest.mark.parametrize("name", SUPPORTS)
def test_discrete_and_bounded_supports_keep_the_level(name):
    model = SUPPORTS[name](torch.tensor([0.2, 0.3, 0.5]))
    assert passes(model, lambda: model.sample((200,)))


@pytest.mark.parametrize("name", SUPPORTS)
def test_a_fault_on_a_discrete_or_bounded_support_is_found(name):
    model, other = (SUPPORTS[name](torch.tensor(p)) for p in ([0.2, 0.3, 0.5], [0.5, 0.3, 0.2]))
    report = run(model, other.sample((200,)))
    assert finding(report, "column")
    assert report.plot().axes


def test_a_fault_in_part_of_the_context_is_located():
    context = pd.DataFrame(torch.randn(400, 3).cpu().numpy(), columns=["age", "dose", "mass"])
    c = torch.tensor(context.to_numpy())
    noise = torch.randn(400)
    assert not run(Shifted(), c[:, 0] + noise, context=context).reject
    report = run(Shifted(), c[:, 0] + noise + 1.5 * (c[:, 1] > 1), context=context)
    fault = finding(report, "context")
    assert fault.kind == "location" and list(fault.where) == ["dose"]
    assert fault.where["dose"] == pytest.approx((1, math.inf), abs=0.4)
    assert fault.observed - fault.expected == pytest.approx(1.5, abs=0.4)
    assert report.plot().axes


def test_a_fitted_regression_is_allowed_its_fit():
    c = torch.randn(200, 2)
    y = 3 * c[:, :1] + torch.randn(200, 1)
    assert not run(Regression(2), y, context=c, fit=True).reject
    assert finding(run(Regression(2), y + c[:, 1:] ** 2, context=c, fit=True), "context")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rounding", ["nearest", "up", "down"])
def test_companions_are_rounded_as_the_data_were(rounding, dtype):
    record = {"nearest": torch.round, "up": torch.ceil, "down": torch.floor}[rounding]
    family = DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)
    options = {"resolution": 0.3, "rounding": rounding, "alpha": 0.02}
    x = 0.3 * record(D.Gamma(1.5, 2.0).sample((300,)).to(dtype) / 0.3)
    assert not run(D.Gamma(1.5, 2.0), x, **options).reject
    assert not run(family, x, **options).reject
    assert run(D.Gamma(1.5, 2.7), x, **options).reject


def test_rounding_that_was_not_declared_is_pointed_out():
    x = (2 * torch.randn(500)).round() / 2
    with advised("grid", match="resolution="):
        assert finding(run(NORMAL, x), "ripples").kind == "range"


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("rounding", [torch.round, torch.floor])
def test_a_fine_grid_under_many_rows_rejects_no_true_model_in_silence(rounding):
    model = D.Normal(50.0, 10.0)
    rejected = []

    def rejects_in_silence(seed):
        report = run(model, rounding(model.sample((2000,))), rng=seed)
        rejected.append(report.reject)
        return report.reject and "grid" not in report._advised

    assert keeps_level(rejects_in_silence) and sum(rejected) >= len(rejected) / 2
    wrong = run(D.Normal(50.0, 12.0), rounding(model.sample((2000,))))
    assert wrong.reject


def test_a_sampler_of_rounded_data_needs_the_resolution_too():
    x = (2 * torch.randn(500)).round() / 2
    sampler = Sampler(lambda n: torch.randn(n))
    with advised("grid", match="resolution=0.5"):
        assert run(sampler, x).reject
    assert not run(sampler, x, resolution=0.5).reject


def test_an_undeclared_boundary_does_not_reject_a_model_that_can_be_sampled():
    def energy(x):
        return x.square().sum(1) / 2

    half_normal = Energy(energy, sample=lambda _, n: torch.randn(n, 1).abs())
    with advised("boundary", match="support="):
        report = run(half_normal, torch.randn(300, 1).abs())
    assert not report.reject
    assert "support=" in report.skipped["stein"]
    with advised("boundary", match="support="):
        assert run(half_normal, 1.5 * torch.randn(300, 1).abs()).reject


def test_images_name_their_pixels():
    noise = torch.randn(150, 1, 12, 12)
    smooth = (noise + 0.4 * noise.roll(1, -2)) / math.hypot(1, 0.4)
    (fault,) = run(standard(1, 12, 12), smooth).faults
    assert fault.kind == "dependence" and len(fault.columns) == 144
    assert fault.observed == pytest.approx(0.4 / 1.16 / 2, abs=0.02)  # down, and not across


def test_a_small_fault_that_all_columns_share():
    report = run(Sampler(lambda n: torch.randn(n, 500)), 1.03 * torch.randn(100, 500))
    (fault,) = report.faults
    assert len(fault.columns) == 500 and fault.remedy["scale"] == pytest.approx(1.03, abs=0.012)


def test_data_far_from_zero_keep_their_digits():
    model = D.Normal(torch.tensor(1e9, dtype=torch.float64), 0.01)
    report = run(model, model.sample((300,)) + 0.01)
    assert report.faults[0].remedy["shift"] == pytest.approx(0.01, abs=0.002)
    assert "1,000,000,000.0" in report.faults[0].text
    assert finding(report, "stein")


def test_many_rows_take_the_linear_path():
    assert finding(run(standard(2), torch.randn(2500, 2) + 0.15), "stein")


def test_the_first_line_says_what_was_fitted():
    x = 3 + torch.randn(100, 1)
    fitted = run(Gaussian(1), x)
    torch.testing.assert_close(fitted.parameters["mean"], x.mean(0))
    for report, word, rejects in [
        (fitted, "these rows", False),
        (run(Gaussian(1), x, fit=False), "stands", True),
        (run(Gaussian(1, mean=3.0, covariance=1.0), x), "stands", False),
        (run(fitted.model, x, fit=Prefitted()), "beforehand", False),
    ]:
        assert word in report.method and report.reject == rejects
        assert report.method in str(report).splitlines()[0]


def test_refits_that_fail_do_not_cost_the_stein_check():
    x = torch.cat([torch.randn(60), 12 + torch.randn(3)])
    assert "stein" in run(GaussianMixture(1, 2), x).pvalues


def test_a_report_that_passes_says_what_was_checked():
    report = run(standard(2), torch.randn(100, 2))
    assert report.findings == ()
    assert all(check in str(report) for check in [*report.pvalues, *report.skipped])
    assert {*report.pvalues, *report.skipped} >= {"column", "context", "stein", "outliers"}
    assert [ax.get_xlabel() for ax in report.plot().axes] == ["x0", "x1"]


def test_a_report_is_a_plain_frozen_value(faithful):
    report = faithful[1]
    reopened = pickle.loads(pickle.dumps(report))
    assert (str(reopened), reopened.findings) == (str(report), report.findings)
    assert json.loads(json.dumps(report.to_dict()))["pvalue"] == report.pvalue
    assert reopened.plot().axes[0].get_xlabel() == "eruption"
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.pvalue = 1.0


def test_a_report_on_a_lambda_pickles_and_its_table_escapes_names():
    x = pd.Series(2 + torch.randn(50).cpu().numpy(), name="<b>$x^$")
    report = run(Sampler(lambda n: torch.randn(n)), x)
    assert pickle.loads(pickle.dumps(report)).model is None
    assert report.model is not None
    assert "&lt;b&gt;$x^$ " in report._repr_html_()
    report.plot().canvas.draw()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_model_the_data_and_the_global_stream_are_left_alone(mode):
    flow = zuko.flows.MAF(2, transforms=1, hidden_features=(8,)).train()
    x = torch.randn(60, 2)
    before = copy.deepcopy((flow.state_dict(), x, torch.get_rng_state()))
    expected = run(flow, x)
    with mode():
        assert run(flow, x.clone()).to_dict() == expected.to_dict()
    torch.testing.assert_close((flow.state_dict(), x, torch.get_rng_state()), before)
    assert flow.training
    assert all(p.grad is None and p.requires_grad for p in flow.parameters())
    assert run(flow, x, rng=1).separation != expected.separation


def test_the_memory_budget_does_not_change_the_result():
    x = torch.randn(150, 3).double() + 0.1
    roomy, tight = (run(Gaussian(3), x, max_memory=size).to_dict() for size in ("1GB", "500KB"))
    assert tight == pytest.approx(roomy, abs=0.008)


@pytest.mark.simulation
def test_separation_is_the_area_under_the_curve_with_an_honest_error():
    for shift in (0.0, 1.0):
        reports = [monitor(standard(2), shift + torch.randn(150, 2), rng=None) for _ in range(40)]
        values = np.array([report.separation for report in reports])
        best = stats.norm.cdf(shift)  # of the best discriminant, for means √2·shift apart
        assert best - 0.1 * (best - 0.5) - 0.02 < values.mean() < best + 0.02  # ours is learnt
        stated = np.mean([report.separation_error for report in reports])
        assert 0.7 < stated / values.std(ddof=1) < 1.45


@pytest.mark.simulation
def test_separation_allows_for_a_fit():
    values = [run(Gaussian(3), torch.randn(60, 3), n_resamples=69).separation for _ in range(30)]
    assert np.mean(values) == pytest.approx(0.5, abs=0.035)


def test_correlated_rows_and_too_few_resamples_draw_warnings():
    walk = torch.randn(205).unfold(0, 6, 1).sum(1) / 6**0.5
    with advised("dependence"):
        assert run(NORMAL, walk)._advised == {"dependence"}
    with advised("too few resamples", match="n_resamples=66"):
        assert run(NORMAL, torch.randn(50), n_resamples=65)._advised == {"too few resamples"}


@pytest.mark.parametrize(
    "model, x, options, message",
    [
        (NORMAL, [0.1, math.nan, 0.3, 0.5, 0.7, 1.0], {}, "NaN in row 1"),
        (NORMAL, [0.1, 0.2], {}, "Too few rows"),
        (NORMAL, [], {}, "Too few rows"),
        (NORMAL, [2.0] * 9, {}, "constant"),
        (D.Exponential(1.0), [1.0, 2.0, -3.0, 4.0, 5.0], {}, "outside the model's support"),
        (D.Poisson(1.0), [1.0, 2.0, 0.5, 4.0, 5.0], {}, "outside the model's support"),
        (NORMAL, [1.0] * 9, {"alpha": 5}, "alpha"),
        (NORMAL, [1.0] * 9, {"rounding": "ceil"}, "rounding"),
        (NORMAL, [1.0] * 9, {"fit": "yes"}, "fit must be"),
        (Sampler(lambda n: torch.randn(n)), [1.0] * 9, {"fit": True}, "cannot be fitted"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(model, x, **options)


def test_assert_fits_can_criticize():
    x = two_modes(0.7).sample((300,))
    assert not assert_fits(two_modes(0.7), x, criticize=True).reject
    with pytest.raises(AssertionError, match="rejected"):
        assert_fits(two_modes(0.5), x, criticize=True)
    with pytest.raises(AssertionError, match="as it stands"):
        assert_fits(Gaussian(1), 3 + torch.randn(50), criticize=True)
    assert assert_fits(Gaussian(1), 3 + torch.randn(50), criticize=True, composite=True).parameters
    with pytest.warns(ReliabilityWarning), pytest.raises(ValueError, match="n_resamples"):
        assert_fits(two_modes(0.5), x, criticize=True, n_resamples=19)


@pytest.mark.parametrize("kind", ["fitted", "chains", "bits", "conditional", "rounded"])
def test_no_tensor_is_made_on_the_default_device(kind):
    x = torch.randn(80, 2).exp()
    model, rows, options = {
        "fitted": (Gaussian(2), x, {}),
        "chains": (Energy(lambda x: x.square().sum(1)), x, {}),
        "bits": (Energy(lambda x: 3 * x.sum(1)), x > 1, {}),
        "conditional": (Shifted(), x.prod(1), {"context": x}),
        "rounded": (Energy(lambda x: x.square().sum(1)), x.round(), {"resolution": 1}),
    }[kind]
    expected = run(model, rows, **options)
    assert expected.findings
    with torch.device("meta"):
        assert run(model, rows, **options).findings == expected.findings


@pytest.mark.simulation
@pytest.mark.parametrize("family", [D.Bernoulli, D.Categorical])
def test_a_family_that_can_match_any_data_passes(family):
    probs = torch.tensor(0.3 if family is D.Bernoulli else [0.2, 0.3, 0.5])
    for seed in range(10):
        report = run(
            DistributionFamily(family, probs=probs), family(probs).sample((300,)), rng=seed
        )
        assert not report.reject
        assert abs(report.separation - 0.5) <= 4 * report.separation_error


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize(
    "build",
    [lambda shape: D.Wishart(shape, torch.eye(2).double()), lambda shape: D.LKJCholesky(3, shape)],
    ids=["Wishart", "LKJ"],
)
def test_matrices_with_tied_or_constant_entries(build):
    model, other = (build(torch.tensor(shape).double()) for shape in (4.0, 8.0))
    assert passes(model, lambda: model.sample((300,)))
    assert run(model, other.sample((300,))).reject


def test_one_correlated_pair_among_many_columns_is_named():
    x = torch.randn(600, 100)
    x[:, 70] = 0.9 * x[:, 3] + 0.19**0.5 * x[:, 70]
    assert finding(run(standard(100), x), "dependence").columns == ("x3", "x70")
