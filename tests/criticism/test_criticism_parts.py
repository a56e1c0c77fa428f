"""The parts of `criticize`, each against an independent answer."""

import gc
import itertools
import math

import numpy as np
import pytest
import torch
import torch.distributions as D
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchksd import criticize
from torchksd._criticism.checks.dependence import choose_pairs
from torchksd._criticism.checks.outliers import log_e_values
from torchksd._criticism.findings.density import steepest_error
from torchksd._criticism.findings.search import Case, _last_resorts, usual_topics
from torchksd._criticism.findings.selector import Scope
from torchksd._criticism.pool.null import Randomization, Statistic, wilson_hilferty
from torchksd._criticism.pool.points import Pool
from torchksd._criticism.sources import source_for
from torchksd._criticism.sources.model import match_moments
from torchksd._criticism.verdict import rank_statistics
from torchksd._data.ranks import normal_scores
from torchksd._data.reading import read_sample
from torchksd._ksd.resampling import decide
from torchksd._model.model import Model
from torchksd._predictors.base import Request
from torchksd._predictors.chains import run_chains
from torchksd._predictors.density import Density
from torchksd._runtime.workspace import Workspace
from torchksd.estimators import Prefitted
from torchksd.families import DistributionFamily, Energy, Gaussian, LogDensity


def subject_of(family, x, fitted=False):
    model = Model(family, read_sample(x), Workspace(x.device), fitted=fitted, needs_score=False)
    return Density(model, model.initial)


def pool_of(family, x, fitted=False):
    options = {"seed": 0, "n_resamples": 99, "nan_policy": "raise", "max_memory": 2**29}
    return source_for(Request(model=family, x=x, fit=fitted and Prefitted(), **options)).pool()


def source():
    return torch.Generator(torch.get_default_device()).manual_seed(1)


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=30))
def test_normal_scores_use_middle_ranks(values):
    expected = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))
    found = normal_scores(torch.tensor(values).double()[:, None])[:, 0]
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-6)


@given(st.floats(-0.8, 6), st.floats(0.01, 2))
def test_wilson_hilferty_is_its_textbook_form(z, skewness):
    expected = 6 / skewness * ((1 + skewness * z / 2) ** (1 / 3) - 1) + skewness / 6
    found = wilson_hilferty(*torch.tensor([[z], [skewness]], dtype=torch.float64))
    assert float(found) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("n", [40, 1000])  # with a row a block, and with several
def test_the_data_are_pick_zero_and_the_others_are_standard(n):
    pool = pool_of(Gaussian(1), torch.randn(n, 1) + 3 / n**0.5)
    z = Randomization(pool, 4000).z_scores(lambda rows: pool.x[rows].float(), 1, correct_skew=False)
    centred = pool.x - pool.x.mean(1, keepdim=True)
    expected = centred[:, 0].sum() / (centred.square().sum() / pool.slots).sqrt()
    assert float(z[0]) == pytest.approx(float(expected), rel=1e-4 if n == 40 else 0.05)
    assert float(z[1:].mean()) == pytest.approx(0, abs=0.06)
    assert float(z[1:].var()) == pytest.approx(1, abs=0.09)


def test_what_a_fit_explains_is_regressed_out():
    family = DistributionFamily(D.Normal, fixed=["scale"], loc=0.0, scale=1.0)
    pool = pool_of(family, torch.randn(100) + 0.5, fitted=True)

    def powers(rows):
        return torch.cat([pool.x[rows], pool.x[rows].square()], -1).float()

    z = Randomization(pool, 999).z_scores(powers, 2, correct_skew=False)
    assert z[:, 0].abs().max() < 1e-3
    assert float(z[1:, 1].var()) == pytest.approx(1, abs=0.15)


def test_tangents_are_the_gradient_in_theta():
    family = DistributionFamily(D.Gamma, concentration=2.0, rate=3.0)
    pool = pool_of(family, D.Gamma(2.0, 3.0).sample((20,)), fitted=True)
    x = pool.x[..., 0]
    by_log_shape = 2 * ((3 * x).log() - x.new_tensor(2.0).digamma())
    expected = torch.stack([by_log_shape, 2 - 3 * x], -1)
    torch.testing.assert_close(pool.tangents(slice(0, 20)), expected)


def test_matched_companions_have_the_moments_of_the_data():
    data = torch.randn(30, 3).double() @ torch.randn(3, 3).double() + 5
    companions = torch.randn(30, 4, 3).double()
    match_moments(companions, data)
    for slot in companions.unbind(1):
        torch.testing.assert_close(slot.mean(0), data.mean(0))
        torch.testing.assert_close(slot.T.cov(), data.T.cov())


@pytest.mark.simulation
def test_the_smallest_adjusted_pvalue_is_uniform_over_the_picks():
    values = torch.randn(3, 100).square() + torch.randn(100).square()
    pvalues = []
    for shift in range(100):
        rolled = values.roll(shift, 1)
        checks = {str(k): [Statistic(row, 1.0 + k)] for k, row in enumerate(rolled)}
        pvalues.append(min(part.pvalue for part in rank_statistics(checks).values()))
    assert all(pvalue >= rank / 100 for rank, pvalue in enumerate(sorted(pvalues), 1))
    assert sorted(pvalues)[:5] == [0.01, 0.02, 0.03, 0.04, 0.05]


