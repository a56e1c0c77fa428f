"""Tables of a column or a pair: their counts, their check, and what a tolerance makes of them."""

import hidden_faults as H
import pytest
import torch
import torch.distributions as D
from hypothesis import given
from hypothesis import strategies as st
from known_distances import standard
from scipy import stats

from torchksd import Criticism, criticize
from torchksd._criticism.tables import Tables, pair_tables, single_tables
from torchksd.families import Gaussian, Generated
from torchksd.testing import assert_fits

ALONE = {"checks": ["tables"], "n_resamples": 99, "rng": 0}


def run(model, x, **options):
    return criticize(model, x, **ALONE | options)


class EvenFolds:
    def __init__(self, n):
        self.block_of_row, self.weights = torch.arange(n), torch.ones(n)


@given(st.integers(4, 30), st.integers(2, 4), st.integers(0, 99))
def test_a_merit_is_that_of_a_loop_that_leaves_each_point_out(n, slots, seed):
    u = torch.randn(n, slots, 2, generator=torch.Generator().manual_seed(seed))
    counted, ranks = Tables(EvenFolds(n), u, u[:, 0, :0]), torch.special.ndtr(u[::2])
    masses = torch.tensor([1.0] + [-1 / (slots - 1)] * (slots - 1)).repeat(len(ranks))

    def merit(cells):
        total = 0.0
        for point, cell in enumerate(cells):
            others = masses[(cells == cell) & (torch.arange(len(cells)) != point)]
            gap = float(others.sum())
            total += masses[point] * gap / (gap**2 + others.abs().sum() + 1) ** 0.5 / 2
        return float(total)

    alone = counted.merits(single_tables(1, u.device))[0, 0]
    paired = counted.merits(pair_tables(2, 0, u.device))[0, 0]
    for depth in (1, 2, 3):
        across, up = (ranks * 2**depth).long().flatten(0, 1).T
        assert paired[depth - 1] == pytest.approx(merit(across * 2**depth + up), abs=1e-3)
        bins = (ranks[..., 0] * 4**depth).long().flatten()
        assert alone[depth - 1] == pytest.approx(merit(bins), abs=1e-3)


@pytest.mark.parametrize(("fault", "least"), [(H.zigzag, 0.5), (H.chequerboard, 0.25)])
def test_a_pattern_in_two_of_many_columns_is_sized_named_and_drawn(fault, least):
    x, columns, distance = H.with_fault(fault, 3000, 20)
    report = criticize(standard(20), x, tolerance=0.1, n_resamples=199, rng=0)
    assert report.pvalues["tables"] <= 0.05 and report.within_tolerance is False
    assert least < report.misfit.value and report.misfit.low < distance
    assert (report.faults[0].kind, set(report.faults[0].columns)) == ("dependence", set(columns))
    ax = report.plot().axes[0]
    assert {ax.get_xlabel(), ax.get_ylabel()} == set(columns)


def test_a_pattern_against_the_context_is_found():
    x = H.with_fault(H.stripes, 2000, 2, slope=9)[0]
    report = run(D.Normal(torch.zeros(2000), 1.0), x[:, 0], context=x[:, 1])
    assert report.misfit.low > 0.25 and report.faults[0].kind == "dependence"


def test_many_heaps_are_told_as_one_fault_and_a_shift_is_not():
    x, columns, distance = H.with_fault(H.heaps, 6000, 2, count=40, share=0.3)
    fault = run(standard(2), x).faults[0]
    assert (
        fault.columns == columns[:1] and distance / 2 < fault.observed - fault.expected < distance
    )
    shifted = run(standard(2), torch.randn(6000, 2) + torch.tensor([0.8, 0]))
    assert [fault.kind for fault in shifted.faults] == ["location"]


@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
@pytest.mark.parametrize("change", [lambda x: x, torch.log])
def test_rounding_to_a_fine_grid_is_no_pattern(change):
    x = (100 * D.LogNormal(0.0, 0.5).sample((5000,))).round() / 100
    law = D.Normal(0.0, 0.5) if change is torch.log else D.LogNormal(0.0, 0.5)
    report = run(law, change(x), alpha=0.01)
    assert not report.reject and report.misfit.low == 0
    heaped = torch.where(torch.rand(5000) < 0.3, (10 * x).round() / 10, x)
    assert 0 < run(law, change(heaped)).misfit.low < 0.27  # which is the share that has moved


@pytest.mark.simulation
@pytest.mark.parametrize("case", ["fixed", "fitted", "groups", "weights", "labels"])
def test_the_check_alone_keeps_its_level(case):
    def pvalue(seed):
        x, more = torch.randn(600, 3), {}
        if case == "groups":
            more["groups"] = torch.arange(600) // 10
            x = 0.7 * torch.randn(60, 3)[more["groups"]] + 0.51**0.5 * x
        if case == "weights":
            more["weights"] = torch.rand(600) + 0.2
        if case == "labels":
            law = D.Bernoulli(logits=2 * x[:, 0] - 3)
            return run(law, law.sample(), context=x, rng=seed).pvalue
        return run(Gaussian(3), x, fit=case == "fitted", rng=seed, **more).pvalue

    assert sum(pvalue(seed) <= 0.1 for seed in range(60)) <= stats.binom.ppf(0.999, 60, 0.1)
    assert run(standard(3), H.with_fault(H.chequerboard, 600, 3, squares=4)[0]).reject


@pytest.mark.parametrize(
    ("fault", "n", "d", "options"),
    [
        (H.zigzag, 300, 10, {"teeth": 6}),  # too few rows for a network
        (H.rings, 3000, 5, {"count": 8, "width": 0.5}),  # the tables see little of it yet
        (H.heaps, 10_000, 2, {"count": 300, "share": 0.3, "width": 0.3}),
    ],
)
def test_a_low_upper_bound_is_not_enough_to_pass(fault, n, d, options, tmp_path):
    x, _, distance = H.with_fault(fault, n, d, **options)
    report = run(standard(d), x, tolerance=distance / 2)
    assert report.misfit.high < distance / 2 and report.within_tolerance is None
    report.save(tmp_path / "report.json")
    assert Criticism.load(tmp_path / "report.json").within_tolerance is None
    with pytest.raises(AssertionError):
        assert_fits(standard(d), x, tolerance=distance / 2, **ALONE)


def test_fewer_rows_do_not_make_a_pass_easier():
    x = torch.randn(10_000, 10)
    answers = [run(standard(10), x[:n], tolerance=0.06).within_tolerance for n in (4000, 10_000)]
    assert answers == [None, True]
    answers = [run(standard(3), x[:n, :3], tolerance=0.4).within_tolerance for n in (900, 1100)]
    assert answers == [None, True]


def test_a_smooth_fault_below_the_tolerance_passes():
    x = torch.randn(20_000, 3) + torch.tensor([0.12, 0, 0])  # a distance of 4.8%
    assert run(standard(3), x, tolerance=0.08).within_tolerance


def test_few_generated_rows_are_named_as_what_is_lacking():
    report = run(Generated(torch.randn(30, 2)), torch.randn(9000, 2), tolerance=0.05)
    assert report.within_tolerance is None and "generated rows, and" in " ".join(
        str(report).split()
    )
