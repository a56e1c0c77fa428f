"""Censored values: observed against expected events, with nothing shown that was filled in."""

import pytest
import torch
import torch.distributions as D
from designs import observed
from scipy import stats

from torchksd import criticize
from torchksd.families import Ensemble


def run(model, x, flags, **options):
    return criticize(model, x, censored=flags, **{"rng": 0, "n_resamples": 199} | options)


def rare(rate, n=2000):
    return observed(D.Exponential(rate).sample((n,)), torch.ones(n))


@pytest.mark.simulation
def test_a_doubled_hazard_is_seen_when_nearly_all_rows_are_censored():
    def count(rate):
        return sum(run(D.Exponential(0.01), *rare(rate), rng=i).reject for i in range(40))

    assert count(0.02) >= stats.binom.ppf(0.001, 40, 0.9)
    assert count(0.01) <= stats.binom.ppf(0.999, 40, 0.05)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("stored", [False, True])
def test_the_figures_are_the_events_and_the_cumulative_hazard(side, stored):
    n, law = 3000, D.Exponential(0.1)
    x, flags = observed(D.Exponential(0.2).sample((n,)), 2 * torch.rand(n))
    model = law if side > 0 else D.TransformedDistribution(law, D.AffineTransform(0.0, -1.0))
    model = Ensemble(model.sample((200, n))) if stored else model
    (fault,) = run(model, side * x, side * flags).faults
    assert (fault.kind, fault.check, fault.where) == ("events", "events", {})
    assert fault.observed == pytest.approx(float((flags == 0).double().mean()))
    assert fault.expected == pytest.approx(0.1 * float(x.mean()), rel=0.06)
    assert fault.interval[0] < 0.1 * float(x.mean()) < fault.interval[1]


def test_no_event_at_all_is_evidence_too():
    x, flags = torch.ones(2000), torch.ones(2000).bool()
    assert not run(D.Exponential(1e-4), x, flags).reject
    report = run(D.Exponential(0.01), x, flags)
    assert report.faults[0].observed == 0 and report.plot().axes
    assert report.faults[0].expected == pytest.approx(0.01, rel=0.1)


def test_a_wrong_hazard_in_one_place_is_told_there():
    site, age = torch.randint(4, (4000,)), torch.rand(4000)
    rates = torch.where(site == 2, 0.12, 0.04)
    x, flags = observed(D.Exponential(rates).sample(), torch.ones(4000))
    model, context = D.Exponential(torch.full((4000,), 0.04)), {"age": age, "site": site}
    report = run(model, x, flags, context=context)
    assert report.faults[0].where == {"site": [2]}
    assert report.faults[0].expected == pytest.approx(0.04 * float(x[site == 2].mean()), rel=0.1)
    assert report.plot().axes[0].get_xlabel() == "site"


def test_no_plot_reaches_past_the_longest_follow_up():
    x, flags = observed(D.Weibull(30.0, 2.0).sample((1500,)), 17 * torch.rand(1500))
    report = run(D.Exponential(0.02), x, flags)
    assert {fault.kind for fault in report.faults} == {"events"}
    assert all(ax.get_xlim()[1] < 19 for ax in report.plot().axes)


def test_values_censored_on_the_other_side_are_no_events():
    x = 1.4 * torch.randn(2000)
    flags = (x > 1).int() - (x < -1).int()
    fault = run(D.Normal(0.0, 1.0), x.clamp(-1, 1), flags).faults[0]
    assert fault.kind == "events" and fault.observed <= (flags == 0).double().mean() + 1e-9


def test_an_exact_outlier_past_the_other_sides_limit_keeps_its_value():
    x = torch.randn(500)
    flags = (x > 1).int() - (x < -2).int()
    x = x.clamp(-2, 1)
    x[7], flags[7] = -15, 0
    faults = run(D.Normal(0.0, 1.0), x, flags).faults
    assert [(f.rows, f.observed) for f in faults if f.kind == "outliers"] == [((7,), -15)]


def test_a_column_without_limits_keeps_its_own_faults():
    x = torch.randn(1000, 2) + torch.tensor([0.0, 0.4])
    x, flags = observed(x, torch.tensor([0.5, torch.inf]))
    faults = run(D.Normal(torch.zeros(1000, 2), 1.0), x, flags).faults
    assert [(fault.kind, fault.columns) for fault in faults] == [("location", ("x1",))]


def test_a_tolerance_is_undecided_if_more_than_that_is_hidden():
    def answer(limit):
        x, flags = observed(D.Exponential(1.0).sample((3000,)), torch.full((3000,), limit))
        return run(D.Exponential(1.0), x, flags, tolerance=0.15).within_tolerance

    assert (answer(1.0), answer(3.0)) == (None, True)