@pytest.mark.simulation
def test_the_stein_pvalue_is_uniform_and_reaches_its_floor():
    values = torch.randn(4, 50).double() * torch.tensor([[1e-3], [1.0], [1.0], [1e3]])
    weights = [1.0, 2**0.5, 3**0.5, 5**0.5]  # in no simple ratio, so that no two ranks tie
    rolled = [values.roll(shift, 1) for shift in range(50)]
    pvalues = sorted(decide(v[:, 0], v[:, 1:], 1.0, weights).pvalue for v in rolled)
    assert pvalues == [rank / 50 for rank in range(1, 51)]


def test_langevin_chains_keep_the_target_and_forget_their_start():
    target = D.Gamma(torch.tensor([3.0, 3.0]), torch.tensor([100.0, 0.01]))
    energy = Energy(lambda x: -target.log_prob(x).sum(1), support="positive")
    subject = subject_of(energy, target.sample((1500,)))
    companions = subject.to_x(run_chains(subject, 4, source())[0])
    for column, rate in enumerate((100.0, 0.01)):
        draws = companions[:, 0, column].cpu()
        assert stats.kstest(draws, stats.gamma(3, scale=1 / rate).cdf).pvalue > 0.001
        assert abs(np.corrcoef(draws, subject.x[:, column].cpu())[0, 1]) < 0.2


def test_a_row_takes_a_uniform_place_in_its_chain():
    """Run from one end, the row would be the farthest from its companions in a slow chain."""
    subject = subject_of(Energy(lambda x: 0 * x.sum(1), support="binary"), torch.zeros(900, 300))
    points = torch.cat([subject.x[:, None], run_chains(subject, 2, source())[0]], 1)
    middle = torch.cdist(points, points, p=1).sum(2).argmin(1)
    assert stats.binomtest(int((middle == 0).sum()), 900, 1 / 3).pvalue > 0.001


def test_chains_on_counts_keep_the_target():
    energy = Energy(lambda x: (x + 1).lgamma() - x * math.log(1.5), support="counts")
    subject = subject_of(energy, D.Poisson(1.5).sample((3000,)))
    draws = run_chains(subject, 4, source())[0][:, 0, 0]
    counts = torch.bincount(draws.long().clamp_max(5)).cpu()
    expected = 3000 * np.append(stats.poisson.pmf(range(5), 1.5), stats.poisson.sf(4, 1.5))
    assert stats.chisquare(counts, expected).pvalue > 0.001
    assert (draws != subject.x[:, 0]).double().mean() > 0.6


def test_the_e_value_has_mean_one_under_the_model():
    grid = torch.linspace(-30, 30, 301, dtype=torch.float64)
    x = torch.cartesian_prod(grid, grid)
    model = D.MultivariateNormal(x.new_tensor([0.5, 0.0]), x.new_tensor([[1, 0.6], [0.6, 2]]))
    subject = subject_of(LogDensity(model), x)
    columns = torch.arange(2).expand(len(x), 2)
    log_e = log_e_values(subject, subject.all_rows, torch.ones_like(x), columns)
    assert float((log_e + model.log_prob(x)).exp().sum()) * 0.2**2 == pytest.approx(1, abs=1e-4)


def test_the_e_value_for_counts_has_mean_at_most_one():
    x = torch.arange(200, dtype=torch.float64)[:, None]
    subject = subject_of(LogDensity(D.Poisson(6.0)), x)
    log_e = log_e_values(subject, subject.all_rows, 0 * x + 6, torch.zeros(200, 1).long())
    assert 0.5 < float((log_e + D.Poisson(6.0).log_prob(x[:, 0])).exp().sum()) <= 1


def test_the_steepest_error_is_the_difference_of_the_scores():
    x = torch.randn(2000, 2).double() * torch.tensor([1.0, 100.0])
    wrong = -(x - torch.tensor([0.0, 80.0])) / torch.tensor([1.0, 100.0**2])
    _, _, columns, slope, _ = steepest_error(x, wrong)
    assert columns[0] == 1
    assert slope == pytest.approx(80 / 100**2, rel=0.2)


def test_pairs_grow_linearly_and_include_an_images_neighbours():
    model = LogDensity(D.Independent(D.Normal(torch.zeros(20, 20), 1.0), 2))
    pairs = {*map(tuple, choose_pairs(pool_of(model, torch.randn(9, 20, 20))).tolist())}
    assert {(0, 1), (0, 20), (398, 399)} <= pairs
    assert len(pairs) <= 2 * 400 + 512
    few = choose_pairs(pool_of(Gaussian(4), torch.randn(9, 4)))
    assert few.tolist() == [list(pair) for pair in itertools.combinations(range(4), 2)]


def test_no_pool_outlives_its_call():
    def pools():
        gc.collect()
        return sum(type(each) is Pool for each in gc.get_objects())

    before = pools()
    reports = [criticize(D.Normal(0.0, 1.0), torch.randn(50) + shift) for shift in (0, 2)]
    assert reports[1].findings and pools() == before


def test_a_yes_or_no_outcome_is_not_explained_by_its_log_density():
    means = torch.randn(200)
    laws = torch.distributions.Bernoulli(logits=means), torch.distributions.Normal(means, 1.0)
    counts = []
    for law in laws:
        pool = source_for(Request(model=law, x=law.sample(), seed=0)).pool()
        scope = Scope(pool, slice(0, None, 1), 0.05)
        counts.append(len(_last_resorts(Case(pool, {}, 0.05), scope, usual_topics)))
    assert counts == [0, 1]
