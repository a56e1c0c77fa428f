"""A `Distribution`, or a SciPy law, with one member for each row."""

import pandas as pd
import pytest
import torch
from scipy import stats
from support import assert_level, close, keeps_level, normal, tiny
from torch import distributions as D

from torchksd import KSDTest, criticize
from torchksd.families import LogDensity, Sampler
from torchksd.families._by_row import members

# Each builds the law of some rows from their (rows, 4) parameters.
LAWS = {
    "normal": lambda p: D.Normal(p[:, 0], 1.0),
    "column": lambda p: D.Normal(p[:, :1], p[:, 1:2].exp()),
    "independent": lambda p: D.Independent(D.StudentT(5.0, p, 1.0), 1),
    "multivariate": lambda p: D.MultivariateNormal(p, torch.eye(4).to(p) + 0.5),
    "mixture": lambda p: D.MixtureSameFamily(D.Categorical(logits=p), D.Normal(3 * p, 1.0)),
    "lognormal": lambda p: D.LogNormal(p[:, 0], 0.5),
    "transformed": lambda p: D.TransformedDistribution(
        D.Normal(p, 1.0), [D.AffineTransform(p[:, :1], p.new_tensor([1, 2, 3, 4]))]
    ),
}


def quick(law, y, rng=0, **options):
    return criticize(law, y, rng=rng, n_resamples=199, **options)


@pytest.mark.parametrize("n", [4, 9])  # with 4 rows, shared parameters are as long as the rows
@pytest.mark.parametrize("name", LAWS)
def test_the_members_of_some_rows_are_the_law_built_from_those_rows(name, n):
    parameters, rows = normal(n, 4), torch.tensor([3, 0, 0, 2, 1])
    expected = LAWS[name](parameters[rows])
    x = expected.sample()
    close(members(LAWS[name](parameters), rows).log_prob(x), expected.log_prob(x))


@pytest.mark.parametrize("name", LAWS)
def test_a_law_keeps_its_density_and_rejects_the_draws_of_other_rows(name):
    law = LAWS[name](normal(120, 4).requires_grad_())
    y = law.sample()
    report = quick(law, y, alpha=0.02)
    assert {"density", "outliers", "stein"} <= set(report.pvalues)
    assert not report.reject and report.model is law
    assert quick(law, y.roll(1, 0)).reject


@pytest.mark.simulation
@tiny
def test_the_ksd_test_holds_its_level_and_sees_a_wrong_slope():
    mean = normal(60, seed=1000)
    test = KSDTest(D.Normal(mean, 1.0), n_resamples=99)
    assert_level([test(mean + normal(60, seed=seed), rng=seed).pvalue for seed in range(150)])
    assert test(2 * mean + normal(60), rng=0).reject


def test_a_classifier_is_found_over_confident():
    logits = normal(400, 5)
    report = quick(D.Categorical(logits=2 * logits), D.Categorical(logits=logits).sample())
    assert report.findings[0].check == "confidence"


def test_scipy_laws_may_have_a_member_for_each_row_and_step():
    rates = normal(200, 3).exp().cpu().numpy()
    y = stats.poisson(rates).rvs(random_state=0)
    report = quick(stats.poisson(rates), y)
    assert not report.reject and "density" in report.pvalues
    assert quick(stats.poisson(rates[::-1]), y).reject


def test_a_context_only_describes_the_rows_and_omitted_rows_keep_the_rest_in_line():
    mean = 10 * normal(300, seed=1)
    context = pd.DataFrame({"site": ["a", "b", "c"] * 100})
    y = mean + normal(300) + (torch.arange(300) % 3 == 1)
    y[0] = torch.nan
    report = quick(D.Normal(mean, 1.0), y, context=context, nan_policy="omit")
    assert report.n_omitted == 1 and "site is 'b'" in report.findings[0].text


def test_a_mask_keeps_the_density_of_independent_steps():
    mean, mask = normal(200, 4, seed=1), torch.arange(4) <= torch.arange(200)[:, None] % 4
    y = (mean + normal(200, 4)).where(mask, torch.nan)
    report = quick(D.Normal(mean, 1.0), y, mask=mask)
    assert not report.reject and "density" in report.pvalues
    assert quick(D.Normal(mean, 1.0), y + torch.eye(4)[2], mask=mask).faults[0].columns == ("x2",)
    joint = quick(D.MultivariateNormal(mean, torch.eye(4).double()), y, mask=mask)
    assert not joint.reject and "density" in joint.skipped


