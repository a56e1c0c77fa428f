import copy
import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kinds import KINDS, Claim, N
from scipy import stats
from support import Location, advised, assert_level, normal, tiny
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchksd import KSDTest, Monitor, compare
from torchksd.families import Autoregressive, Denoiser, Energy, LogDensity, Sampler


def at(loc, model=None):
    model = Location(2) if model is None else model
    model.loc.data.fill_(loc)
    return model


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=5), st.booleans())
def test_the_score_and_how_far_it_is_behind_are_those_of_compare(locs, is_weighted):
    x = normal(200, 2)
    weights = 1 + normal(200, seed=1).abs() if is_weighted else None
    monitor, best = Monitor(x, weights=weights, n_resamples=19), None
    for loc in locs:
        look = monitor(at(loc))
        models = {"now": at(loc)} | ({} if best is None else {"best": at(best)})
        result = compare(models, x, weights=weights)
        assert look.score == pytest.approx(result.scores["now"])
        assert look.behind == pytest.approx(result.differences["now"], abs=1e-5)
        best = loc if look.is_best else best
        assert at(best).log_prob(x).sum(1).neg().detach().numpy() @ (
            np.ones(200) / 200 if weights is None else (weights / weights.sum()).numpy()
        ) == pytest.approx(min(each.score.value for each in monitor.history), abs=1e-4)


def test_behind_is_the_paired_t_interval():
    x, monitor = normal(150), Monitor(normal(150))
    monitor(D.Normal(0.0, 1.0))
    gaps = stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5)
    expected = stats.ttest_1samp(gaps, 0).confidence_interval()
    assert monitor(D.Normal(0.5, 1.0)).behind == pytest.approx((gaps.mean(), *expected))


@pytest.mark.parametrize(
    ("model", "x", "options"),
    [
        (at(0.15), normal(300, 2), {}),
        (at(0.15), normal(300, 2), {"weights": 1 + normal(300, seed=1).abs()}),
        (D.Gamma(torch.full((2,), 1.2), 1.0), normal(300, 2).exp(), {}),
        (Energy(lambda x: x.square().sum(1) / 2.2), normal(300, 2), {}),
        (
            LogDensity(lambda c: D.Normal(c, 1.5)),
            normal(300, 1),
            {"context": normal(300, 1, seed=1)},
        ),
    ],
)
def test_the_test_is_the_aggregated_ksd_test(model, x, options):
    look = Monitor(x, rng=3, **options)(model)
    result = KSDTest(model, "aggregate", n_resamples=199)(x, rng=3, **options)
    assert (look.pvalue, look.column_pvalues) == (result.pvalue, result.column_pvalues)
    assert look.score == pytest.approx(compare({"it": model}, x, rng=3, **options).scores["it"])


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("resolution", [None, 0.5])
def test_its_level_and_power(resolution):
    def pvalue(seed, scale):
        x = scale * normal(200, 2, seed=seed)
        x = x if resolution is None else (x / resolution).round() * resolution
        return Monitor(x, rng=seed, resolution=resolution)(Location(2)).pvalue

    assert_level([pvalue(seed, 1.0) for seed in range(150)])
    assert all(pvalue(seed, 1.5) <= 0.05 for seed in range(5))


def test_the_column_at_fault_is_named():
    table = pd.DataFrame(normal(400, 6).numpy(), columns=list("abcdef")).eval("d = d / 2")
    look = Monitor(table)(Location(6))
    assert [name for name, pvalue in look.column_pvalues.items() if pvalue <= 0.05] == ["d"]
    assert str(look).endswith(" d")


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model(kind):
    monitor = Monitor(normal(N, 2), patience=1, misfit=kind != "denoiser")
    wrong, right, again = (monitor(KINDS[kind](Claim(centre=centre))) for centre in (2, 0, 1))
    assert [look.is_best for look in monitor.history] == [True, True, False]
    assert again.behind.low > 0 and monitor.stalled
    has_score = kind in ("law", "law for each row", "energy")
    assert math.isnan(right.pvalue) != has_score
    assert not has_score or wrong.pvalue <= 0.05 < right.pvalue
    assert kind == "denoiser" or wrong.misfit.value > right.misfit.value
    assert all(isinstance(value, int | float) for value in again.to_dict().values())


