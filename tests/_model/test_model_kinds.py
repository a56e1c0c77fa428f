"""Supports that are discrete, mixed, unstated or tied to the context; names; dtypes."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import advised, keeps_level, normal
from torch import distributions as D
from torch import nn
from torch.distributions import constraints

from torchksd import CompositeKSDTest, KSDTest, criticize, ksd
from torchksd._criticism.sources import source_for
from torchksd._data.reading import read_sample
from torchksd._model.model import Model
from torchksd._predictors.base import Request
from torchksd._runtime.workspace import Workspace
from torchksd._support.constraints import holds, lattice_of, support_of
from torchksd.families import Energy, LogDensity, Sampler

N = 200


def run(model, x, **options):
    return criticize(model, x, **{"n_resamples": 499, "rng": 0, "progress": False} | options)


def assert_told_apart(model, own, wrong, **options):
    passed = run(model, own, **options)
    assert passed.pvalue > 0.01 and not passed.warnings
    assert run(model, wrong, **options).reject
    return passed


def pool_of(model, x, nan_policy="raise", **options):
    return source_for(Request(model=model, x=x, seed=0, nan_policy=nan_policy, **options)).pool()


class Law(nn.Module):
    """A regression on one column."""

    def __init__(self, build):
        super().__init__()
        self.line, self.build = nn.Parameter(torch.tensor([0.0, 1.0])), build

    def forward(self, c):
        return self.build(self.line[0] + self.line[1] * c[:, 0], c)


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("totals", ["ten", "by row"])
def test_a_binomial_regression(totals, fit):
    c = torch.stack([torch.randn(N), torch.arange(N) // 20 + 5.0], 1)
    model = Law(lambda z, c: D.Binomial(10 if totals == "ten" else c[:, 1], logits=z))
    law = model(c)
    spread = D.Binomial(law.total_count, logits=law.logits + 1.5 * torch.randn(N))
    report = assert_told_apart(model, law.sample(), spread.sample(), context=c, fit=fit)
    assert "outliers" in report.pvalues


def test_a_count_above_its_rows_total_is_named():
    totals = torch.arange(1.0, N + 1)[:, None]
    x = D.Binomial(totals, 0.5).sample().index_fill(0, torch.tensor([30]), 32)
    with pytest.raises(ValueError, match=r"row 30 is \[32.0\], outside"):
        run(LogDensity(lambda n: D.Binomial(n, 0.5)), x, context=totals)


def test_bounds_that_are_alike_in_the_first_rows_and_differ_later():
    c = (1.0 + torch.arange(N) // 100)[:, None]
    model = LogDensity(lambda c: D.Uniform(0 * c, c))
    assert_told_apart(model, c * torch.rand(N, 1), 1.3 * c * torch.rand(N, 1), context=c)


def real_and_bit(share, shift=2.0):
    bit = (torch.rand(N) < share).float()
    return torch.stack([torch.randn(N) + shift * bit, bit], 1)


@pytest.mark.parametrize("declared", [True, False])
def test_an_energy_on_a_number_and_a_bit(declared):
    support = constraints.cat([constraints.real, constraints.boolean], dim=-1)
    model = Energy(
        lambda x: (x[:, 0] - 2 * x[:, 1]).square() / 2, support=support if declared else None
    )
    assert_told_apart(model, real_and_bit(0.5), real_and_bit(0.5, shift=0.5))
    pool = pool_of(model, real_and_bit(0.5))
    assert [column.kind for column in pool.columns] == ["real", "label"]
    assert pool.x[..., 1].unique().tolist() == [0, 1]


def test_a_sampler_whose_bit_has_the_wrong_share():
    def rows(n, share):
        return torch.stack([torch.randn(n), (torch.rand(n) < share).float()], 1)

    model = Sampler(lambda n: rows(n, 0.3))
    assert_told_apart(model, rows(N, 0.3), rows(N, 0.5))
    assert run(model, rows(N, 0.5)).findings[0].columns == ("x1",)


def test_a_model_that_refuses_a_point_near_the_data_is_told_to_state_its_support():
    gamma = D.Gamma(1.0, 1.0, validate_args=True)
    with advised("boundary", match="support="):
        report = run(Energy(lambda x: -gamma.log_prob(x)), 0.1 + gamma.sample((N,)))
    assert "support=" in report.skipped["column"]


def test_chains_on_mixed_and_one_hot_columns_keep_the_models_law():
    """Each companion's column means, against the exact ones."""
    shares = torch.tensor([0.6, 0.3, 0.1])
    parts = [constraints.positive, constraints.one_hot, constraints.nonnegative_integer]
    model = Energy(
        lambda x: x[:, 0] - x[:, 1:4] @ shares.log().to(x) + (x[:, 4] + 1).lgamma() - 0.7 * x[:, 4],
        support=constraints.cat(parts, dim=-1, lengths=[1, 3, 1]),
    )
    laws = [D.Exponential(1.0), D.OneHotCategorical(shares), D.Poisson(np.exp(0.7))]
    x = torch.column_stack([law.sample((2000,)) for law in laws])
    pool = pool_of(model, x)
    means = torch.hstack([law.mean for law in laws])
    assert ((pool.x[:, 1:].mean((0, 1)) - means).abs() < 3 * x.std(0) / 2000**0.5).all()
    assert (pool.x[..., 1:4].sum(2) == 1).all()
    assert ((pool.x[:, 1:] != pool.x[:, :1]).double().mean((0, 1)) > 0.1).all()


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (D.Categorical(torch.ones(4)), "label"),
        (D.Bernoulli(0.3), "label"),
        (D.OneHotCategorical(torch.ones(3)), "label"),
        (D.Independent(D.Categorical(torch.ones(2, 5)), 1), "label"),
        (D.Poisson(0.05), "count"),
        (D.Binomial(4, 0.5), "count"),
        (D.Multinomial(5, torch.ones(3)), "count"),
        (D.Gamma(2.0, 1.0), "real"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_source_tells_each_columns_kind(law, kind):
    assert {column.kind for column in pool_of(law, law.sample((30,))).columns} == {kind}


@pytest.mark.libraries
def test_a_zero_inflated_density_is_judged_by_its_draws():
    import pyro.distributions as P

    def law(c, *, gate=0.3):
        return P.ZeroInflatedDistribution(P.LogNormal(c, 1.0), gate=torch.tensor(gate))

    c = torch.randn(N, 1)
    report = assert_told_apart(
        LogDensity(law), law(c).sample(), law(c, gate=0.6).sample(), context=c
    )
    assert {"stein", "density"} <= set(report.skipped)
    with pytest.raises(ValueError, match="leave fit= out"):
        run(Law(lambda z, c: law(z)), law(c).sample(), context=c, fit=True)


@pytest.mark.parametrize("support", ["positive", None])
def test_so_is_a_users_own_model_with_mass_on_one_value(support):
    def log_prob(x):
        return torch.where(x == 0, np.log(0.5), D.Normal(0.0, 1.0).log_prob(x))

    model = LogDensity(log_prob, support=support, sample=lambda n: torch.randn(n).relu())
    report = assert_told_apart(model, torch.randn(N).relu(), (torch.randn(N) + 0.7).relu())
    assert "stein" in report.skipped and "density" in report.pvalues


def test_a_mixture_whose_log_prob_refuses_its_own_draws():
    ends = torch.tensor([0.0, 2.0])
    parts = D.Uniform(ends, ends + 1, validate_args=True)
    law = D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts, validate_args=True)
    assert_told_apart(law, law.sample((N,)), 3 * torch.rand(N))


