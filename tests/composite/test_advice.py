"""Each warning names the true cause, and true models on ordinary data draw none."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import Quartic, Regression, draw_from_energy
from scipy.stats import binom
from support import assert_level, keeps_level, normal, resamples, same_result, tiny
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning, criticize
from torchksd._data.checks import Observed, autocorrelations, dependent_rows
from torchksd._data.sample import Sample
from torchksd.estimators import MinimumKSD
from torchksd.families import Energy, Ensemble, Gaussian, LogDensity, Sampler, Score
from torchksd.integrations import KSDMetric

FEW = {"n_resamples": 99}


def says(result, *words):
    """For the remedy that a warning names."""
    return any(all(word in text for word in words) for text in result.warnings)


def seldom(count, runs, rate):
    return count <= binom.ppf(0.999, runs, rate)


def kept(d, keep):
    """A sampler of standard normal rows in a region."""

    def sample(_, n):
        draws = torch.randn(5 * n + 50, d)
        return draws[keep(draws)][:n]

    return sample


DISAGREEING = {
    "shift": (1, Score(lambda x: 3 - x, sample=lambda _, n: torch.randn(n, 1))),
    "scale": (4, Score(lambda x: -2 * x, sample=lambda _, n: torch.randn(n, 4))),
    "shape": (1, Score(lambda x: -(x**3), sample=lambda _, n: torch.randn(n, 1))),
    "density": (
        3,
        Energy(lambda x: (x - 1).square().sum(1), sample=lambda _, n: torch.randn(n, 3)),
    ),
    "declared": (
        2,
        Score(lambda x: -(x**3), sample=lambda _, n: torch.randn(n, 2), support="real"),
    ),
}


@tiny
@pytest.mark.parametrize("name", DISAGREEING)
def test_a_sampler_that_disagrees_with_its_score_is_rejected(name):
    d, model = DISAGREEING[name]
    report = criticize(model, torch.randn(300, d), rng=0, **FEW)
    assert report.pvalues["stein"] <= 0.05
    assert "disagreement" in report._advised and "boundary" not in report._advised


BOUNDED = {
    "half-line": kept(1, lambda x: x[:, 0] > 0),
    "hole": kept(1, lambda x: x[:, 0].abs() > 1),
    "ordered": kept(2, lambda x: x[:, 0] < x[:, 1]),
    "ball": kept(5, lambda x: x.square().sum(1) < 5),
}


@tiny
@pytest.mark.parametrize("name", BOUNDED)
def test_an_undeclared_boundary_skips_the_stein_check_and_says_so(name):
    sample = BOUNDED[name]
    model = Score(torch.neg, sample=sample)
    report = criticize(model, sample(None, 300), rng=0, alpha=0.01, n_resamples=399)
    assert not report.reject and "stein" in report.skipped
    assert "boundary" in report._advised and says(report, "support=")
    assert criticize(model, 1.5 * sample(None, 300), rng=0, **FEW).reject


@tiny
def test_a_jump_in_the_density_is_not_taken_for_a_wrong_sampler():
    def sample(_, n):
        return torch.randn(n, 1).abs() * torch.where(torch.rand(n, 1) < 0.1, -1, 1)

    model = LogDensity(lambda x: math.log(9) * (x > 0) - x * x / 2, sample=sample)
    report = criticize(model, sample(None, 400), rng=0, **FEW)
    assert "stein" in report.skipped and report._advised == {"boundary"} and says(report, "jump")


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize(("n", "d"), [(20, 1), (40, 3)])
def test_a_small_sample_keeps_the_level(n, d):
    test = CompositeKSDTest(Gaussian(d), n_resamples=39)
    results = [test(normal(n, d, seed=seed), rng=seed) for seed in range(200)]
    assert {result.bootstrap for result in results} == {"parametric"}
    assert_level([result.pvalue for result in results])
    assert test(normal(2 * n, d) + 6 * normal(2 * n, d, seed=1).sign(), rng=0).reject


@tiny
def test_a_small_sample_is_resampled_if_that_is_asked_for_or_it_cannot_be_simulated():
    x, indices = normal(40, 1), resamples(19, 40)
    default, stated = (CompositeKSDTest(Gaussian(1), bootstrap=b) for b in (None, "recentered"))
    assert stated(x).bootstrap == "recentered"
    same_result(default(x, indices=indices), stated(x, indices=indices))
    assert default(normal(200, 1)).bootstrap == "recentered"
    assert CompositeKSDTest(Gaussian(1), MinimumKSD(), **FEW)(x).bootstrap == "recentered"
    energy = CompositeKSDTest(Energy(Quartic()), **FEW)
    assert energy(draw_from_energy(Quartic(-1.0, 0.0), 60)).bootstrap == "recentered"


@pytest.mark.simulation
@tiny
def test_a_narrow_rejection_of_a_small_resampled_sample_is_doubted():
    test = CompositeKSDTest(Gaussian(1), bootstrap="recentered", **FEW)
    results = [test(normal(30, seed=seed), rng=seed) for seed in range(150)]
    narrow = [0.025 < result.pvalue <= 0.05 for result in results]
    assert any(narrow) and narrow == ["small sample" in result._advised for result in results]


def images_with_a_dead_pixel():
    x = (20 * torch.randn(200, 1, 4, 4)).round()
    x[:, 0, 1, 2] = 0
    return x


@tiny
def test_a_constant_pixel_gets_a_report_and_a_remedy_that_works():
    x = images_with_a_dead_pixel()
    model = D.Independent(D.Normal(torch.zeros(1, 4, 4), 20.0), 3)
    report = criticize(model, x, rng=0, **FEW)
    assert report.reject and "x[0, 1, 2]" in report.skipped["stein"]
    assert "x[0, 1, 2]" in report.findings[0].columns
    with pytest.raises(ValueError, match=r"x\[0, 1, 2\].*constant.*resolution="):
        KSDTest(model)(x)
    assert math.isfinite(KSDTest(model, resolution=1, **FEW)(x).statistic)


@tiny
@pytest.mark.parametrize("fault", ["constant", "collinear"])
def test_a_column_without_spread_does_not_lose_the_verdict(fault):
    x = normal(200, 3)
    x[:, 2] = 0.5 if fault == "constant" else (x[:, 0] + x[:, 1]) / 2**0.5
    chains = Energy(lambda x: x.square().sum(1) / 2)
    for model in (D.Independent(D.Normal(torch.zeros(3), 1.0), 1), chains):
        report = criticize(model, x, rng=0, **FEW)
        assert report.reject and fault in report.skipped["stein"]
    with pytest.raises(ValueError, match=fault):  # this family has no fit to them
        criticize(Gaussian(3), x)


def grouped(share=0.5):
    """15 groups of 20 rows. Each row is N(context, 1), and a group shares part of its noise."""
    context = torch.randn(300, 1)
    shared = torch.randn(15, 1).repeat_interleave(20, 0)
    return context + share**0.5 * shared + (1 - share) ** 0.5 * torch.randn(300, 1), context


LINE = LogDensity(lambda c: D.Normal(c, 1.0))
GROUPED_CALLS = {
    "criticize": lambda x, c: criticize(LINE, x, context=c, checks=["column"], **FEW),
    "stored draws": lambda x, c: criticize(Ensemble(c + torch.randn(10, 300, 1)), x, **FEW),
    "score": lambda x, c: criticize(Score(lambda x, c: c - x), x, context=c, **FEW),
    "KSDTest": lambda x, c: KSDTest(LINE, **FEW)(x, context=c),
    "CompositeKSDTest": lambda x, c: CompositeKSDTest(Regression(1), **FEW)(x, context=c),
}


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("name", GROUPED_CALLS)
def test_a_shared_effect_shows_in_the_residuals(name):
    warned = []

    def rejects_in_silence(_):
        result = GROUPED_CALLS[name](*grouped())
        warned.append("dependence" in result._advised and says(result, "groups="))
        return result.reject and not warned[-1]

    assert keeps_level(rejects_in_silence)
    assert sum(warned) >= len(warned) / 2
    x, context = grouped(0.0)
    for order in (context[:, 0].argsort(), x[:, 0].argsort()):
        assert "dependence" not in GROUPED_CALLS[name](x[order], context[order])._advised


@tiny
def test_groups_that_are_stated_draw_no_warning_of_correlation():
    x, context = grouped(0.8)
    assert "dependence" in criticize(LINE, x, context=context, **FEW)._advised
    report = criticize(LINE, x, context=context, groups=torch.arange(300) // 20, **FEW)
    assert "dependence" not in report._advised


def test_rows_grouped_by_a_class_are_no_fault():
    classes = torch.randperm(20).repeat_interleave(15).double()
    x = torch.stack([classes, classes + normal(300)], 1)
    assert dependence_in(x, 0) is None
    assert dependence_in(x[:, 1:], 0) is not None  # with no label, they look like a shared effect
    species = normal(300, 2) + 4 * torch.tensor([1, 0, 2]).repeat_interleave(100)[:, None]
    assert dependence_in(species, 0) is None


COLUMNS = {
    "rare bit": lambda: torch.rand(1000, 2) < 0.003,
    "label": lambda: D.Categorical(torch.tensor([100.0, 10, 1, 0.3])).sample((500, 2)),
    "missing": lambda: torch.randn(500, 2).where(torch.rand(500, 2) < 0.7, math.nan),
    "heavy tails": lambda: D.Cauchy(0.0, 1.0).sample((100, 2)) ** 3,
}


@pytest.mark.simulation
@pytest.mark.parametrize("name", COLUMNS)
def test_independent_rows_of_any_kind_are_seldom_called_dependent(name):
    found = [dependence_in(COLUMNS[name]().double(), seed) for seed in range(300)]
    assert seldom(sum(advice is not None for advice in found), 300, 0.004)


def test_a_rare_bit_draws_no_warning():
    def draw(n):
        return torch.stack([torch.randn(n), (torch.rand(n) < 0.003).float()], 1)

    for seed in range(5):
        assert criticize(Sampler(lambda n: draw(n)), draw(1000), rng=seed, **FEW).warnings == ()


def test_counts_in_the_order_of_their_context_draw_no_warning():
    context = torch.linspace(-4, 3, 1000)[:, None]
    model = LogDensity(lambda c: D.Poisson(c.exp()))
    for _ in range(3):
        assert criticize(model, torch.poisson(context.exp()), context=context, **FEW).warnings == ()


@given(st.integers(5, 40), st.integers(0, 100))
def test_autocorrelations_are_the_sums_that_define_them(n, seed):
    x = normal(n, 1, seed=seed)
    gaps = x[:, 0] - x.mean()
    expected = [gaps[lag:] @ gaps[:-lag] / (gaps @ gaps) for lag in range(1, max(2, n // 2))]
    torch.testing.assert_close(autocorrelations(x)[:, 0], torch.stack(expected))


def by_metric(model, x):
    metric = KSDMetric(model, **FEW)
    for batch in x.chunk(3):
        metric.update(batch)
    metric.compute()
    return metric.result


@pytest.mark.parametrize(
    "run", [by_metric, lambda m, x: KSDTest(m, **FEW)(x), lambda m, x: criticize(m, x, **FEW)]
)
@pytest.mark.parametrize(("dtype", "mean"), [("bfloat16", 100.0), ("float16", 1000.0)])
def test_low_precision_is_named(run, dtype, mean):
    x = torch.randn(600, 1)
    with pytest.warns(ReliabilityWarning):
        result = run(D.Normal(mean, 1.0), (mean + x).to(getattr(torch, dtype)))
    assert result._advised == {"grid"} and len(result.warnings) == 1 and says(result, f" {dtype}")
    assert run(D.Normal(0.0, 1.0), x.to(getattr(torch, dtype))).warnings == ()


@tiny
def test_rounded_data_beside_stored_draws_are_pointed_out():
    means = 3 * torch.randn(600)
    draws, x = means + torch.randn(20, 600), (means + torch.randn(600)).floor()
    report = criticize(Ensemble(draws), x, rng=0, **FEW)
    assert report.reject and "grid" in report._advised and says(report, "resolution=1.0")


def test_the_metric_gives_nan_only_for_a_batch_that_is_too_small():
    metric = KSDMetric(Gaussian(2), **FEW)
    assert metric(normal(4, 2))["pvalue"].isnan()
    with warnings.catch_warnings(action="ignore"):
        assert metric(normal(5, 2, seed=1))["pvalue"].isfinite()
    with pytest.raises(ValueError, match="constant"):
        metric(normal(50, 2) * torch.tensor([1, 0]))


def test_the_ksd_test_takes_a_distribution_with_one_member_a_row():
    means = 3 * normal(300)
    test, x = KSDTest(D.Normal(means, 1.0), **FEW), means + normal(300, seed=1)
    assert test(x, rng=0).pvalue > 0.01 and test(x + 0.5, rng=0).reject


def dependence_in(x, seed):
    return dependent_rows(Observed(Sample(x), seed, series=x))
