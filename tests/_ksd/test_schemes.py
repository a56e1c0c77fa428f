import functools

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kernel_pairs import PAIRS
from models import Regression
from support import SCHEMES, Location, Warped, close, counts, normal, resamples, same_result, tiny

from torchksd import CompositeKSDTest, KSDTest
from torchksd._ksd.resampling import Resamples
from torchksd.estimators import MinimumKSD
from torchksd.families import Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, IMQKernel, RandomFeatures

pytestmark = tiny


@functools.cache
def loops(kernel, device):
    return oracle.Loops(PAIRS[kernel][1], normal(10, 2) @ normal(2, 2, seed=5) + 1)


@pytest.mark.parametrize(
    ("kernel", "form"),
    [("gaussian", "u"), ("gaussian", "v"), ("sum", "u"), ("own", "u"), ("features", "u")],
)
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "parametric"])
def test_scheme_equals_a_double_loop(scheme, kernel, form, device):
    plain, indices = loops(kernel, device), resamples(2, 10)
    test = CompositeKSDTest(Gaussian(2), None, PAIRS[kernel][0], bootstrap=scheme, statistic=form)
    result = test(plain.x, indices=indices)
    close(result.statistic, oracle.gaussian_replicate(scheme, plain, None, form), 1e-8)
    expected = [oracle.gaussian_replicate(scheme, plain, rows, form) for rows in indices]
    close(result.null_distribution, torch.stack(expected), 1e-8)


def test_parametric_equals_a_double_loop_on_its_own_samples():
    drawn = []

    class Recorded(Gaussian):
        def sample(self, n):
            drawn.append(super().sample(n))
            return drawn[-1]

    x = normal(9, 2)
    test = CompositeKSDTest(
        Recorded(2), None, IMQKernel(1.0), bootstrap="parametric", n_resamples=3
    )
    found = test(x, rng=0).null_distribution
    samples = [oracle.Loops(oracle.imq(1.0), sample) for sample in drawn[0].reshape(3, 9, 2)]
    close(found, [oracle.gaussian_replicate("parametric", s, None, "u") for s in samples])


def test_context_multiplies_the_core_by_a_kernel():
    model, x, context, indices = (
        Regression(2).double(),
        normal(8, 1),
        normal(8, 2, seed=1),
        resamples(3, 8),
    )
    z = (context - context.mean(0)) / context.std(0, correction=0)
    on_context = oracle.gaussian(oracle.standard_length(2))
    plain = oracle.Loops(oracle.imq(1.0), x, lambda i, j: on_context(z[i], z[j]))
    result = KSDTest(model, IMQKernel(1.0))(x, context=context, indices=indices)
    scores = model.linear(context).detach() - x
    close(result.statistic, plain.q(scores, [1] * 8, "u"))
    close(
        result.null_distribution,
        [plain.q(v[:, None] * scores, v, "u") for v in counts(indices) - 1],
    )

    def fitted_scores(rows):
        design = torch.cat([context, torch.ones_like(x)], 1)
        residuals = x - design @ torch.linalg.lstsq(design[rows], x[rows]).solution
        return -residuals / residuals[rows].square().mean()

    indices = torch.tensor([[0, 1, 2, 3, 4, 5, 6, 6], [7, 7, 7, 1, 2, 3, 4, 5]])
    result = CompositeKSDTest(model, None, IMQKernel(1.0))(x, context=context, indices=indices)
    expected = [
        plain.q(w[:, None] * fitted_scores(rows) - fitted_scores(slice(None)), w - 1, "u")
        for rows, w in zip(indices, counts(indices), strict=True)
    ]
    close(result.null_distribution, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "kernel", [None, IMQKernel(), RandomFeatures(n_features=8), Warped()], ids=repr
)
def test_memory_budget_does_not_change_the_result(scheme, kernel):
    x, options = normal(45, 2), {"bootstrap": scheme, "n_resamples": 7}
    small, large = (
        CompositeKSDTest(Gaussian(2), None, kernel, max_memory=size, **options)(x, rng=1)
        for size in ("20KB", "1GB")
    )
    same_result(small, large)


@pytest.mark.parametrize(
    ("family", "estimator"),
    [
        (Location(1), None),
        (Location(1), MinimumKSD()),
        (Gaussian(1), MinimumKSD()),
        (GaussianMixture(1, 2), None),
    ],
)
def test_memory_budget_does_not_change_the_fits(family, estimator):
    x = normal(60, 1) + 3 * normal(60, 1, seed=1).sign()
    small, large = (
        CompositeKSDTest(family, estimator, n_resamples=6, max_memory=size)(x, rng=1)
        for size in ("50KB", "1GB")
    )
    same_result(small, large, 1e-6)


@given(st.integers(1, 39), st.sampled_from(["counts", "multipliers"]))
def test_a_resample_is_the_same_in_any_chunk(cut, kind):
    n, device = 40_000, normal(1).device  # 13 resamples a block
    whole = getattr(Resamples(n, 40, 7, device), kind)(slice(0, 40))
    parts = [
        getattr(Resamples(n, 40, 7, device), kind)(part) for part in (slice(0, cut), slice(cut, 40))
    ]
    assert torch.equal(torch.cat(parts), whole)
    assert len(whole.unique(dim=0)) == 40
    assert (whole.sum(1) == n).all() if kind == "counts" else whole.double().mean().abs() < 0.004


@given(st.floats(-6, 6), st.sampled_from([0.0, 1e6]), st.sampled_from(SCHEMES))
def test_units_and_offset_do_not_change_the_pvalue(exponent, offset, scheme):
    x = normal(60, 2)
    changed = x * torch.tensor([1.0, 10.0**exponent]) + torch.tensor([offset, 0.0])
    test = CompositeKSDTest(Gaussian(2), bootstrap=scheme, n_resamples=49)
    same_result(test(changed, rng=0), test(x, rng=0), 1e-7)


@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from([0.01, 0.05, 0.1, 0.29, 0.6]))
def test_pvalue_and_critical_value_agree(seed, kernels, alpha):
    grid = [GaussianKernel(scale=c) for c in (0.3, 0.6, 1.0)[:kernels]]
    test = KSDTest(Gaussian(1), grid, n_resamples=99, alpha=alpha)
    result = test(normal(30, seed=seed) + 0.3, rng=seed)
    assert result.reject == (result.pvalue <= alpha) == (result.statistic > result.critical_value)
    own = (1 + int((result.null_distribution >= result.statistic).sum())) / 100
    assert own == min(result.kernel_pvalues.values()) <= result.pvalue <= kernels * own + 1e-12


@pytest.mark.parametrize("scheme", ["recentered", "projected", "wild"])
def test_aggregation_calibrates_the_smallest_pvalue(scheme):
    x, grid = normal(50, 2), [GaussianKernel(scale=0.3), IMQKernel(), RandomFeatures()]
    options = {"bootstrap": scheme, "n_resamples": 59}
    singles = [CompositeKSDTest(Gaussian(2), None, k, **options)(x, rng=3) for k in grid]
    values = [[r.statistic, *r.null_distribution.tolist()] for r in singles]
    best = [min(sum(other >= row[b] for other in row) for row in values) for b in range(60)]
    result = CompositeKSDTest(Gaussian(2), None, grid, **options)(x, rng=3)
    assert list(result.kernel_pvalues.values()) == [r.pvalue for r in singles]
    assert result.pvalue == sum(rank <= best[0] for rank in best) / 60
