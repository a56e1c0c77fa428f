"""A recorded value is an interval: rounded, censored and masked values, alone and together."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import advised, keeps_level, normal, tiny
from torch import distributions as D
from torch.utils._python_dispatch import TorchDispatchMode

from torchksd import KSDTest, ReliabilityWarning, compare, criticize
from torchksd._data.reading import Options, read_sample
from torchksd._data.sample import with_fields
from torchksd.families import DistributionFamily, Ensemble, LogDensity, Sampler

ROUNDINGS = {"up": torch.ceil, "down": torch.floor, "nearest": torch.round}


def loss(model, x, **options):
    return compare({"it": model}, x, rng=0, **options).scores["it"].value


@given(
    st.sampled_from(list(ROUNDINGS)), st.sampled_from([1, -1]), st.booleans(), st.integers(0, 99)
)
def test_each_real_value_lies_in_its_interval_and_no_two_intervals_overlap(
    rounding, side, rounded_first, seed
):
    real, record = 2 * normal(200, seed=seed), ROUNDINGS[rounding]
    is_beyond = side * (record(real) if rounded_first else real) > 1
    x = record(real).masked_fill(is_beyond, side)
    sample = with_fields(read_sample(x), censored=side * is_beyond.int())
    sample = Options(resolution=1, rounding=rounding).with_grid(sample, pytest.fail)
    lower, upper = sample.intervals()
    assert ((lower[:, 0] <= real) & (real <= upper[:, 0])).all()
    distinct = torch.cat([lower, upper], 1).unique(dim=0)
    assert (distinct[1:, 0] >= distinct[:-1, 1]).all()


def test_a_masked_value_may_be_anything():
    sample = read_sample([[1.0, 2.0], [3.0, 4.0]], mask=[[True, False], [True, True]])
    lower, upper = sample.intervals()
    assert lower.tolist() == [[1, -math.inf], [3, 4]] and upper.tolist() == [[1, math.inf], [3, 4]]


LIFETIMES = {
    "law": lambda law: law,
    "law for each row": lambda law: law.expand((300,)),
    "ensemble": lambda law: Ensemble(law.sample((100, 300))),
    "fitted": lambda law: DistributionFamily(
        D.Weibull, scale=5.0, concentration=law.concentration, fixed=["concentration"]
    ),
}


@pytest.mark.simulation
@pytest.mark.parametrize("kind", LIFETIMES)
def test_rounded_and_censored_lifetimes_pass_under_the_right_model_only(kind):
    def pvalue(shape, rounding):
        life = D.Weibull(10.0, 3.0).sample((300,))
        x, model = ROUNDINGS[rounding](life.clamp_max(8)), LIFETIMES[kind](D.Weibull(10.0, shape))
        options = {"censored": life > 8, "resolution": 1, "rounding": rounding}
        return criticize(model, x, n_resamples=199, **options).pvalue

    for rounding in ROUNDINGS:
        assert keeps_level(lambda seed, rounding=rounding: pvalue(3.0, rounding) <= 0.05)
    assert max(pvalue(1.2, rounding) for rounding in ROUNDINGS) <= 0.05


@pytest.mark.parametrize("rounding", ["up", "down"])
def test_an_exponential_on_a_grid_is_fitted_as_a_geometric_law_is(rounding):
    life, limits = D.Exponential(0.3).sample((400,)).double(), torch.randint(1, 4, (400,))
    is_open = life > limits
    periods = life.minimum(limits).ceil()
    x = torch.where(is_open, limits, ROUNDINGS[rounding](life))
    family = DistributionFamily(D.Exponential, rate=1.0)
    report = criticize(family, x, censored=is_open, resolution=1, rounding=rounding, rng=0)
    expected = -math.log1p(-float((~is_open).sum() / periods.sum()))
    assert float(report.parameters["rate"]) == pytest.approx(expected, 1e-4)


def test_a_limit_need_not_lie_on_the_grid():
    real, limits = normal(300), normal(300, seed=1)
    x = torch.where(real > limits, limits, real.round())
    law = stats.norm()
    cells = np.log(law.cdf(x.cpu() + 0.5) - law.cdf(x.cpu() - 0.5))
    x[0], real[0], limits[0], cells[0] = 5, 5, 9, np.log(law.sf(4.5) - law.sf(5.5))  # the last cell
    expected = -np.where((real > limits).cpu(), law.logsf(x.cpu()), cells).mean()
    found = loss(D.Normal(0.0, 1.0), x, censored=real > limits, resolution=1)
    assert found == pytest.approx(expected, 1e-6)


def test_counts_keep_their_density_when_a_limit_is_moved_between_them():
    counts = D.Poisson(4.0).sample((300,))
    options = {"censored": counts > 5, "resolution": 1, "rng": 0, "alpha": 0.01}
    reports = [criticize(D.Poisson(rate), counts.clamp_max(5), **options) for rate in (4.0, 5.0)]
    assert [report.reject for report in reports] == [False, True]
    assert "density" in reports[0].pvalues


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_mask_goes_with_a_grid(rounding):
    means, mask = normal(150, 3), normal(150, 3, seed=1) < 0.5
    x = ROUNDINGS[rounding](4 * (means + normal(150, 3, seed=2))) / 4
    options = {"mask": mask, "resolution": 0.25, "rounding": rounding, "rng": 0, "alpha": 0.01}
    report = criticize(D.Normal(means, 1.0), x, **options)
    assert not report.reject and not report.warnings and "stein" in report.pvalues
    assert criticize(D.Normal(means, 0.6), x, **options).reject


@pytest.mark.parametrize(
    ("cls", "arguments", "end", "side"),
    [
        (D.LogNormal, {"loc": 0.0, "scale": 1.0}, 0.0, 1),
        (D.LogNormal, {"loc": 0.0, "scale": 1.0}, -2.0, 1),
        (D.Beta, {"concentration1": 2.0, "concentration0": 3.0}, 1.0, -1),
    ],
)
def test_a_limit_with_the_whole_support_beyond_it_adds_nothing(cls, arguments, end, side):
    x, sides = cls(**arguments).sample((200,)).double(), torch.zeros(200)
    x[:3], sides[:3] = end, side
    family = DistributionFamily(cls, **arguments)
    found = criticize(family, x, censored=sides, rng=0, n_resamples=199)
    expected = criticize(family, x[3:], rng=0, n_resamples=199)
    torch.testing.assert_close(found.parameters, expected.parameters, rtol=1e-4, atol=1e-5)


def narrow_mode(scale):
    """Half of the mass lies in a narrow mode at 80."""
    parts = D.LogNormal(torch.tensor([0.0, math.log(80)]), torch.tensor([0.5, scale]))
    return D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts)


@pytest.mark.parametrize("scale", [0.05, 0.005])
@pytest.mark.parametrize("has_cdf", [True, False])
def test_a_narrow_mode_far_beyond_the_limit_keeps_its_mass(scale, has_cdf):
    law = narrow_mode(scale)
    life = law.sample((200,))
    x, is_open = life.clamp_max(2), life > 2
    expected = -torch.where(is_open, (1 - law.cdf(x)).log(), law.log_prob(x)).mean()
    model = law if has_cdf else LogDensity(lambda x: law.log_prob(x[:, 0]), support="positive")
    assert loss(model, x, censored=is_open) == pytest.approx(float(expected), 1e-3)


def test_a_mode_too_narrow_for_any_nodes_is_warned_of():
    law = narrow_mode(1e-6)
    life = law.sample((40,))
    model = LogDensity(lambda x: law.log_prob(x[:, 0]), support="positive")
    with pytest.warns(ReliabilityWarning):
        result = compare({"it": model}, life.clamp_max(2), censored=life > 2)
    assert result._advised == {"rough likelihood"}


@pytest.mark.parametrize("limit", [20, 2500])
def test_a_far_mode_of_counts_keeps_its_mass(limit):
    rates = torch.tensor([3.0, 3000.0], dtype=torch.float64)
    law = D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Poisson(rates))
    counts = law.sample((60,))
    x, is_open = counts.clamp_max(limit), counts > limit
    expected = -torch.where(is_open, math.log(0.5), law.log_prob(x)).mean()
    assert loss(law, x, censored=is_open) == pytest.approx(float(expected), 1e-5)


@pytest.mark.parametrize(("limit", "side"), [(-500, 1), (500, -1)])
def test_a_limit_far_outside_the_counts_adds_nothing(limit, side):
    law = D.Binomial(10, 0.3)
    x, sides = law.sample((50,)), torch.zeros(50)
    expected = -law.log_prob(x[1:]).sum() / 50
    x[0], sides[0] = limit, side
    assert loss(law, x, censored=sides) == pytest.approx(float(expected), 1e-5)


class Doubled(D.Normal):
    """Its density is that of N(0, 2²), and the cdf that it inherits is not."""

    def log_prob(self, value):
        return super().log_prob(value / 2) - math.log(2)


@tiny
@pytest.mark.parametrize(
    ("model", "law"),
    [
        (D.Normal(0.0, 1.0), stats.norm()),
        (stats.norm(), stats.norm()),
        (Doubled(0.0, 1.0), stats.norm(0, 2)),
        *([(stats.Normal(), stats.norm())] if hasattr(stats, "Normal") else []),
    ],
)
def test_tails_are_right_near_and_far(model, law):
    limits = np.linspace(-12, 12, 41)
    assert loss(model, limits, censored=np.ones(41)) == pytest.approx(
        -law.logsf(limits).mean(), 1e-5
    )


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("law", [D.Poisson(3.0), D.StudentT(5.0, 3.0)], ids=["counts", "nodes"])
def test_sums_beyond_limits_keep_within_the_memory_budget(law):
    real = law.sample((4000,))
    with LargestTensor() as largest:
        found = loss(law, real.clamp_max(2), censored=real > 2, max_memory="4MiB")
    assert largest.size <= 2**22 / 4
    assert found == pytest.approx(loss(law, real.clamp_max(2), censored=real > 2))


CALLS = {
    "KSDTest": lambda x, **options: KSDTest(D.Normal(0.0, 1.0), **options)(x),
    "criticize": lambda x, **options: criticize(D.Normal(0.0, 1.0), x, **options),
    "ensemble": lambda x, **options: criticize(Ensemble(normal(9, len(x), seed=1)), x, **options),
    "compare": lambda x, **options: compare({"it": D.Normal(0.0, 1.0)}, x, **options),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_value_off_the_grid_is_named_by_the_users_row(call):
    x = (4 * normal(200)).round() / 4
    x[:10], x[50] = torch.nan, 0.1
    with advised("off the grid", match="row 50 "):
        CALLS[call](x, resolution=0.25, nan_policy="omit")


def lifetimes(*shape, endless=0.4):
    return D.Exponential(1.0).sample(shape).masked_fill(torch.rand(shape) < endless, math.inf)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("make", "side", "nan_policy"),
    [
        (lambda draw: Ensemble(draw(40, 400)), 1, "raise"),
        (lambda draw: Ensemble(draw(40, 400)), -1, "omit"),
        (lambda draw: Ensemble(draw(40, 400).bfloat16()), 1, "raise"),
        (lambda draw: Sampler(lambda n: draw(n)), 1, "raise"),
    ],
)
def test_an_infinite_draw_lies_beyond_every_limit(make, side, nan_policy):
    def rejects(seed, endless=0.4):
        torch.manual_seed(seed)
        real, limits = lifetimes(400), 3 * torch.rand(400)
        model = make(lambda *shape: side * lifetimes(*shape, endless=endless))
        options = {"censored": side * (real > limits), "nan_policy": nan_policy, "rng": seed}
        return criticize(model, side * real.minimum(limits), n_resamples=199, **options).reject

    assert keeps_level(rejects) and rejects(0, endless=0.7)


@tiny
def test_an_infinite_draw_that_no_censoring_could_hide_is_refused():
    x = normal(100)
    with pytest.raises(ValueError, match="infinite"):
        criticize(Ensemble(-lifetimes(40, 100)), x.clamp_max(1), censored=x > 1)
