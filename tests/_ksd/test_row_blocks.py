"""On a large sample, blocks of rows share their multipliers."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import Regression
from oracle import Loops, gaussian_fit, gaussian_replicate, gaussian_scores
from support import (
    Location,
    Synchronisations,
    assert_level,
    close,
    normal,
    resamples,
    same_result,
    tiny,
)

from torchksd import CompositeKSDTest, KSDTest, ksd
from torchksd._ksd import bootstraps as _scheme
from torchksd._ksd import resampling as _shared
from torchksd._ksd.form import SteinForm
from torchksd._ksd.resampling import Resamples
from torchksd._runtime.blocks import RowBlocks
from torchksd._runtime.workspace import Workspace
from torchksd.diagnostics import diagnose
from torchksd.families import Gaussian
from torchksd.kernels import ColumnKernel, GaussianKernel, IMQKernel, RandomFeatures

SCHEMES = ["wild", "influence", "projected", "recentered"]
N = 2101  # the blocks are of two sizes
FEW = {"n_resamples": 19}


def features(count=8):
    return RandomFeatures(GaussianKernel(), count)


def shared_draws(x, total, scheme):
    balanced = scheme in ("influence", "recentered")
    draws = Resamples(len(x), total, 0, x.device)
    return _shared.BlockResamples(draws, Workspace(x.device), balanced=balanced)


@pytest.fixture
def shortcuts(monkeypatch):
    """A list that grows by one whenever replicates come from the blocks' totals."""
    calls, original = [], _shared.BlockReplicator.replicates
    monkeypatch.setattr(
        _shared.BlockReplicator, "replicates", lambda *a: calls.append(1) or original(*a)
    )
    return calls


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 9), st.integers(0, 900), st.sampled_from(["17KB", "1MB"]))
def test_each_row_is_in_one_block(count, extra, memory):
    values = normal(count + extra, 3)
    blocks = RowBlocks(len(values), count, extra, Workspace(values.device, memory))
    members = [values[blocks.of_row == block] for block in range(count)]
    assert blocks.sizes.tolist() == [len(each) for each in members]
    assert blocks.sizes.max() - blocks.sizes.min() <= 1
    close(blocks.products(values, values), torch.stack([each.T @ each for each in members]))


@tiny
@pytest.mark.parametrize("form", "uv")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_against_a_double_loop(scheme, form, monkeypatch, shortcuts):
    monkeypatch.setattr(_shared, "MOST_UNSHARED_ROWS", 0)
    monkeypatch.setattr(_shared, "_BLOCKS", 4)
    x, kernel = normal(12, 2), RandomFeatures(GaussianKernel(1.0), 16)
    test = CompositeKSDTest(
        Gaussian(2), None, kernel, bootstrap=scheme, statistic=form, n_resamples=3
    )
    found = test(x, rng=0)
    frequencies = kernel._frequencies(0, 2, 0)[0].to(x)
    loops = Loops(lambda a, b: ((a - b) @ frequencies).cos().mean(), x)
    signs = shared_draws(x, 3, scheme).multipliers(slice(0, 3)).long()
    # The oracle takes a resample's rows, and uses their counts less 1 as the multipliers.
    rows = [torch.arange(12).repeat_interleave(1 + each) for each in signs]
    if scheme == "wild":
        scores = gaussian_scores(gaussian_fit(x), x)
        expected = [loops.q(each[:, None] * scores, each, form) for each in signs]
    else:
        expected = [gaussian_replicate(scheme, loops, each, form) for each in rows]
    assert shortcuts
    close(found.null_distribution, torch.stack(expected), 1e-8)
    close(found.statistic, gaussian_replicate(scheme, loops, None, form), 1e-8)


def with_outliers(x):
    x[::300] *= 9
    return x


CASES = {
    "two kernels": lambda: (
        Gaussian(3),
        [features(), RandomFeatures(IMQKernel(), 4)],
        normal(N, 3),
    ),
    "a sum": lambda: (Gaussian(1), features() + GaussianKernel(), normal(N, 1)),
    "columns": lambda: (Gaussian(3), ColumnKernel(), with_outliers(normal(N, 3))),
    "columns in a sum": lambda: (Gaussian(2), features() + ColumnKernel(scale=1), normal(N, 2)),
    "loose rows": lambda: (Gaussian(1), None, with_outliers(normal(N, 1))),
    "two columns": lambda: (Gaussian(2), GaussianKernel(scale=2), with_outliers(normal(N, 2))),
    "a known mean": lambda: (Gaussian(2, mean=1e6), features(), 1e6 + normal(N, 2)),
    "a known covariance": lambda: (Gaussian(2, covariance=1.0), features(), normal(N, 2)),
}