class Tokens(nn.Module):
    def __init__(self, casts):
        super().__init__()
        self.table, self.casts, self.seen = nn.Embedding(12, 1), casts, []

    def forward(self, x):
        self.seen.append(x.detach())
        return (self.table(x.long() if self.casts else x) - self.table.weight.logsumexp(0)).sum(1)

    def draw(self, n):
        return D.Categorical(logits=self.table.weight[:, 0]).sample((n, 3))


@pytest.mark.parametrize("can_sample", [False, True])
@pytest.mark.parametrize("casts", [False, True])
def test_token_ids_are_never_probed_off_their_values(casts, can_sample):
    net = Tokens(casts)
    model = LogDensity(net, sample=net.draw if can_sample else None)
    assert_told_apart(model, net.draw(N), torch.randint(12, (N, 3)))
    seen = torch.cat([x.flatten().double() for x in net.seen]).unique()
    assert set(seen.tolist()) <= set(range(12))


class Polynomial(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(start))

    def forward(self, x):
        return torch.cat([x, x * x], 1) @ self.theta


@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")  # of the unstated grid
def test_a_fit_that_starts_flat_is_not_taken_for_a_table_of_whole_numbers():
    x = (30 * torch.randn(N, 1)).round()
    flat, curved = (Energy(Polynomial(start)) for start in ([0.0, 0.0], [0.0, 1.0]))
    results = [CompositeKSDTest(family)(x, rng=0) for family in (flat, curved)]
    assert results[0].statistic == pytest.approx(results[1].statistic, rel=1e-4)
    variance = 1 / (2 * criticize(flat, x, fit=True, rng=0).parameters["theta"][1])
    assert float(variance) == pytest.approx(float(x.var(correction=0)), rel=1e-4)
    with pytest.raises(ValueError, match="criticize"):
        CompositeKSDTest(LogDensity(Tokens(casts=True)))(torch.randint(12, (N, 3)))