def test_small_gains_add_up_and_noise_does_not():
    x = normal(400, 2)
    steady, idle = Monitor(x, patience=3), Monitor(x, patience=3)
    for step in range(12):
        steady(at(1 - 0.05 * step))
        idle(at(float(x.mean()) + 0.02 * 0.7**step))
        assert not steady.stalled and idle.stalled == (step >= 3)
        assert idle.history[-1].is_best
    steady(at(3.0)), steady(at(3.0)), steady(at(3.0))
    assert steady.stalled
    steady(at(0.0))
    assert not steady.stalled


def test_one_far_row_does_not_hide_steady_gains():
    x = normal(400, 2)
    x[0] = 3000.0
    monitor = Monitor(x, patience=2)
    for step in range(8):
        model = Location(2)
        model.log_scale.data.fill_(-4 + 0.4 * step)
        monitor(model)
        assert not monitor.stalled


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.loc, self.norm = nn.Parameter(torch.zeros(2)), nn.BatchNorm1d(2)

    def forward(self, x, t=None):
        gaps = self.norm(x.float() - self.loc)
        return gaps.square() / 2 if t is None else gaps * (t / (1 + t**2))[:, None]

    def draw(self, n):
        return self.loc + torch.randn(n, 2)


@pytest.mark.parametrize(
    "wrap",
    [
        Energy,
        lambda net: Energy(lambda x: net(x)),
        lambda net: Sampler(net.draw),
        lambda net: Denoiser(net, schedule="sigma", times=(0.3, 1.0)),
        lambda net: Autoregressive(net, lambda net, x: D.Normal(net.loc.expand_as(x), 1.0)),
    ],
)
def test_restore_loads_the_best_weights_and_buffers(wrap):
    net, monitor = Net().eval(), Monitor(normal(200, 2).float())
    for loc in (2.0, 0.125, 1.0):
        net.norm.running_mean.fill_(loc / 8)
        monitor(wrap(at(loc, net)))
    fresh = Net()
    monitor.restore(wrap(net)), monitor.restore(fresh)
    for each in (net, fresh):
        assert each.loc.tolist() == [0.125] * 2 and each.norm.running_mean[0] == 0.125 / 8


def test_restore_says_why_it_cannot():
    monitor = Monitor(normal(50, 2))
    with pytest.raises(ValueError, match="nothing to restore"):
        monitor.restore(Location(2))
    monitor(D.Normal(torch.ones(2), 1.0))
    with pytest.raises(ValueError, match="no weights"):
        monitor.restore(Location(2))
    monitor(Location(2))
    with pytest.raises(ValueError, match="does not have the weights"):
        monitor.restore(Location(3))


def test_a_monitor_inside_the_model_keeps_its_history_when_that_is_restored():
    model = Location(2)
    model.monitor = Monitor(normal(100, 2))
    for loc in (0.0, 1.0, 2.0):
        model.monitor(at(loc, model))
    model.monitor.restore(model)
    assert len(model.monitor.history) == 3 and not model.loc.any()


def through_a_file(monitor):
    file = io.BytesIO()
    torch.save(monitor.state_dict(), file)
    fresh = Monitor(normal(200, 2), patience=2, rng=None)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "resume", [through_a_file, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
@pytest.mark.parametrize("stop", [0, 3])
def test_a_resumed_monitor_goes_on_as_if_it_had_not_stopped(resume, stop):
    whole, parted = (Monitor(normal(200, 2), patience=2, rng=5) for _ in range(2))
    for index, loc in enumerate([1.0, 0.0, 0.5, 0.25, 0.75]):
        parted = resume(parted) if index == stop else parted
        whole(at(loc)), parted(at(loc))
        assert parted.stalled == whole.stalled
    assert [str(vars(look)) for look in parted.history] == [
        str(vars(look)) for look in whole.history
    ]
    parted.restore(model := at(9.0))
    assert not model.loc.any() and len(parted.plot().axes) == 2


@pytest.mark.parametrize("rows", [normal(200, 2).flip(0), normal(100, 2)])
def test_it_does_not_resume_on_other_rows(rows):
    first, second = Monitor(normal(200, 2)), Monitor(rows)
    first(at(0.0))
    second.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="other rows"):
        second(at(0.0))


