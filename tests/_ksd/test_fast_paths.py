"""Low rank, and the work that kernels share, give what visiting every pair gives."""

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import SCHEMES, Location, close, normal, same_result, tiny

from torchksd import CompositeKSDTest, KSDTest, ksd, stein_matrix
from torchksd._ksd import low_rank as nystrom
from torchksd._ksd.form import Forms, SteinForm
from torchksd._ksd.low_rank import LowRankTerm
from torchksd._ksd.radial import RadialTerm
from torchksd._ksd.terms import Field, Load, pair_with
from torchksd._runtime.workspace import Workspace
from torchksd.diagnostics import diagnose
from torchksd.estimators import MinimumKSD
from torchksd.families import Gaussian, Score
from torchksd.kernels import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures

pytestmark = tiny
# Above this limit a test runs only by low rank, so one that returns has used it.
LOW_RANK = {"max_exact_rows": 10, "n_resamples": 9}


def with_outliers(x):
    x[:4] = torch.tensor([[1e4], [1e4 + 0.5], [-40.0], [9.0]])
    return x


DATA = {
    "normal": lambda n, d: normal(n, d),
    "cauchy": lambda n, d: normal(n, d) / normal(n, 1, seed=1),
    "clusters": lambda n, d: 0.1 * normal(n, d) + 6 * normal(n, d, seed=1).sign(),
    "sorted": lambda n, d: normal(n, d).sort(0).values,
    "rounded": lambda n, d: (2 * normal(n, d)).round(),
}


def on_every_pair(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RadialTerm, "cheapest", lambda self, locations, load: self)
        patch.setattr(Workspace, "require_affordable_pairs", lambda self, n: None)
        return call()


def assert_agrees(test, x, tolerance=1e-8, **options):
    """With the result from every pair, in units of the null distribution's sd."""
    found = test(x, rng=0, **options)
    expected = on_every_pair(lambda: test(x, rng=0, **options))
    allowed = tolerance * float(expected.null_distribution.std())
    assert abs(found.statistic - expected.statistic) < allowed
    assert (found.null_distribution - expected.null_distribution).abs().max() < allowed


def form_of(kernel, x, context=None, *, low_rank, max_memory="512MiB", **options):
    workspace = Workspace(x.device, max_memory)
    if low_rank:
        workspace.max_exact_rows = 10
        return SteinForm(kernel, x, context, workspace, **options)
    form = SteinForm(kernel, x, context, workspace, **options)
    on_every_pair(lambda: form.terms)
    return form


def lazy(y, v):
    return lambda rows: Field(y[:, rows], v[:, rows]), len(v)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("n", "d"), [(600, 1), (2500, 2)])
def test_low_rank_agrees_on_hard_data(name, n, d):
    assert_agrees(CompositeKSDTest(Gaussian(d), **LOW_RANK), DATA[name](n, d))