def test_a_stein_test_of_token_ids_points_to_criticize():
    net = Tokens(casts=True)
    with pytest.raises(ValueError, match="criticize"):
        KSDTest(LogDensity(net))(net.draw(N))


def test_counts_under_a_density_with_no_support_get_a_report_and_a_warning():
    model = LogDensity(lambda x: D.Poisson(3.0, validate_args=True).log_prob(x))
    with advised("grid", match="resolution="):
        report = run(model, D.Poisson(3.0).sample((N,)))
    assert not report.reject and "grid" in report._advised


@pytest.mark.parametrize("build", [stats.poisson, stats.gamma, lambda m: stats.binom(9, m / 9)])
def test_a_scipy_law_built_from_the_context(build):
    c = 1 + 5 * np.random.default_rng(0).random((N, 1))
    own, wrong = (build(means).rvs(random_state=1) for means in (c, c[::-1]))
    assert_told_apart(LogDensity(lambda m: build(m)), own, wrong, context=c)


def test_a_law_that_cannot_be_built_from_the_context_gets_a_remedy():
    model = LogDensity(lambda c: stats.multivariate_normal(c[0]))
    with pytest.raises(TypeError, match="Sampler"):
        run(model, torch.randn(N, 2), context=torch.randn(N, 2))


@pytest.mark.parametrize(
    "build",
    [
        lambda p: stats.poisson_binom([0.2, p, p, 0.9]),
        lambda p: stats.rv_discrete(values=([0.5, 1.0, 2.5], [p, 0.2, 0.8 - p])),
    ],
)
def test_scipys_unusual_discrete_laws(build):
    own, wrong = (build(p).rvs(size=N, random_state=0) for p in (0.2, 0.6))
    assert_told_apart(build(0.2), own, wrong)


@pytest.mark.libraries
def test_a_list_of_points():
    import pyro.distributions as P

    law = P.Empirical(torch.randn(50, 2), torch.zeros(50))
    assert_told_apart(law, law.sample((N,)), law.sample((N,)).abs())


def test_a_subclass_of_linear_or_a_sequence_may_return_a_distribution():
    class Head(nn.Linear):
        def forward(self, c):
            return D.Normal(super().forward(c), 1.0)

    c = torch.randn(N, 1)
    for net in (Head(1, 1), nn.Sequential(nn.Tanh(), Head(1, 1))):
        x = net(c).sample()
        assert ksd(net, x, context=c) == ksd(LogDensity(net), x, context=c)
        assert Sampler(net).sample(N, context=c).shape == (N, 1)
    with pytest.raises(TypeError, match="Energy"):
        KSDTest(nn.Sequential(Head(1, 1), nn.Tanh()))


def test_a_sampler_may_leave_out_the_module():
    def draws(sample, **context):
        return LogDensity(torch.neg, sample=sample).sample(5, rng=0, **context)

    assert torch.equal(draws(lambda n: torch.randn(n)), draws(lambda _, k: torch.randn(k)))
    assert torch.equal(draws(lambda n, scale=1: torch.randn(n)), draws(torch.randn))
    c = torch.arange(5.0)[:, None]
    assert torch.equal(draws(lambda n, c: 2 * c, context=c), 2 * c)