def test_bounds_may_differ_in_later_rows_only():
    lower = 5.0 * (torch.arange(200) > 100)
    law = D.Uniform(lower, lower + 1)
    assert not quick(law, law.sample()).reject
    assert quick(law, lower + 1.3 * torch.rand(200)).reject


def test_a_law_that_cannot_be_taken_apart_is_judged_by_its_draws():
    mean = 3 * normal(100, seed=1)

    class Closure(D.Distribution):
        def sample(self, sample_shape=()):
            return D.Normal(mean, 1.0).sample(sample_shape)

        def log_prob(self, value):
            return D.Normal(mean, 1.0).log_prob(value)

    law, y = Closure(torch.Size([100]), validate_args=False), mean + normal(100)
    assert not quick(law, y).reject and quick(law, y.flip(0)).reject
    with pytest.raises(ValueError, match="criticize"):
        KSDTest(law)(y)


@tiny
def test_a_law_of_the_size_of_one_row_describes_the_columns():
    mean, noise = 5 * normal(30, seed=1), normal(30, 30)
    assert not quick(D.Normal(mean, 1.0), mean + noise).reject
    assert not quick(D.Normal(mean[:, None].expand(30, 30), 1.0), mean[:, None] + noise).reject
    assert quick(D.Normal(mean, 1.0), mean[:, None] + noise).reject


HALF_LAWS = {
    "normal": lambda m: D.Normal(m, 1.0),
    "gamma": lambda m: D.Gamma(16 * m, 4.0),
    "counts": lambda m: D.Poisson(32 * m),
    "inverse": lambda m: D.TransformedDistribution(
        D.Laplace(0 * m, 1.0), [D.AffineTransform(-m, 1.0).inv]
    ),
}


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("name", "dtype", "centre", "given"),
    [
        *((name, torch.bfloat16, 20, "by row") for name in HALF_LAWS),
        ("normal", torch.float16, 600, "by row"),
        ("normal", torch.bfloat16, 20, "built"),
        ("normal", torch.bfloat16, 20, "shared"),
        ("normal", torch.bfloat16, 20, "sampler"),
    ],
)
def test_a_law_in_half_precision_is_widened(name, dtype, centre, given):
    def rejects(seed, shift=0.0):
        torch.manual_seed(seed)
        make, means = HALF_LAWS[name], (centre + torch.randn(300)).to(dtype)
        if given in ("shared", "sampler"):
            law, y = make(means[0]), make(means[0].float() + shift).sample((300,))
            return quick(law if given == "shared" else Sampler(law), y, seed).reject
        y = make(means.float() + shift).sample()
        if given == "built":
            model = LogDensity(lambda c: make(c[:, 0].to(dtype)))
            return quick(model, y, seed, context=means.float()).reject
        return quick(make(means), y, seed).reject

    assert keeps_level(rejects) and rejects(0, shift=0.5)


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize(
    "make",
    [lambda p: stats.weibull_min(3.0, scale=p.numpy()), lambda p: D.Pareto(p, 8.0)],
    ids=["scipy", "bounds that differ"],
)
def test_outliers_are_sought_under_any_density_on_the_line(make):
    def pvalue(seed, factor=1):
        torch.manual_seed(seed)
        law = make(10 + torch.rand(200))
        y = law.sample() if isinstance(law, D.Distribution) else law.rvs(random_state=seed)
        y[0] *= factor
        return quick(law, y, seed, checks=["outliers"]).pvalue

    assert keeps_level(lambda seed: pvalue(seed) <= 0.05) and pvalue(0, factor=1000) < 0.05


def test_a_value_rounded_to_the_end_of_its_range_is_no_outlier():
    law = stats.weibull_min(1.5, scale=(2 + torch.rand(200)).numpy())
    y = law.rvs(random_state=0).round()
    report = quick(law, y, resolution=1)
    assert (y == 0).any() and "outliers" in report.skipped and not report.reject