@pytest.mark.parametrize("statistic", ["u", "v"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gets_low_rank(scheme, statistic):
    test = CompositeKSDTest(Gaussian(1), bootstrap=scheme, statistic=statistic, **LOW_RANK)
    assert_agrees(test, normal(500, 1) / normal(500, 3, seed=1).norm(dim=1, keepdim=True))


@pytest.mark.parametrize(
    "test",
    [
        CompositeKSDTest(Location(), **LOW_RANK),
        CompositeKSDTest(Gaussian(1), MinimumKSD(), **LOW_RANK),
        KSDTest(Gaussian(1), "aggregate", **LOW_RANK),
        KSDTest(Gaussian(1), IMQKernel("median") + RandomFeatures(), **LOW_RANK),
        KSDTest(Gaussian(1), max_memory="1MB", **LOW_RANK),
    ],
    ids=["autograd", "minimum KSD", "aggregate", "sum", "small budget"],
)
def test_so_do_other_models_and_kernels(test):
    assert_agrees(test, normal(1500, 1))


def test_an_outlier_with_a_huge_score_does_not_swamp_the_other_pairs():
    # Its own ⟨η,η⟩ is 10²⁴ times theirs, and is no part of the U form.
    test = KSDTest(Score(lambda x: -(x**3)), GaussianKernel(1.0), **LOW_RANK)
    x = normal(600, 1)
    x[7] = 1e4
    assert_agrees(test, x)


def test_float32_data_get_the_float64_answer():
    x = normal(600, 1).float()
    test = KSDTest(Gaussian(1), **LOW_RANK)
    same_result(test(x, rng=0), test(x.double(), rng=0), 1e-6)


@pytest.mark.parametrize(
    ("kernel", "d", "has_context"),
    [
        (GaussianKernel(1.0), 1, False),
        (IMQKernel(2.0), 1, False),
        (GaussianKernel(3.0), 2, False),
        (GaussianKernel(scale=6, whiten=True), 3, False),
        (GaussianKernel(3.0), 1, True),
    ],
    ids=repr,
)
def test_every_operation_of_the_form_agrees(kernel, d, has_context):
    n = 1500
    x = normal(n, d) @ (torch.eye(d) + 0.3).double()
    x = with_outliers(x) if kernel.bandwidth else x
    context = normal(n, 1, seed=5) if has_context else None
    y = normal(3, n, d, seed=1)
    v = normal(3, n, seed=2)

    def everything(form):
        return [
            *Forms([form]).quadratic(lazy(y[:2], v[:2]), lazy(y[2:], v[2:])),
            *Forms([form]).multiplied(y[0], v),
            *form.apply(y, v),
            *form.image(*lazy(y, v))(slice(2, 700)),
            form.by_coordinate(y[0]),
            form.witness(form.locations, *lazy(y, v)),
        ]

    form = form_of(kernel, x, context, low_rank=True, max_memory="32MB")
    assert isinstance(form.terms[0], LowRankTerm)
    assert form.terms[0].loose[:2].tolist() == [0, 1] or kernel.bandwidth is None
    expected = everything(form_of(kernel, x, context, low_rank=False))
    for found, exact in zip(everything(form), expected, strict=True):
        close(found, exact, 1e-7)  # the products of every pair lose 8 digits at the far rows


@given(st.sampled_from(list(DATA)), st.floats(0.3, 5), st.integers(0, 99))
def test_each_pair_is_within_the_stated_tolerance(name, scale, seed):
    x = DATA[name](400, 1).roll(seed, 0)
    s = normal(400, 1, seed=seed)
    kernel = GaussianKernel(scale=scale)
    picks = torch.eye(400, dtype=x.dtype)[:20]
    form = form_of(kernel, x, low_rank=True)
    image = form.apply(picks[..., None] * s, picks, own=True)
    found = (image.values * s).sum(-1) + image.divergence
    # The Gaussian kernel's core, with the scores and the gaps in units of the bandwidth.
    s = s[:, 0] * x.std(correction=0) * scale
    gap = (x[:20] - x.T) / (x.std(correction=0) * scale)
    core = torch.exp(-(gap**2) / 2) * (s[:20, None] * s + (s[:20, None] - s) * gap + 1 - gap**2)
    bound = nystrom.TOLERANCE * (s[:20, None].abs() + 1) * (s.abs() + 1)
    assert ((found * scale**2 - core).abs() <= bound).all()


def test_the_diagnostics_agree():
    x = with_outliers(normal(600, 1))

    def parts():
        found = diagnose(KSDTest(Gaussian(1), GaussianKernel(1.0), **LOW_RANK), x, rng=0)
        witness = found.witness(x[2:9])
        shares = list(found.coordinate_shares.values())
        return found.row_shares, found.row_misfit, shares, witness.values, witness.upper

    for found, expected in zip(parts(), on_every_pair(parts), strict=True):
        close(found, expected, 1e-6)


@pytest.mark.parametrize(
    ("n", "d", "kernel", "chosen"),
    [
        (3000, 1, GaussianKernel(), True),
        (3000, 4, GaussianKernel(scale=8), True),
        (100, 1, GaussianKernel(), False),
        (3000, 1, MaternKernel(), False),
        (3000, 4, GaussianKernel(), False),
    ],
)
def test_low_rank_is_chosen_only_where_it_pays(n, d, kernel, chosen, monkeypatch):
    if not chosen:  # it must give up before it seeks any pivots
        monkeypatch.delattr(nystrom, "pivoted_cholesky")
    x = normal(n, d)
    assert SteinForm(kernel, x, None, Workspace(x.device), load=Load(999)).is_low_rank == chosen


def test_the_limit_on_rows_holds_wherever_every_pair_would_be_visited():
    for d, kernel in ((4, None), (20, None), (1, MaternKernel())):
        with pytest.raises(ValueError, match=r"RandomFeatures.*max_exact_rows"):
            KSDTest(Gaussian(d), kernel, **LOW_RANK)(normal(600, d))
    with pytest.raises(ValueError, match="not of low enough rank"):
        estimator = MinimumKSD(GaussianKernel())
        CompositeKSDTest(Gaussian(4), estimator, RandomFeatures(), **LOW_RANK)(normal(600, 4))
    assert KSDTest(Gaussian(1, mean=0.05), n_resamples=19)(normal(200_001), rng=0).reject


def test_low_rank_runs_in_any_of_torch_s_modes():
    test = CompositeKSDTest(Gaussian(1), **LOW_RANK)
    x = normal(600, 1) / normal(600, 1, seed=1)
    expected = test(x, rng=0)
    for mode in (torch.device("meta"), torch.inference_mode(), torch.autocast(x.device.type)):
        with mode:
            found = test(x, rng=0)
        same_result(found, expected)


def test_ksd_and_stein_matrix_never_use_low_rank(monkeypatch):
    monkeypatch.delattr(RadialTerm, "cheapest")
    monkeypatch.delattr("torchksd._ksd.terms.KernelTerm.cheapest")
    x = normal(1500, 1)
    close(ksd(Gaussian(1), x, statistic="v"), stein_matrix(Gaussian(1), x).mean())


@pytest.mark.parametrize("max_memory", ["17KB", "512MiB"])
def test_kernels_that_share_their_work_equal_a_double_loop(max_memory):
    x = normal(11, 2)
    y = normal(2, 11, 2, seed=1)
    v = normal(2, 11, seed=2)
    pairs = [
        (GaussianKernel(0.4), oracle.gaussian(0.4), "u"),
        (IMQKernel(0.8), oracle.imq(0.8), "u"),
        (GaussianKernel(5.0), oracle.gaussian(5.0), "v"),
        (GaussianKernel(1.1), oracle.gaussian(1.1), "u"),
    ]
    workspace = Workspace(x.device, max_memory)
    forms = Forms(SteinForm(k, x, None, workspace, unbiased=kind == "u") for k, _, kind in pairs)
    # One buffer serves the Gaussians.
    assert forms.bytes_per_field() == Forms(forms[:2]).bytes_per_field()
    fields = forms.quadratic(lazy(y, v)).values
    signed = forms.multiplied(y[0], v).values
    for index, (_, plain, kind) in enumerate(pairs):
        loops = oracle.Loops(plain, x)
        close(fields[index, 1], loops.q(y[1], v[1], kind))
        close(signed[index, 1], loops.q(v[1, :, None] * y[0], v[1], kind))


@pytest.mark.slow
@given(st.integers(5, 300), st.integers(1, 3), st.booleans(), st.sampled_from(["60KB", "1GB"]))
def test_kernels_together_equal_each_alone(n, d, has_context, max_memory):
    x = normal(n, d) * torch.arange(1, d + 1)
    context = normal(n, 1, seed=3) if has_context else None
    scores = x.sin() - x
    signs = normal(3, n, seed=1)
    kernels = [GaussianKernel(scale=c, whiten=w) for c in (0.2, 4, 1) for w in (False, True)]
    kernels.append(GaussianKernel(1.0) + GaussianKernel(scale=2))
    workspace = Workspace(x.device, max_memory)
    forms = Forms(SteinForm(kernel, x, context, workspace, unbiased=False) for kernel in kernels)
    fields = forms.quadratic(lazy(signs[..., None] * scores, signs)).values
    signed = forms.multiplied(scores, signs).values
    for index, kernel in enumerate(kernels):
        core = SteinForm(kernel, x, context, Workspace(x.device)).matrix(scores)
        expected = (signs @ core * signs).sum(1) / n
        close(fields[index], expected)
        close(signed[index], expected)


@pytest.mark.parametrize("kernel", [GaussianKernel(), IMQKernel()], ids=repr)
def test_strips_of_several_steps_equal_the_whole_matrix(kernel):
    n = 1501
    x = normal(n, 3)
    signs = normal(2, n, seed=1)
    form = SteinForm(kernel, x, None, Workspace(x.device))
    assert form.terms[0].strips.height > form.terms[0].strips.step
    by_row = signs @ form.matrix(-x).fill_diagonal_(0) * signs
    y = signs[..., None] * -x
    close(pair_with(y, signs, form.apply(y, signs)), by_row)
    close(Forms([form]).quadratic(lazy(y, signs)).values[0], by_row.sum(1) / (n - 1))
    close(Forms([form]).multiplied(-x, signs).values[0], by_row.sum(1) / (n - 1))


@pytest.mark.parametrize("fixed", [{}, {"mean": 1e6}, {"covariance": 2.0}], ids=repr)
@pytest.mark.parametrize("kernel", [GaussianKernel(whiten=True), RandomFeatures()], ids=repr)
def test_the_gaussian_s_factored_field_equals_its_scores(kernel, fixed):
    class Plain(Gaussian):
        def score(self, x, context=None):  # an override turns the closed forms off
            return super().score(x)

    def moments(model, x):
        with torch.no_grad():
            if model.mean.requires_grad:
                model.mean.copy_(x.mean(0))
            if model.covariance.requires_grad:
                model.covariance.copy_((x - model.mean).T @ (x - model.mean) / len(x))

    x = 1e6 + normal(60, 3) @ normal(3, 3, seed=1)
    options = {"bootstrap": "recentered", "n_resamples": 9}
    found = CompositeKSDTest(Gaussian(3, **fixed), None, kernel, **options)(x, rng=0)
    expected = CompositeKSDTest(Plain(3, **fixed), moments, kernel, **options)(x, rng=0)
    same_result(found, expected, 1e-7)


def test_fields_in_several_batches_equal_one_batch():
    x = normal(150, 30)
    found, expected = (
        CompositeKSDTest(Gaussian(30), n_resamples=199, max_memory=memory)(x, rng=0)
        for memory in ("24MB", "1GB")
    )
    same_result(found, expected)


@pytest.mark.parametrize("kernel", [None, "aggregate"])
def test_float32_tiles_keep_the_resamples_that_omit_a_far_outlier(kernel):
    """Their refits have huge scores at that row, which must not enter any sum and then cancel."""
    x = normal(300, 3).float()
    x[0] *= 1e6
    test = CompositeKSDTest(Gaussian(3), kernel=kernel, n_resamples=99)
    found, expected = test(x, rng=0), test(x.double(), rng=0)
    gap = (found.null_distribution - expected.null_distribution).abs().max()
    assert gap < 1e-4 * expected.null_distribution.std()