def test_but_then_it_does_not_stand_for_a_fitted_copy():
    net = nn.Linear(1, 1)
    model = LogDensity(
        net, lambda net, x: D.Normal(net.bias, 1.0).log_prob(x), sample=lambda n: torch.randn(n)
    )
    x = 5 + normal(N, 1)
    assert not run(model, x, fit=True).reject
    with pytest.raises(ValueError, match="lambda module, n"):
        CompositeKSDTest(model, bootstrap="parametric", n_resamples=19)(x)


@pytest.mark.parametrize("model", [D.Dirichlet(torch.ones(3)), D.Beta(torch.ones(3), 2.0)])
def test_percentages_are_told_to_be_divided(model):
    with pytest.raises(ValueError, match="divide by 100"):
        run(model, 100 * D.Dirichlet(torch.ones(3)).sample((N,)))


def test_bounds_follow_the_models_device():
    v = torch.ones(2, device="meta")
    gamma = D.Gamma(v, v, validate_args=False)
    law = D.TransformedDistribution(gamma, D.AffineTransform(v, v), validate_args=False)
    assert support_of(law).constraint.lower_bound.is_meta
    counts = constraints.integer_interval(torch.zeros(2).cpu(), torch.tensor([3.0, 5.0]).cpu())
    assert holds(counts, torch.ones(4, 2, device="meta")).is_meta
    assert lattice_of(counts, (2,), v.device, varies=False).upper.is_meta


def test_a_model_runs_on_its_own_device_wherever_the_data_are():
    import dataclasses

    x = normal(20, 2).cpu()
    devices = []

    def energy(x):
        devices.append(x.device.type)
        return (x * x).sum(1)

    convention = Model(Energy(energy), read_sample(x), Workspace(x.device)).convention
    on_meta = dataclasses.replace(convention, device=torch.device("meta"))
    with pytest.raises(NotImplementedError):  # a meta tensor has no values to bring back
        on_meta.log_density(x, None, {})
    assert devices[-1] == "meta"


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (normal(50, 1).cpu().numpy(), torch.float32),
        (torch.randperm(50), torch.float32),
        (1e9 + normal(50, 1), torch.float64),
    ],
)
def test_criticize_runs_a_model_in_its_own_dtype_unless_that_blurs_the_data(x, dtype):
    net, seen = nn.Linear(1, 1), set()
    net.register_forward_hook(lambda net, inputs, output: seen.add(output.dtype))
    pool_of(Energy(net, lambda net, x: net(x).square(), support="real"), x)
    assert seen == {dtype}


@pytest.mark.libraries
def test_one_float64_constant_does_not_widen_a_flow():
    from nflows import distributions, flows, transforms

    flow, seen = flows.Flow(transforms.LULinear(2), distributions.StandardNormal([2])), set()
    flow._transform.register_forward_hook(lambda _, inputs, output: seen.add(output[0].dtype))
    KSDTest(flow, n_resamples=99)(torch.randn(50, 2))
    assert seen == {torch.float32}


def test_errors_of_shape_and_dtype_are_still_worded_as_we_expect():
    """The only places where torch's wording is read."""
    with pytest.raises(ValueError, match="does not run on x of shape"):
        ksd(Energy(nn.Linear(3, 1)), torch.randn(20, 2))
    embedded = Energy(nn.Embedding(3, 1), lambda net, x, c: (x - net(c)).square())
    with pytest.raises(IndexError):  # and not the complaint about floats that came first
        ksd(embedded, torch.randn(20, 1), context=torch.full((20,), 3))
    with pytest.raises(ValueError, match="computed in NumPy"):
        ksd(Energy(lambda x: torch.from_numpy(x.cpu().numpy())), torch.randn(20, 1))


