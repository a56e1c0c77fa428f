"""The size of a misfit, against known distances, and the answer to a tolerance."""

import math
import pickle

import pytest
import torch
import torch.distributions as D
from hypothesis import given
from hypothesis import strategies as st
from known_distances import QUICK, SOURCES, of_shift, plain_case, source_case, standard
from quick_reports import monitor
from scipy import stats
from support import tiny

from torchksd import Criticism, criticize
from torchksd._criticism.misfit import _runs
from torchksd.families import Ensemble, LogDensity, Quantiles, Score
from torchksd.testing import assert_fits

pytestmark = tiny


def run(model, x, **options):
    return criticize(model, x, **QUICK | {"rng": 0} | options)


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_has_bounds_round_its_distance(name):
    """Each bound is at 1 in 1,000, so that all 39 hold together."""
    options = {"alpha": 0.001} | ({"checks": ["confidence"]} if name == "tokens" else {})
    model, x, more, distance = source_case(name, 0.6, 900)
    misfit = run(model, x, **options | more).misfit
    assert 0 < misfit.low < distance and misfit.low <= misfit.value
    assert math.isnan(misfit.high) if name == "chains" else distance < misfit.high < distance + 0.25
    model, x, more, distance = source_case(name, 0.0, 900)
    assert run(model, x, **options | more).misfit.low <= distance


@pytest.mark.simulation
def test_each_bound_fails_as_seldom_as_it_should():
    misfits = [
        run(D.Normal(0.0, 1.0), 0.4 + torch.randn(200), rng=i, alpha=0.2).misfit for i in range(100)
    ]
    most = stats.binom.ppf(0.999, 100, 0.2)
    assert sum(each.low > of_shift(0.4) for each in misfits) <= most
    assert 0 < sum(each.high < of_shift(0.4) for each in misfits) <= most


@pytest.mark.slow
def test_the_critics_find_what_no_plain_region_does():
    model, x, _, distance = plain_case("32 columns shifted by 0.05", 6000)
    assert 0.6 * distance < run(model, x).misfit.value < 1.2 * distance
    x = torch.randn(6000, 3)
    x[:, 2] = x[:, 2].abs() * (x[:, 0] * x[:, 1]).sign()  # half of the model's mass is misplaced
    assert 0.25 < run(standard(3), x).misfit.low < 0.5


def test_a_row_is_not_set_against_its_own_companions():
    """That would overstate the gap: with one companion, by a factor of √2."""
    mean = torch.randn(20_000)
    misfit = run(Ensemble(mean + torch.randn(5, 20_000)), mean + 0.5 + torch.randn(20_000)).misfit
    assert 0.6 * of_shift(0.5) < misfit.low < of_shift(0.5)


def test_masked_cells_rounding_and_ties_are_no_misfit():
    y, mask = torch.randn(900, 2), torch.rand(900, 2) < 0.6
    law = D.Normal(torch.zeros(900, 2), 1.0)
    assert (
        run(law, y.where(mask, 9), mask=mask).misfit.low
        == 0
        < run(law, y.where(mask, 9)).misfit.low
    )
    assert run(law, y.round(), resolution=1).misfit.low == 0 < run(law, y.round()).misfit.low
    quantiles = Quantiles(torch.tensor([0.0, 1, 2]).expand(900, 3), [0.1, 0.5, 0.9], dim=-1)
    lows = [run(quantiles, D.Poisson(rate).sample((900,))).misfit.low for rate in (1.0, 3.0)]
    assert lows[0] == 0 < lows[1]


def test_the_misfit_follows_the_seed_and_not_the_memory_budget():
    x = torch.randn(1500, 2) + 0.3
    misfit = run(standard(2), x).misfit
    with torch.inference_mode():
        assert run(standard(2), x, max_memory="1MiB").misfit == pytest.approx(misfit, abs=1e-3)
    assert run(standard(2), x, rng=1).misfit != misfit
    assert monitor(standard(2), x).misfit.value == pytest.approx(misfit.value, abs=0.05)


def test_a_tolerance_has_three_answers_and_leaves_the_verdict_alone(tmp_path):
    x = 0.25 + torch.randn(900)  # a distance of 0.1
    reports = [run(D.Normal(0.0, 1.0), x, tolerance=each) for each in (0.01, 0.1, 0.25, None)]
    assert [report.within_tolerance for report in reports] == [False, None, True, None]
    assert len({report.pvalue for report in reports}) == 1 and reports[2].faults
    assert len({str(report).splitlines()[0] for report in reports}) == 4
    reports[2].save(tmp_path / "report.json")
    for copy in (Criticism.load(tmp_path / "report.json"), pickle.loads(pickle.dumps(reports[2]))):
        assert copy.misfit == reports[2].misfit and copy.within_tolerance


def test_an_outlier_is_told_within_the_tolerance():
    x = torch.randn(900).index_fill(0, torch.tensor([4]), 15.0)
    report = criticize(D.Normal(0.0, 1.0), x, tolerance=0.15, rng=0)
    assert report.within_tolerance and report.faults[0].rows == (4,)


def test_an_assertion_passes_only_what_is_shown_to_be_within():
    assert assert_fits(D.Normal(0.0, 1.0), 0.25 + torch.randn(900), tolerance=0.25).reject
    with pytest.raises(AssertionError):
        assert_fits(D.Normal(0.0, 1.0), torch.randn(50), tolerance=0.05)
    with pytest.raises(AssertionError):  # chains have no upper bound
        assert_fits(
            LogDensity(lambda x: -x.square().sum(1) / 2), torch.randn(200, 1), tolerance=0.9
        )


def test_a_tolerance_needs_draws_and_a_share():
    assert math.isnan(criticize(Score(lambda x: -x), torch.randn(50, 1)).misfit.value)
    with pytest.raises(ValueError, match="sample="):
        criticize(Score(lambda x: -x), torch.randn(50, 1), tolerance=0.1)
    with pytest.raises(ValueError, match="tolerance"):
        criticize(D.Normal(0.0, 1.0), torch.randn(50), tolerance=5)


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=8))
def test_the_runs_are_those_of_a_double_loop(values):
    sums = [sum(values[i:j]) for i in range(len(values)) for j in range(i + 1, len(values) + 1)]
    assert _runs(torch.tensor(values), 0).tolist() == sums


def test_a_conditional_model_that_passes_is_pointed_to_compare():
    y = torch.randn(100)
    notes = [run(law, y, alpha=0.001).notes for law in (D.Normal(0 * y, 1.0), D.Normal(0.0, 1.0))]
    assert [any("compare" in note for note in each) for each in notes] == [True, False]
