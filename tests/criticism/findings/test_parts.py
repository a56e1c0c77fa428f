"""The selector's arithmetic and the renderer's numbers, against independent answers."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from torchksd._criticism.findings.fault import Fault, render
from torchksd._criticism.findings.selector import Tilt, as_feature
from torchksd._criticism.findings.sizes import mean_of, share_of
from torchksd._data.places import Covariate, best_places, best_runs
from torchksd._data.sample import Column
from torchksd._report.numbers import number, percent


def test_the_deviance_is_twice_the_best_log_likelihood():
    features = torch.randn(200, 6, 2)
    features[:, 0] += torch.tensor([0.8, -0.3])
    values = features.double().cpu().numpy()

    def loss(beta):
        weights = np.exp(values @ beta)
        return -2 * np.log(weights[:, 0] / weights.mean(1)).sum()

    stacked = torch.stack([as_feature(each) for each in features.unbind(2)])
    tilt = Tilt(stacked, torch.zeros(2), torch.ones(200))
    assert tilt.deviance == pytest.approx(-optimize.minimize(loss, [0, 0]).fun, abs=0.2)


@given(st.integers(0, 999), st.integers(5, 200))
def test_the_interval_of_a_mean_is_students(seed, n):
    x = torch.as_tensor(np.random.default_rng(seed).normal(size=(n, 2))) * torch.tensor([1, 0])
    size = mean_of(lambda: x).size(torch.arange(n))
    expected = stats.ttest_1samp(x[:, 0].cpu(), 0).confidence_interval(0.9)
    assert size.interval(0.1) == pytest.approx(tuple(expected))


def test_the_interval_of_a_share_allows_for_both_sides_when_the_data_have_none():
    inside = torch.stack([torch.zeros(200).bool(), torch.arange(200) < 50], 1)
    low, high = share_of(lambda: inside).size(torch.arange(200)).interval(0.05)
    assert low == pytest.approx(-stats.binomtest(50, 200).proportion_ci().high, abs=0.01)
    assert -0.2 < high < -0.15


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=12))
def test_the_best_runs_are_those_of_a_double_loop(values):
    (at_end, end), (within, middle) = best_runs(
        torch.tensor(values)[:, None].double(), lambda s: s[..., 0] ** 2
    )
    n = len(values)
    merits = {(i, j): sum(values[i:j]) ** 2 for i in range(n) for j in range(i + 1, n + 1)}
    assert at_end == max(m for (i, j), m in merits.items() if (i == 0) != (j == n))
    assert within == max(m for (i, j), m in merits.items() if i > 0 and j < n)
    assert [sum(values[run.start : run.stop]) ** 2 for run in (end, middle)] == [at_end, within]


def test_a_place_holds_the_rows_of_its_range_and_may_be_limited_to_positive_errors():
    values = torch.rand(2000).double()
    errors = torch.randn(2000) + (values > 0.8).float() - 2 * (values < 0.3)
    covariates, variances = [Covariate(Column("c"), values)], torch.ones(2000)
    _, place = best_places(covariates, errors, variances, positive=True)[0]
    low, high = place.limits[0].ends
    assert (low, high) == (pytest.approx(0.8, abs=0.04), math.inf)
    assert torch.equal(place.inside, values > low)


@given(st.floats(-1e18, 1e18), st.floats(1e-12, 1e15))
def test_a_figure_is_rounded_by_its_error(value, error):
    shown = float(number(value, error).replace(",", ""))
    assert abs(shown - value) <= max(error / 5, 1e-15 * abs(value)) * 1.001


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5.054e14, 3e12, "5.05e14"),
        (1.234e-9, 1e-10, "1.23e-9"),
        (1_000_000.4567, 0.2, "1,000,000.46"),
        (14_234.5, None, "14,200"),
        (-0.001, 0.1, "0.00"),
    ],
)
def test_numbers_show_the_digits_that_matter(value, error, text):
    assert number(value, error) == text


def test_shares_near_either_end_keep_their_digits():
    assert [percent(share) for share in (0, 0.00012, 0.11, 0.9987, 1)] == [
        "0%",
        "0.012%",
        "11%",
        "99.87%",
        "100%",
    ]


def test_a_name_is_never_read_as_a_template():
    name = "{observed} {a|b} {0.__class__}"
    fault = Fault("location", (name,), name, observed=1.0, expected=0.0, interval=(0.5, 1.5))
    assert render(fault).startswith(name)


@pytest.mark.parametrize(("observed", "word"), [(1.3, "over-confident"), (0.7, "under-confident")])
def test_a_sentence_takes_the_word_for_its_side(observed, word):
    fault = Fault("confidence", observed=observed, expected=1.0, remedy={"temperature": observed})
    assert word in render(fault)
