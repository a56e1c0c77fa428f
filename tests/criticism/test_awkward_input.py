"""What users hold, and slips that would otherwise reject a true model in silence."""

import copy
import warnings

import awkward
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import advised, normal, tiny
from torch.distributions import Bernoulli, Binomial, Categorical, Multinomial, Normal

from torchksd import KSDTest, ReliabilityWarning, criticize
from torchksd._criticism.pool.points import match_precision
from torchksd._criticism.sources.source import SEEN_ROWS
from torchksd._data.checks import Records, repeated_rows
from torchksd._data.reading import read_sample
from torchksd._data.recording import evident_grid
from torchksd._predictors.stored import _fill_short_rows
from torchksd.families import Autoregressive, Ensemble, Generated, LogDensity, Quantiles, Sampler
from torchksd.families._base import draws_of

DECILES, Z = awkward.DECILES, awkward.Z


def quick(model, x, **options):
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        return criticize(model, x, **{"rng": 0, "n_resamples": 399, "alpha": 0.01} | options)


def case(name, off=1.0, **options):
    make, *arguments = awkward.CASES[name]
    model, x, more = make(*arguments, off)
    return quick(model, x, **more | options)


@pytest.mark.parametrize(
    "name",
    [
        "rain read to 0.1",
        "half steps, Quantiles",
        "proportions at 3 decimals",
        "tenths that differ in the last bit",
        "counts through a scaler",
        "quantiles floored at 1e-9",
        "quantiles near 1.7e9",
        "an ensemble with missing members",
        "open intervals",
        "ten million trials in float32",
    ],
)
def test_a_true_model_passes_with_no_warning_and_a_wrong_one_fails(name):
    report = case(name)
    assert not report.reject and not report.warnings
    assert case(name, 1.8).reject


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("every row three times, classifier", "repeated rows"),
        ("every row three times, sequences", "repeated rows"),
        ("a table resampled by weights", "repeated rows"),
        ("the target in the context", "target in context"),
    ],
)
def test_a_slip_is_named(name, code):
    assert case(name)._advised == {code}


def test_a_target_on_another_scale_is_found_and_a_sharp_predictor_is_not():
    y = normal(100)
    assert "target in context" in quick(Normal(0 * y, 1.0), y, context=(-y).exp())._advised
    sharp = quick(Normal(0 * y, 1.0), y, context=y + 0.1 * normal(100, seed=1))
    assert sharp.reject and not sharp.warnings


def test_the_ksd_tests_tell_repeated_rows_from_rounding():
    with advised("repeated rows"):
        KSDTest(Normal(torch.zeros(2), 1.0), n_resamples=99)(
            normal(200, 2)[torch.randint(200, (200,))]
        )


def natural_repeats(rng, n):
    shared = rng.random((n, 1)) < 0.5
    noise = rng.normal(size=(n, 2))
    return {
        "clustered bits": shared ^ (rng.random((n, 16)) < 0.05),
        "labels with a long tail": rng.zipf(1.5, (n, 1)),
        "large counts": rng.poisson(n**2 / 30, (n, 1)),
        "two gauges": (noise[:, :1] + 0.05 * noise).round(1),
        "zeros": np.where(rng.random((n, 2)) < 0.7, 0, noise),
        "one-hot": np.eye(40)[rng.integers(40, size=n)],
    }


@settings(max_examples=10, phases=[Phase.generate])
@given(st.integers(0, 2**20), st.sampled_from([60, 300, 1500]))
def test_rows_that_repeat_by_nature_are_not_called_copies(seed, n):
    for name, rows in natural_repeats(np.random.default_rng(seed), n).items():
        assert repeated_rows(Records(torch.tensor(rows).double()), "") is None, name


def test_probable_sequences_may_repeat():
    logits = torch.tensor([3.0, 0.0, 0.0]).expand(200, 8, 3)
    assert not quick(Autoregressive(logits), Categorical(logits=logits).sample()).warnings