@pytest.mark.parametrize("wrap", [lambda law: law, Autoregressive])
@tiny
def test_a_loader_that_shuffles_is_read_once(wrap):
    loader = DataLoader(TensorDataset(normal(64, 2)), batch_size=16, shuffle=True)
    model = Location(2) if wrap is not Autoregressive else wrap(lambda x: D.Normal(0 * x, 1.0))
    monitor = Monitor(loader)
    monitor(model)
    assert monitor(model).behind == (0, 0, 0)


def test_a_look_changes_nothing_of_the_user_s():
    x, net = normal(100, 2).float(), Net().train()
    monitor, before = Monitor(x), copy.deepcopy(net.state_dict())
    expected, stream = monitor(Energy(net)), torch.get_rng_state()
    x += 5
    with torch.inference_mode(), torch.autocast("cpu"):
        found = monitor(Energy(net))
    assert (found.score, found.pvalue) == (expected.score, expected.pvalue)
    assert net.training and net.loc.grad is None and torch.equal(stream, torch.get_rng_state())
    torch.testing.assert_close(net.state_dict(), before)


def test_a_monitor_may_be_made_in_inference_mode():
    with torch.inference_mode():
        monitor = Monitor(normal(100, 1), context=normal(100, 1, seed=1))
    assert monitor(LogDensity(lambda c: D.Normal(0 * c, 1.0))).pvalue > 0.05


def test_warnings_on_the_rows_are_issued_once_and_kept_in_every_look():
    monitor = Monitor(normal(30, 2).repeat(20, 1))
    with pytest.warns() as caught:
        first = monitor(Location(2))
    assert len(caught) == len(first.warnings)
    assert monitor(Location(2)).warnings == first.warnings != ()


def test_a_score_that_is_blind_to_the_weights_of_clusters_is_warned_of():
    def energy(weight):
        law = D.MixtureSameFamily(
            D.Categorical(torch.tensor([weight, 1 - weight])),
            D.Normal(torch.tensor([-6.0, 6.0]), 1),
        )
        return Energy(lambda x: -law.log_prob(x[:, 0]))

    x = normal(300) + 6 * normal(300, seed=1).sign()
    for call in (Monitor(x), lambda model: compare({"it": model}, x)):
        with advised("mode weights"):
            call(energy(0.001))
    assert not Monitor(normal(300) + 6)(energy(0.001)).warnings


def test_rows_that_allow_no_test_still_get_their_score():
    x = normal(100, 1).repeat(1, 2)
    with advised("untested", "collinear"):
        look = Monitor(x)(Location(2))
    assert math.isfinite(look.score.value) and math.isnan(look.pvalue)


def test_a_gradient_that_is_cut_is_not_tested_or_scored():
    def cut(x):
        return (x * x.detach()).sum(1) / 2

    with advised("untested", "finite differences"):
        assert math.isnan(Monitor(normal(100, 2))(LogDensity(lambda x: -cut(x))).pvalue)
    with pytest.raises(ValueError, match="finite differences"):
        Monitor(normal(100, 2))(Energy(cut))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Monitor(normal(9), patience=0), "patience"),
        (lambda: Monitor(normal(9), score="logs"), "Did you mean 'log'"),
        (lambda: Monitor(normal(9) / 0 * 0), "NaN in row 0"),
        (lambda: Monitor(normal(9), process_group="world"), "process_group"),
        (lambda: Monitor(normal(9)).plot(), "nothing to plot"),
        (lambda: Monitor(normal(50, 3))(Location(2)), "shape|dimension|refused"),
        (lambda: Monitor(normal(50, 2))(nn.Linear(2, 1)), "wrapper"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