def people(n, source, holes=0.0, towns=("Oslo", "Rome")):
    table = pd.DataFrame(
        {
            "height": source.normal(170, 8, n),
            "town": source.choice(towns, n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(source.integers(0, 99, n), "D"),
        }
    )
    table.loc[source.random(n) < holes, "height"] = np.nan
    return table


def generator(**options):
    return Sampler(
        lambda n: people(n, np.random.default_rng(np.random.randint(99999)), **options).iloc[
            :, ::-1
        ]
    )


def test_a_samplers_table_is_matched_by_name_and_keeps_its_own_labels():
    x = people(N, np.random.default_rng(0))
    assert not run(generator(), x).reject
    model = generator(towns=("Lima", "Rome", "Oslo"))
    assert run(model, x).reject
    assert pool_of(model, x).columns[1].labels == ("Oslo", "Rome", "Lima")
    with pytest.raises(ValueError, match="'size' only in x"):
        run(generator(), x.rename(columns={"height": "size"}))


def test_draws_with_missing_cells():
    x = people(N, np.random.default_rng(0), holes=0.3)
    kept = pool_of(generator(holes=0.3), x, "keep")
    assert kept.x[:, 1:, 0].isnan().double().mean() == pytest.approx(0.3, abs=0.03)
    omitted = pool_of(generator(holes=0.7), x, "omit")
    assert (
        omitted.n == len(x.dropna())
        and len(omitted.x[..., 0].unique()) == omitted.x[..., 0].numel()
    )
    assert not omitted.x.isnan().any()
    assert not run(generator(holes=0.3), x, nan_policy="keep").reject
    with pytest.raises(ValueError, match=r"nan_policy='keep'.*nan_policy='omit'"):
        run(generator(holes=0.02), x.dropna())


def test_a_density_refuses_labels_and_holes_with_a_remedy_that_works():
    x, law = people(N, np.random.default_rng(0), holes=0.3), D.Normal(170.0, 8.0)
    with pytest.raises(TypeError, match="'town'"):
        run(law, x.town)
    with pytest.raises(ValueError, match=r"'omit'.*mask="):
        run(law, x.height, nan_policy="keep")
    assert not run(law, x.height, nan_policy="omit").reject
    assert not run(law, x.height, mask=x.height.notna()).reject


@pytest.mark.libraries
@pytest.mark.parametrize("wrap", [lambda model: model, Sampler])
def test_a_scikit_learn_model_is_matched_by_name(wrap):
    from sklearn.mixture import GaussianMixture

    source = np.random.default_rng(0)
    train, x = (
        pd.DataFrame(source.normal([0, 5, 20], 1, (n, 3)), columns=[*"abc"]) for n in (9000, N)
    )
    model = wrap(GaussianMixture().fit(train))
    assert_told_apart(model, x[["b", "c", "a"]], x.set_axis([*"bca"], axis=1))
    with pytest.raises(ValueError, match="'d' only in x"):
        run(model, x.set_axis([*"abd"], axis=1))


@pytest.mark.libraries
@pytest.mark.filterwarnings("ignore:The mixed neural", "ignore:Inferring num_categories")
@pytest.mark.parametrize("as_posterior", [False, True])
def test_sbis_mixed_estimators(as_posterior):
    from sbi.inference.posteriors import DirectPosterior
    from sbi.neural_nets import posterior_nn
    from sbi.utils import BoxUniform, MultipleIndependent

    c, theta = torch.randn(N, 2), real_and_bit(0.5)
    net = posterior_nn("mnpe", hidden_features=8, num_transforms=1)(theta, c).eval()
    model, x = net, net.sample((1,), c)[0]
    if as_posterior:
        parts = [BoxUniform(-9 * torch.ones(1), 9 * torch.ones(1)), D.Bernoulli(torch.ones(1) / 2)]
        model = DirectPosterior(net, MultipleIndependent(parts), enable_transform=False)
    assert keeps_level(lambda seed: run(model, net.sample((1,), c)[0], context=c, rng=seed).reject)
    assert run(model, x * torch.tensor([2.0, 1.0]), context=c).reject
    assert [column.kind for column in pool_of(model, x, context=c).columns] == ["real", "label"]


@pytest.mark.libraries
def test_an_sbi_posterior_whose_prior_is_not_a_box():
    from sbi.inference.posteriors import DirectPosterior
    from sbi.neural_nets import posterior_nn

    class Ordered(constraints.Constraint):
        event_dim = 1

        def check(self, value):
            return value[..., 0] < value[..., 1]

    class Prior(D.MultivariateNormal):
        support = Ordered()

    c = torch.randn(N, 2)
    net = posterior_nn("mdn", hidden_features=8, num_components=1)(torch.randn(N, 2), c).eval()
    prior = Prior(torch.zeros(2), torch.eye(2), validate_args=False)
    posterior = DirectPosterior(net, prior, enable_transform=False)
    draws = net.sample((60,), c).detach()
    x = draws[Ordered().check(draws).byte().argmax(0), torch.arange(N)]
    assert_told_apart(posterior, x, 2 * x, context=c)
    pool = pool_of(posterior, x, context=c)
    assert Ordered().check(pool.x).all()
