"""`criticize` on predicted quantiles."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import advised, assert_level, close, keeps_level, normal, tiny

from torchksd import criticize
from torchksd._criticism.checks.coverage import Bins
from torchksd.families import Quantiles

DECILES = np.arange(1, 10) / 10
Z = torch.tensor(stats.norm.ppf(DECILES))


def quick(values, y, rng=0, levels=DECILES, **options):
    return criticize(Quantiles(values, levels), y, rng=rng, n_resamples=99, **options)


@given(st.sets(st.integers(1, 99), min_size=1, max_size=6), st.randoms())
def test_a_tied_value_gets_the_range_of_all_the_bins_that_it_may_be_in(percents, random):
    levels = torch.tensor(sorted(percents), dtype=torch.float64) / 100
    low, high = sorted(random.choices(range(len(levels) + 1), k=2))
    bins = Bins(levels, torch.tensor([low]), torch.tensor([high]))
    shares = bins.edges.diff()
    for least, most in (bins.scores(), bins.claims()):
        assert torch.equal(least[bins.states[0]], least[low : high + 1].amin(0))
        assert torch.equal(most[bins.states[0]], most[low : high + 1].amax(0))
    close(shares @ bins.claims()[0][: len(shares)], bins.claimed)
    assert (shares @ bins.scores()[0][: len(shares)]).abs().max() < 1e-9


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("steps", [1, 4])
def test_right_deciles_hold_the_level_however_the_steps_depend_on_each_other(steps):
    pvalues = []
    for seed in range(150):
        mean = normal(80, steps, seed=1000 + seed)
        y = mean + normal(80, 1, seed=seed)  # every step has the same error
        pvalues.append(quick(mean[..., None] + Z, y, seed).pvalue)
    assert_level(pvalues)
    assert quick(mean[..., None] + Z, y + 0.8).reject


@pytest.mark.simulation
@tiny
def test_ties_with_small_counts_reject_no_right_model_but_a_wrong_one():
    rng = np.random.default_rng(0)
    law = stats.poisson(np.exp(rng.normal(size=300) / 2))
    values = law.ppf(DECILES[:, None]).T
    learned = values + 0.05 * rng.normal(size=values.shape)  # never exactly whole
    assert keeps_level(lambda seed: quick(learned, law.rvs(random_state=rng), seed).reject)
    y = rng.poisson(2 * law.mean())
    finding = quick(values, y, checks=["column"]).findings[0]
    assert finding.observed == pytest.approx(
        (y <= values[:, round(10 * finding.expected) - 1]).mean()
    )


def test_a_finding_gives_the_true_coverage_of_the_steps_that_it_names():
    y = normal(400, 6) * torch.tensor([1, 1, 1, 1, 2, 2])
    mask = normal(400, 6, seed=1) < 1
    report = quick(Z[[0, 8]].expand(400, 6, 2), y.where(mask, 99), levels=[0.1, 0.9], mask=mask)
    finding = report.findings[0]
    covered = (y[:, 4:].abs() < Z[8])[mask[:, 4:]].double().mean()
    assert (finding.observed, finding.expected) == pytest.approx((float(covered), 0.8))
    assert finding.columns == ("x4", "x5")
    assert finding.kind == "coverage" and finding.where == {"column": (3, float("inf"))}
    assert report.plot().axes


def test_a_fault_in_one_part_of_the_context_is_placed_there():
    site = np.random.default_rng(0).choice(list("abcdef"), 600)
    y = normal(600) + torch.tensor(site == "e")
    finding = quick(Z.expand(600, 9), y, context=pd.DataFrame({"site": site})).findings[0]
    assert finding.check == "context" and "'e'" in finding.text and "too low" in finding.text


def test_crossing_quantiles_are_sorted_with_a_note_and_levels_may_come_in_any_order():
    y, values = 1.2 * normal(200), Z.repeat(200, 1)
    plain = quick(values, y)
    backwards = quick(values.flip(1), y, levels=DECILES[::-1])
    assert (backwards.pvalues, backwards.notes) == (plain.pvalues, ())
    values[:7] = values[:7].flip(1)
    crossed = quick(values, y)
    assert crossed.pvalues == plain.pvalues and "7 of 200" in crossed.notes[0]


def test_correlated_rows_draw_a_warning_that_names_groups():
    y = (normal(30, 1, seed=1) + normal(30, 10)).flatten() / 2**0.5
    with advised("dependence", match="groups="):
        quick(Z.expand(300, 9), y)
    assert quick(Z.expand(300, 9), y, groups=torch.arange(300) // 10).warnings == ()


@pytest.mark.parametrize(
    ("values", "levels", "remedy"),
    [
        (normal(3, 30), [0.1, 0.5, 0.9], "dim=0"),
        (normal(30, 3), [10, 50, 90], "100"),
        (normal(30, 3), [0.1, 0.5, 0.5], "differ"),
        (normal(30, 3), ["low", "mid", "high"], "numbers"),
        (normal(29, 3), [0.1, 0.5, 0.9], "shape of x"),
        (normal(30, 3).log(), [0.1, 0.5, 0.9], "nan_policy='omit'"),
    ],
)
def test_a_wrong_call_is_shown_the_right_one(values, levels, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        criticize(Quantiles(values, levels), normal(30))
