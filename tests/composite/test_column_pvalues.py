"""A fault in one column of many: seen, named and shown."""

import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from scipy.stats import binom
from support import SCHEMES, Location, assert_level, close, normal, same_result, tiny
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, criticize
from torchksd.diagnostics import diagnose, plot_null, plot_witness
from torchksd.families import Gaussian, LogDensity, Score
from torchksd.kernels import ColumnKernel, GaussianKernel
from torchksd.testing import assert_fits

FEW = {"n_resamples": 99}


def one_narrow(n=400, d=30, column=7, seed=0):
    x = normal(n, d, seed=seed)
    x[:, column] *= 0.6
    return x


def named(result):
    return [name for name, pvalue in result.column_pvalues.items() if pvalue <= result.alpha]


@pytest.mark.parametrize("kernel", ["aggregate", ColumnKernel(), GaussianKernel() + ColumnKernel()])
def test_columns_go_by_the_datas_own_names(kernel):
    frame = pd.DataFrame(one_narrow(d=5, column=3).cpu().numpy(), columns=list("abcde"))
    result = KSDTest(Gaussian(5), kernel, **FEW)(frame, rng=0)
    assert list(result.column_pvalues) == list("abcde")
    assert result.reject and named(result) == ["d"] and "d (p = 0.01)" in str(result)
    assert pickle.loads(pickle.dumps(result)).column_pvalues == result.column_pvalues


def test_without_column_kernels_there_are_none_and_a_pass_on_many_columns_says_so():
    passed, narrow = (
        KSDTest(Gaussian(9))(normal(99, 9), rng=0),
        KSDTest(Gaussian(2))(normal(99, 2), rng=0),
    )
    assert not passed.reject and passed.column_pvalues == {} and not passed.warnings
    assert sum('"aggregate"' in line for line in str(passed).splitlines()) == 1
    rejected = KSDTest(Gaussian(30))(one_narrow() + 1, rng=0)
    chosen = KSDTest(Gaussian(9), GaussianKernel())(normal(99, 9), rng=0)
    assert not any("aggregate" in str(each) for each in (narrow, rejected, chosen))


def test_one_column_has_the_tests_own_pvalue():
    result = KSDTest(Gaussian(1), "aggregate", **FEW)(normal(100, 1), rng=0)
    assert result.column_pvalues == {"x0": result.pvalue}


@tiny
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_names_the_column(scheme):
    x = normal(200, 3)
    x[:, 1] += 3 * x[:, 1].sign()
    result = CompositeKSDTest(Gaussian(3), None, "aggregate", bootstrap=scheme, **FEW)(x, rng=0)
    assert result.reject and named(result) == ["x1"]


@pytest.mark.parametrize("scheme", ["recentered", "projected"])
def test_a_diagnosis_explains_the_column_that_the_result_reports(scheme):
    x = normal(300, 12)
    x[:, 4] = 0.85 * x[:, 4].sign() + 0.5 * normal(300, seed=1)
    test = CompositeKSDTest(Location(12), None, "aggregate", bootstrap=scheme, **FEW)
    found = diagnose(test, x, rng=0)
    result = found.result
    assert result.statistic > result.critical_value
    for each in (found, pickle.loads(pickle.dumps(found))):
        close(each.row_shares.sum(), result.statistic)
        close(each.coordinate_shares["x4"], result.statistic)


def test_the_plots_show_the_column_and_keep_its_name_as_text():
    names = [*"abcd", "$x_{$"]
    frame = pd.DataFrame(one_narrow(d=5, column=4).cpu().numpy(), columns=names)
    found = diagnose(KSDTest(Gaussian(5), "aggregate", **FEW), frame, rng=0)
    null, witness = plot_null(found), plot_witness(found)
    assert names[4] in null.get_title() and witness.get_xlabel() == names[4]
    null.figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("kernel", ["aggregate", ColumnKernel()])
def test_the_budget_changes_nothing(kernel):
    small, large = (
        CompositeKSDTest(Gaussian(3), None, kernel, max_memory=memory, **FEW)(normal(150, 3), rng=0)
        for memory in ("200KB", "1GB")
    )
    same_result(small, large)
    assert small.column_pvalues == large.column_pvalues


@pytest.mark.parametrize("n", [500, 3000])
def test_criticize_finds_the_column_from_a_score_alone(n):
    model, x = Score(lambda x: -x, support="real"), one_narrow(n, 60)
    report = criticize(model, x, n_resamples=199, rng=0)
    assert report.reject and report.findings[0].columns == ("x7",)
    with pytest.raises(AssertionError, match="x7"):
        assert_fits(model, x, rng=0)


def test_assert_fits_keeps_a_stated_kernel_and_the_default_on_few_columns():
    assert len(assert_fits(Gaussian(5), normal(99, 5)).column_pvalues) == 5
    for d, options in ((5, {"kernel": None}), (4, {})):
        found = assert_fits(Gaussian(d), normal(99, d), **options)
        same_result(found, KSDTest(Gaussian(d))(normal(99, d), rng=0))


def test_a_context_shows_a_fault_that_the_margin_hides():
    context = normal(400, 1, seed=1)
    x = normal(400, 8)
    x[:, 2] = 0.6 * context[:, 0] + 0.8 * x[:, 2]  # still standard normal
    ignoring = LogDensity(lambda c: D.Independent(D.Normal(0 * c.expand(-1, 8), 1.0), 1))
    assert named(KSDTest(ignoring, ColumnKernel(), **FEW)(x, context=context, rng=0)) == ["x2"]
    assert not KSDTest(Gaussian(8), ColumnKernel(), **FEW)(x, rng=0).reject


@pytest.mark.simulation
def test_a_true_model_keeps_its_level_and_a_narrow_column_of_fifty_is_found():
    test = KSDTest(Gaussian(50), "aggregate", **FEW)
    results = [test(torch.randn(150, 50)) for _ in range(150)]
    assert_level([result.pvalue for result in results])
    assert_level([min(result.column_pvalues.values()) for result in results])
    assert all("x7" in named(test(one_narrow(d=50, seed=seed))) for seed in range(10))


@pytest.mark.simulation
@pytest.mark.parametrize("scheme", ["recentered", "influence", "projected"])
def test_a_fit_keeps_its_level_and_a_strong_fault_stays_in_its_column(scheme):
    test = CompositeKSDTest(Gaussian(10), None, "aggregate", bootstrap=scheme, **FEW)
    rejections = sum(test(torch.randn(200, 10)).reject for _ in range(150))
    assert rejections <= binom.ppf(0.999, 150, 0.05)
    faulty = [torch.cat([torch.rand(300, 1).log(), torch.randn(300, 9)], 1) for _ in range(20)]
    found = [named(test(x)) for x in faulty]
    assert all("x0" in names for names in found)
    assert sum(len(names) > 1 for names in found) <= binom.ppf(0.999, 20, 0.05)
