import sys

import matplotlib.pyplot as plt
import oracle
import pandas as pd
import pytest
import torch
from kernel_pairs import PAIRS
from models import Regression
from scipy.stats import binom
from support import SCHEMES, Location, Warped, close, normal, tiny
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest
from torchksd.diagnostics import (
    diagnose,
    plot_null,
    plot_witness,
    plot_worst_rows,
    select_scale,
    simulate_level,
)
from torchksd.estimators import Prefitted
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel, RandomFeatures
from torchksd.testing import assert_fits

FEW = {"n_resamples": 99}


@pytest.mark.parametrize("name", ["gaussian", "imq", "sum", "own", "features"])
def test_parts_equal_a_double_loop(name):
    (kernel, plain), x = PAIRS[name], normal(8, 2)
    loops, found = oracle.Loops(plain, x), diagnose(KSDTest(Gaussian(2), kernel), x)
    h = loops.core(-x)
    close(found.row_shares, (h.sum(1) - h.diag()) / 7)
    witness = [
        sum(loops.parts[i, j][2] - loops.parts[i, j][0] * x[j] for j in range(8)) / 8
        for i in range(8)
    ]
    close(found.witness(x).values, torch.stack(witness), 1e-7)

    def first_axis(i, j):
        k, first, second, _ = loops.parts[i, j]
        mixed = torch.autograd.functional.hessian(plain, (x[i], x[j]))[0][1][0, 0]
        return k * x[i, 0] * x[j, 0] - x[i, 0] * second[0] - x[j, 0] * first[0] + mixed

    close(found.coordinate_shares["x0"], oracle.pair_sum(first_axis, 8))


@pytest.mark.parametrize(
    "kernel", [None, "aggregate", RandomFeatures(GaussianKernel(whiten=True)), Warped()], ids=repr
)
@pytest.mark.parametrize("scheme", ["recentered", "projected"])
def test_shares_add_up_to_the_statistic(scheme, kernel):
    x = normal(80, 2).exp() @ normal(2, 2, seed=3)
    found = diagnose(CompositeKSDTest(Gaussian(2), None, kernel, bootstrap=scheme, **FEW), x)
    close(found.row_shares.sum(), found.result.statistic)
    close(sum(found.coordinate_shares.values()), found.result.statistic)


@pytest.mark.parametrize("column", range(5))
def test_the_bimodal_coordinate_is_named(column):
    x = normal(300, 5, seed=column)
    x[:, column] += 2.5 * normal(300, seed=9).sign()
    x = (x + 0.2 * x.sum(1, keepdim=True)) * torch.tensor([1, 10, 100, 0.1, 5])
    frame = pd.DataFrame(x.cpu().numpy(), columns=list("abcde"))
    found = diagnose(CompositeKSDTest(Gaussian(5), **FEW), frame, rng=0)
    assert next(iter(found.coordinate_shares)) == "abcde"[column]
    assert f"Largest shares: {'abcde'[column]} " in str(found)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("test", [KSDTest, CompositeKSDTest])
def test_planted_outliers_rank_first(test, d, clustered):
    x, planted = normal(300, d), [3, 50, 120, 200, 299]
    directions = torch.ones(5, d) if clustered else normal(5, d, seed=1)
    x[planted] = 7 * directions / directions.norm(dim=1, keepdim=True) + 0.3 * normal(5, d, seed=2)
    x[10] = torch.nan
    found = diagnose(test(Gaussian(d), nan_policy="omit", **FEW), x, rng=0)
    assert sorted(found.worst_rows(5)) == planted


@pytest.mark.simulation
def test_the_band_holds_the_witness_and_allows_for_the_fit():
    grid, test = torch.linspace(-3, 3, 25), CompositeKSDTest(Gaussian(1), **FEW)
    bands = [diagnose(test, normal(200, seed=seed), rng=seed).witness(grid) for seed in range(200)]
    low, high = binom.interval(0.999, 200, 0.05)
    assert low <= sum(bool(band.outside.any()) for band in bands) <= high
    fixed = diagnose(KSDTest(Gaussian(1), **FEW), normal(200), rng=0).witness(grid)
    assert (bands[0].upper - bands[0].lower).sum() < (fixed.upper - fixed.lower).sum()


