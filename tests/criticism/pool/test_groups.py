"""`criticize` on rows that depend on each other."""

import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import binom
from support import normal, tiny
from torch.distributions import Normal

from torchksd import ReliabilityWarning, criticize
from torchksd._criticism.pool.points import drifts_with_errors
from torchksd.families import Ensemble, Gaussian, Generated, Quantiles, Score

GROUPS = torch.arange(300) // 10


def grouped(seed, d=1):
    """Standard normal rows, with a correlation of 0.5 in each group."""
    return (normal(30, d, seed=1000 + seed)[GROUPS] + normal(300, d, seed=seed)) / 2**0.5


def rejects(model, x, seed, **options):
    return criticize(model, x, rng=seed, n_resamples=99, **options).reject


@tiny
@pytest.mark.simulation
def test_groups_mend_the_level_and_keep_the_power():
    options = {"checks": ["column", "density"]}
    law = Normal(0.0, 1.0)
    count = sum(rejects(law, grouped(s), s, groups=GROUPS, **options) for s in range(60))
    assert count <= binom.ppf(0.999, 60, 0.05)
    assert sum(rejects(law, grouped(s), s, **options) for s in range(20)) >= 4
    assert sum(rejects(law, 1.7 * grouped(s), s, groups=GROUPS, **options) for s in range(10)) >= 8


@tiny
@pytest.mark.simulation
def test_a_rare_label_that_whole_groups_share_is_not_taken_for_a_fault():
    count = 0
    for seed in range(100):
        y = (normal(30, seed=seed) > 1.7)[GROUPS]
        generated = Generated(normal(3000, seed=1000 + seed) > 1.7)
        count += rejects(generated, y, seed, groups=GROUPS)
    assert count <= binom.ppf(0.999, 100, 0.05)
    assert rejects(generated, GROUPS % 2 == 0, 0, groups=GROUPS)


def test_each_check_allows_for_groups_or_says_why_not():
    x = grouped(0, 3)
    report = criticize(Gaussian(3), x, groups=[f"patient {g}" for g in GROUPS.tolist()], rng=0)
    assert not report.reject and {"column", "dependence", "outliers"} <= set(report.pvalues)
    assert "stein" in report.skipped
    with pytest.raises(ValueError, match="one row of each group"):
        criticize(Score(lambda x: -x), x, groups=GROUPS)


def test_groups_of_one_row_change_nothing():
    law, x = Normal(0.0, 1.0), normal(100)
    alone = criticize(law, x, rng=0, groups=torch.arange(100))
    assert alone.pvalues == criticize(law, x, rng=0).pvalues


@pytest.mark.parametrize("groups", [GROUPS // 5, GROUPS * 0])
def test_too_few_groups_draw_a_warning(groups):
    with pytest.warns(ReliabilityWarning):
        report = criticize(Ensemble(normal(5, 300, seed=1)), normal(300), groups=groups, rng=0)
    assert report._advised == {"few groups"}


@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize("memory", [0.0, 0.8, 0.95])
def test_a_context_is_kept_when_the_errors_follow_its_level(n, memory):
    context = torch.tensor(lfilter([1], [1, -memory], normal(n, 1).cpu(), axis=0))
    errors = context / context.std() + 0.3 * normal(n, 1, seed=1)
    assert not drifts_with_errors(context, errors).any()


def test_a_context_is_dropped_only_if_it_drifts_with_the_errors():
    errors = normal(300, 1)
    last_value = errors.cumsum(0) - errors
    unrelated = normal(300, 3, seed=1)
    context = torch.cat(
        [last_value, errors.roll(1), unrelated[:, :1].sort(0).values, unrelated[:, 1:].cumsum(0)], 1
    )
    expected = [True, False, False, False, False]
    assert drifts_with_errors(context, errors).tolist() == expected
    assert drifts_with_errors(context.flip(0), errors.flip(0)).tolist() == expected


def _forecasts(kind, centres):
    if kind == "draws":
        return Ensemble(centres + normal(20, len(centres), seed=2))
    if kind == "laws":
        return Normal(centres, 1.0)
    levels = torch.tensor([0.1, 0.5, 0.9]).to(centres)
    return Quantiles(centres + torch.special.ndtri(levels)[:, None], levels.tolist(), dim=0)


@pytest.mark.parametrize("kind", ["draws", "laws", "quantiles"])
def test_the_report_names_the_contexts_that_were_left_out(kind):
    errors = normal(300)
    last_value = errors.cumsum(0) - errors

    def notes(order):
        last = last_value[order]
        context = torch.stack([normal(300, seed=1), last], 1)
        report = criticize(_forecasts(kind, last), last + errors[order], context=context, rng=0)
        return [note for note in report.notes if "drifts" in note]

    (note,) = notes(slice(None))
    assert "change with the predicted value, context1 may" in note
    assert not notes(normal(300, seed=3).argsort())