@pytest.mark.parametrize(
    "outputs",
    [
        lambda table: Quantiles(table, DECILES),
        lambda table: Quantiles(table.T, DECILES, dim=0),
        lambda table: Ensemble(table, dim=1),
        lambda table: Ensemble([table[name] for name in table]),
        lambda table: Ensemble([table[[name]].set_axis(["y"], axis=1) for name in table]),
        lambda table: stats.norm(table[4], scale=1.0),
    ],
)
def test_outputs_whose_index_is_in_another_order_are_refused(outputs):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 1)) + Z.cpu().numpy(), index=np.arange(40) ** 2)
    y = (table[4] + rng.normal(size=40)).rename("y")
    assert "indexes" not in quick(outputs(table), y, n_resamples=19)._advised
    with pytest.raises(ValueError, match="sort_index"):
        quick(outputs(table), y[::-1])


def test_an_xarray_names_its_axis_and_its_labels_are_checked():
    xarray = pytest.importorskip("xarray")
    draws, y = normal(50, 8).cpu().numpy(), pd.Series(normal(50, seed=1).cpu().numpy())
    named = xarray.DataArray(draws, {"site": np.arange(50)}, ("site", "member"))
    assert quick(Ensemble(named, "member"), y).pvalues == quick(Ensemble(draws, 1), y).pvalues
    with pytest.raises(ValueError, match="sort_index"):
        quick(Ensemble(named, "member"), y[::-1])
    with pytest.raises(ValueError, match="member"):
        Ensemble(named, "draw")


@given(st.sampled_from([0.001, 0.1, 0.25, 1.0, 5.0]), st.integers(-50, 50), st.booleans())
def test_the_step_of_a_grid_is_found_in_either_precision(step, start, is_narrow):
    x = step * (start + (6 * normal(300, 1)).round())
    x = torch.cat([x.float().double() if is_narrow else x, 1e3 * normal(300, 1)], 1)
    assert evident_grid(x).step.tolist() == pytest.approx([step, 0], rel=1e-4)
    x[0, 0] = step * (start + 0.5)  # one stray value does not hide it
    assert evident_grid(x).step.tolist() == pytest.approx([step, 0], rel=1e-4)


def test_only_values_that_stand_for_one_are_made_equal():
    whole = torch.randint(5, (200, 3)).double()
    others = [1.7e9 + normal(200, 3), (30 * normal(200, 3)).exp(), 1e-12 * whole]
    x = torch.stack([whole + 1e-7 * torch.randint(-1, 2, (200, 3)), *others], -1)
    match_precision(x, torch.float64)
    assert torch.equal(x, torch.stack([whole, *others], -1))


def test_shares_times_their_total_are_counts():
    law = Binomial(49, torch.full((100,), 0.3))
    counts = law.sample().double()
    assert (counts / 49 * 49 != counts).any()
    assert quick(law, counts / 49 * 49).pvalues == quick(law, counts).pvalues
    with pytest.raises(ValueError, match="support"):
        quick(law, counts + 0.01)


def test_the_report_says_that_it_rounded_the_draws_but_not_to_a_coarse_grid():
    ages = {"age": (40 + 10 * normal(300)).round()}
    report = quick(Generated({"age": 40 + 10 * normal(3000, seed=1)}), ages)
    assert not report.reject and "age in steps of 1" in report.notes[0]
    shares = torch.rand(10, 300)
    assert quick(Ensemble(shares), torch.rand(300) < 0.5).reject


def test_values_rounded_down_to_a_fine_grid_are_named():
    x = (5 * normal(8000)).floor()
    report = quick(Generated(5 * normal(32_000, seed=1)), x, checks=["column"])
    assert report.reject and "grid" in report._advised


def test_times_round_the_clock_are_told_from_office_hours():
    def times(n, first, last, seed):
        rng = np.random.default_rng(seed)
        seconds = 86400 * rng.integers(300, size=n) + rng.integers(3600 * first, 3600 * last, n)
        return {"at": np.datetime64("2024-01-01T00:00:00") + seconds}

    assert not quick(Generated(times(2000, 9, 17, 1)), times(200, 9, 17, 0)).reject
    fault = quick(Generated(times(2000, 0, 24, 1)), times(200, 9, 17, 0)).faults[0]
    assert fault.columns == ("at",) and "hour" in fault.text