@tiny
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_totals_give_what_the_rows_do(scheme, case, monkeypatch, shortcuts):
    family, kernel, x = CASES[case]()
    options = {"bootstrap": scheme, "max_exact_rows": 2000, **FEW}
    test = CompositeKSDTest(family, None, kernel, **options)
    found = test(x, rng=0)
    monkeypatch.setattr(_scheme, "is_linear", lambda forms: False)
    by_rows = test(x, rng=0)
    same_result(found, by_rows, 1e-7)
    assert found.column_pvalues == by_rows.column_pvalues
    assert len(shortcuts) == 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_small_budget_takes_a_few_columns_at_a_time(scheme, shortcuts):
    test = partial(CompositeKSDTest, Gaussian(6), None, ColumnKernel(), bootstrap=scheme, **FEW)
    small, large = (test(max_memory=memory)(normal(N, 6), rng=0) for memory in ("2MB", "1GB"))
    same_result(small, large)
    assert small.column_pvalues == large.column_pvalues and len(shortcuts) >= 2


@pytest.mark.parametrize("kernel", [features(), ColumnKernel()], ids=repr)
@pytest.mark.parametrize("scheme", SCHEMES[:3])
def test_so_they_do_for_a_conditional_module(scheme, kernel, monkeypatch, shortcuts):
    context = normal(N, 1, seed=1)
    x = context + normal(N, 1)
    test = CompositeKSDTest(Regression(1), None, kernel, bootstrap=scheme, **FEW)
    found = test(x, context=context, rng=0)
    monkeypatch.setattr(_scheme, "is_linear", lambda forms: False)
    same_result(found, test(x, context=context, rng=0), 1e-7)
    assert len(shortcuts) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_statistic_is_that_of_every_pair(dtype, shortcuts):
    x = normal(N, 3).to(dtype)
    found = KSDTest(Gaussian(3), features(), **FEW)(x, rng=0).statistic
    expected = N * ksd(Gaussian(3), x.double(), features()).detach()
    close(found, expected, 1e-4 if dtype == torch.float32 else 1e-9)
    assert shortcuts


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("kernel", "d"), [(features(), 3), (None, 1)], ids=["features", "exact"])
def test_the_budget_changes_no_result(scheme, kernel, d):
    """The small budget has no room for low rank, nor for most schemes' totals."""

    def run(memory):
        options = {"bootstrap": scheme, "max_memory": memory, "n_resamples": 19}
        return CompositeKSDTest(Gaussian(d), None, kernel, **options)(normal(N, d), rng=0)

    same_result(run("400KB"), run("512MB"), 1e-7)


@pytest.mark.parametrize("balanced", ["wild", "influence"])
def test_a_rank_draws_the_same_signs_for_its_share(balanced):
    x = normal(N, 1)
    whole = shared_draws(x, 5000, balanced).multipliers(slice(0, 5000))
    assert torch.equal(shared_draws(x, 5000, balanced).multipliers(slice(2500, 5000)), whole[2500:])


@tiny
def test_indices_chains_and_other_refits_keep_a_multiplier_for_each_row(shortcuts):
    x, indices = normal(N, 1), resamples(2, N)
    found = KSDTest(Gaussian(1), features(), statistic="v")(x, indices=indices)
    form = SteinForm(features(), x, None, Workspace(x.device))
    v = torch.stack([each.bincount(minlength=N) for each in indices]).double() - 1
    close(found.null_distribution, (v @ form.matrix(-x) * v).sum(1) / N)
    KSDTest(Gaussian(1), features(), flip_probability=0.1, **FEW)(x, rng=0)
    CompositeKSDTest(Location(), None, features(), bootstrap="recentered", **FEW)(x, rng=0)
    KSDTest(Gaussian(1), features(), **FEW)(x[:2000], rng=0)
    assert not shortcuts


def test_the_band_round_the_witness_does_not_mix_two_kinds_of_resample(monkeypatch):
    x, test = normal(N, 1), CompositeKSDTest(Gaussian(1), None, features(), **FEW)
    found = diagnose(test, x, rng=0).witness(x[:5])
    monkeypatch.setattr(_shared, "MOST_UNSHARED_ROWS", N)
    close(found.upper, diagnose(test, x, rng=0).witness(x[:5]).upper)


@pytest.mark.simulation
@pytest.mark.parametrize("fitted", [False, True])
def test_sorted_rows_keep_the_level_and_the_power(fitted):
    def pvalue(x, seed):
        kernel = features(4)
        test = (
            CompositeKSDTest(Gaussian(1), None, kernel, n_resamples=99)
            if fitted
            else KSDTest(Gaussian(1), kernel, n_resamples=99)
        )
        return test(x.sort(0).values, rng=seed).pvalue

    assert_level([pvalue(normal(N, 1, seed=seed), seed) for seed in range(150)])
    assert pvalue(normal(N, 1) + 0.1 * normal(N, 1).square(), 0) == 0.01


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_stray_device_and_no_synchronisation_for_each_replicate(scheme):
    x, counts = normal(N, 2), []
    for total in (19, 399):
        test = CompositeKSDTest(Gaussian(2), None, features(), bootstrap=scheme, n_resamples=total)
        with Synchronisations() as mode, torch.device("meta"):
            test(x, rng=0)
        counts.append(mode.count)
    assert counts[0] == counts[1]