def test_the_witness_points_to_the_models_excess_mass():
    witness = diagnose(KSDTest(D.Normal(1.0, 1.0)), normal(200), rng=0).witness([0.0])
    assert witness.values > witness.upper


@tiny
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gives_a_band_with_a_context(scheme):
    context = normal(40, 1, seed=1)
    test = CompositeKSDTest(Regression(1), bootstrap=scheme, n_resamples=9)
    found = diagnose(test, normal(40, 1) + context, context=context)
    band = found.witness([0.0, 1.0], context=[0.0, 1.0])
    assert (band.lower < band.upper).all()
    with pytest.raises(ValueError, match="context"):
        found.witness([0.0])


@pytest.mark.parametrize("d", [1, 2])
def test_plots_draw_on_the_given_axes(d):
    found = diagnose(CompositeKSDTest(Gaussian(d), **FEW), normal(100, d).exp(), rng=0)
    figure, axes = plt.subplots(1, 3)
    for plot, ax in zip((plot_null, plot_witness, plot_worst_rows), axes, strict=True):
        assert plot(found, ax=ax) is ax and ax.has_data()
    assert axes[2].get_yticklabels()[0].get_text() == f"row {found.worst_rows()[0]}"
    plt.close(figure)


@pytest.mark.parametrize("columns", [["cost_$_per_$"], ["weight", "cost_$_per_$"]])
def test_the_witness_plot_draws_a_name_with_dollars_as_plain_text(columns):
    frame = pd.DataFrame(normal(100, len(columns)).cpu().numpy(), columns=columns)
    ax = plot_witness(diagnose(CompositeKSDTest(Gaussian(len(columns)), **FEW), frame, rng=0))
    ax.figure.canvas.draw()  # as mathtext, "$_per_$" is a syntax error
    assert [ax.get_xlabel(), ax.get_ylabel()][len(columns) - 1] == "cost_$_per_$"
    plt.close(ax.figure)


def test_plot_errors(monkeypatch):
    found = diagnose(KSDTest(Gaussian(3)), normal(30, 3))
    with pytest.raises(ValueError, match="one or two dimensions"):
        plot_witness(found)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_null(found.result)


@pytest.mark.simulation
def test_simulated_level_tells_a_conservative_test_from_a_right_one():
    x, kernel = normal(100, 2).exp(), GaussianKernel(scale=0.7)
    right, wild = (
        simulate_level(
            CompositeKSDTest(Gaussian(2), None, kernel, bootstrap=b, alpha=0.2, **FEW),
            x,
            n_runs=100,
            rng=0,
        )
        for b in ("recentered", "wild")
    )
    low, high = binom.interval(0.999, 100, 0.2)
    assert wild.high < 0.2 and low <= 100 * right.rate <= high
    assert right.low < right.rate < right.high
    with pytest.raises(ValueError, match="Prefitted"):
        simulate_level(CompositeKSDTest(Location(2), Prefitted()), x)


@pytest.mark.simulation
def test_select_scale_finds_the_scale_of_the_ripples():
    def ripples(n):
        x = torch.randn(n)
        return torch.where(torch.rand(n) < (1 + torch.sin(8 * x)) / 2, x, -x)

    choice = select_scale(Gaussian(1), 100, ripples, n_runs=40, rng=0, **FEW)
    assert list(choice.level) == [0.15, 0.2, 0.3, 0.5, 1.0]
    assert choice.scale <= 0.3 and choice.power[choice.scale].low > choice.power[1.0].high


def test_assert_fits():
    x = normal(200) + 1
    assert not assert_fits(Gaussian(1), x, composite=True).reject
    with pytest.raises(AssertionError) as failure:
        assert_fits(Gaussian(1), x)
    assert str(failure.value) == str(KSDTest(Gaussian(1), alpha=0.01)(x, rng=0))


@tiny
def test_assert_fits_refuses_a_check_that_cannot_fail():
    with pytest.raises(ValueError, match="never fail"):
        assert_fits(Gaussian(1), normal(50), n_resamples=19)