@pytest.mark.parametrize("holder", [np.asarray, pd.Series, pl.Series, pa.array, pd.to_timedelta])
def test_nanoseconds_are_kept(holder):
    durations = np.array([150, 200, 1250], "m8[ns]")
    for given_as in (holder(durations), list(pd.Series(durations))):
        seconds = read_sample(given_as, labels=True).x
        assert (1e9 * seconds).tolist() == pytest.approx([150, 200, 1250])


def test_a_polars_category_is_read_through_arrow():
    frame = pl.DataFrame({"job": pl.Series(["b", "a", None, "b"], dtype=pl.Categorical)})
    sample = read_sample(pa.table(frame), labels=True, keep=True)
    labels = sample.x_columns[0].labels
    assert [labels[int(code)] for code in sample.x[[0, 1, 3], 0]] == ["b", "a", "b"]
    assert sample.x[2].isnan()


def test_draws_that_have_seen_their_rows_get_a_hint_and_narrow_ones_do_not():
    assert SEEN_ROWS in case("a posterior predictive on its own rows", alpha=0.05).notes
    y = normal(300)
    assert SEEN_ROWS in quick(Quantiles(y[:, None] / 2 + Z, DECILES), y).notes
    narrow = quick(Ensemble(normal(20, 300, seed=1) / 2), y)
    assert narrow.reject and SEEN_ROWS not in narrow.notes


def test_quantiles_of_sparse_counts_say_how_little_they_show():
    y = torch.poisson(torch.full((400,), 0.1))
    report = quick(Quantiles(torch.zeros(400, 9), DECILES), y)
    note = report.notes[0]
    assert f"between 0% and {float((y == 0).double().mean()):.0%}" in note and "Ensemble" in note


def test_each_row_uses_its_finite_members_and_a_row_with_none_is_counted_out():
    draws, y = normal(20, 100, seed=1), normal(100)
    draws[torch.rand(20, 100) < 0.07] = torch.nan
    draws[1:, 3], draws[0, 3], draws[:, 7] = torch.nan, 0.0, torch.nan
    report = quick(Ensemble(draws), y, nan_policy="omit")
    assert (report.n_samples, report.n_omitted, report.reject) == (99, 1, False)


def test_in_a_short_row_the_datum_is_as_common_as_any_other_slot():
    x = torch.arange(5.0).repeat(20_000, 1)[..., None]
    _fill_short_rows(x, torch.full((20_000,), 2), torch.Generator(x.device).manual_seed(0))
    assert (x[:, 0] == 0).all() and x.max() == 2
    twins = (x == x.mT).sum(2).double().mean(0)
    assert twins.tolist() == pytest.approx([9 / 5] * 5, abs=0.015)


def test_class_names_are_sorted_or_in_their_categorys_order():
    law = Categorical(logits=2 * normal(200, 3))
    codes = law.sample().cpu().numpy()
    expected = quick(law, codes).pvalues
    names = np.array(["ant", "bee", "cat"])
    as_text = quick(law, names[codes])
    as_category = quick(law, pd.Categorical(names[::-1][codes], categories=names[::-1]))
    assert as_text.pvalues == as_category.pvalues
    assert as_text.pvalues["confidence"] == pytest.approx(expected["confidence"], abs=0.1)
    assert not as_text.reject and "sorted" in as_text.notes[0] and "own" in as_category.notes[0]
    assert "'cat'" in str(quick(law, names[np.where(np.arange(200) % 2, 2, codes)]).faults)
    assert not quick(Bernoulli(law.probs[:, 0]), np.where(codes == 0, "yes", "no")).reject
    with pytest.raises(ValueError, match="classes_"):
        quick(law, names[codes % 2])


def test_an_unmasked_label_gets_a_short_error_that_names_the_mask():
    law = Categorical(logits=normal(20, 32, 32, 4))
    labels = law.sample()
    labels[3, 5, 7] = 255
    with pytest.raises(ValueError, match=r"255.*mask=") as error:
        criticize(law, labels)
    assert len(str(error.value)) < 400


def test_a_density_that_rounding_error_has_spoilt_finds_no_outliers():
    law = Binomial(10**7, torch.tensor(1e-4))
    model = LogDensity(
        lambda x: law.log_prob(x.float()), support=law.support, sample=lambda n: law.sample((n, 1))
    )
    report = quick(model, law.sample((300,)))
    assert not report.reject and "float64" in report.skipped["outliers"]


@pytest.mark.simulation
@tiny
def test_a_rare_outcome_that_few_groups_hold_keeps_the_level():
    name, options = (
        "a rare outcome in 20 groups, correlation 0.7",
        {"alpha": 0.05, "checks": "column"},
    )
    assert sum(case(name, rng=seed, **options).reject for seed in range(60)) <= stats.binom.ppf(
        0.99, 60, 0.05
    )
    assert case(name, 1.9, **options).reject


def test_many_trials_and_many_classes_are_drawn_from_their_laws():
    p = torch.tensor([0.5, 0.0, 0.3, 0.15, 0.05], dtype=torch.float64)
    counts = draws_of(Multinomial(10**5, p.expand(2, 5)), (2000,)).flatten(0, 1)
    assert (counts.sum(1) == 10**5).all()
    assert (counts.mean(0) - 10**5 * p).abs().max() < 10
    assert (counts.T.cov() / 10**5 - (p.diag() - p.outer(p))).abs().max() < 0.02
    wide = Categorical(logits=normal(2, 300))
    for labels, probs in zip(draws_of(wide, (50_000,)).T, wide.probs, strict=True):
        found = labels.bincount(minlength=300).cpu()
        assert stats.chisquare(found, 50_000 * probs.cpu()).pvalue > 0.001


def test_many_trials_and_many_classes_get_a_report():
    logits = 2 * normal(200, 1000)
    y = Categorical(logits=logits).sample()
    assert not quick(Categorical(logits=logits), y).reject
    assert quick(Categorical(logits=logits / 0.6), y).faults[0].kind == "confidence"
    p = normal(200, 4).softmax(1)
    counts = np.random.default_rng(0).multinomial(10**5, p.cpu().numpy())
    assert not quick(Multinomial(10**5, p.float()), counts).reject
    assert quick(Multinomial(10**5, p**1.02), counts).reject


def test_sizes_beyond_the_limits_are_refused_at_once():
    law = Normal(0.0, 1.0)
    with pytest.raises(ValueError, match="at most 1,000,000"):
        criticize(law, normal(20), n_resamples=10**9)
    with pytest.raises(ValueError, match="at most 10,000,000"):
        KSDTest(law, n_resamples=10**9)
    with pytest.raises(ValueError, match="4,294,967,296"):
        criticize(law, torch.zeros(1).expand(10**11))


def test_a_report_on_a_law_with_a_graph_can_be_copied():
    mean = 2 * torch.zeros(50, requires_grad=True)
    report = quick(Normal(mean, 1.0), 3 + normal(50))
    duplicate = copy.deepcopy(report)
    assert duplicate is not report and str(duplicate) == str(report)
    assert mean.grad_fn is not None


def test_a_sampler_is_asked_for_few_draws_at_a_time_whatever_the_budget():
    def run(max_memory):
        sizes = []

        def sample(n):
            sizes.append(n)
            return torch.randn(n, 1) + torch.zeros(n, 2**11, dtype=torch.float32)[:, :1]

        report = quick(
            Sampler(sample), normal(500), max_memory=max_memory, n_resamples=99, alpha=0.1
        )
        return max(sizes) * 2**13, report.pvalues

    assert 2**23 < run("32MiB")[0] <= 2**24
    assert run("32MiB") == run("8GiB")
