"""The `direction` check finds one wrong axis among many, and names it."""

import math

import pytest
import torch
from rotated import MODELS, case, laplace, two_bumps
from scipy import stats
from support import Synchronisations, assert_level, normal

from torchksd import criticize
from torchksd._criticism.checks.direction import SHAPES, fit_witness, pursue
from torchksd.families import Gaussian, Generated, Sampler

DEVICE = "cpu"


def alone(model, x, **options):
    return criticize(model, x, checks=["direction"], **{"n_resamples": 199, "rng": 0, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "axis", "d"),
    [(model, "two bumps", 12) for model in MODELS] + [("fixed normal", "exponential", 50)],
)
def test_it_finds_a_rotated_axis(model, axis, d):
    torch.manual_seed(0)
    family, x, context = case(model, axis, d, DEVICE)
    report = alone(family, x, context=context)
    (finding,) = report.findings
    assert report.pvalue <= 0.01 and 2 <= len(finding.columns) <= 5
    assert finding.kind in ("direction", "dependence")


@pytest.mark.simulation
def test_what_it_learns_from_sorted_rows_does_not_reject_a_true_model():
    def pvalue(seed):
        torch.manual_seed(seed)
        family, x, _ = case("fitted Gaussian", "none", 4, DEVICE, n=150)
        return alone(family, x[x[:, 0].argsort()], n_resamples=39, rng=seed).pvalue

    assert_level([pvalue(seed) for seed in range(150)])


def test_the_finding_names_the_columns_of_a_short_direction_and_its_figures_are_true():
    torch.manual_seed(0)
    x, bumps, other = normal(1000, 12), two_bumps(1000, DEVICE), normal(1000, seed=1)
    x[:, 3], x[:, 7] = (bumps + other) / math.sqrt(2), (bumps - other) / math.sqrt(2)
    report = alone(Gaussian(12, 0.0, 1.0), x)
    finding, view = report.faults[0], report._views[0]
    assert report.misfit.low > 0
    assert sorted(finding.columns) == ["x3", "x7"]
    values = torch.tensor(view.data[0])
    assert finding.kind == "direction"
    assert finding.observed == pytest.approx(stats.kurtosis(values.cpu(), fisher=False), 1e-4)
    assert finding.observed == pytest.approx(stats.kurtosis(bumps.cpu(), fisher=False), abs=0.25)


def test_the_search_follows_the_gap_and_not_the_models_own_shape():
    """All the model's axes are far from normal. The data differ from it on one."""
    torch.manual_seed(0)
    rows, draws = (two_bumps(6 * n, DEVICE, apart=6.0).view(n, 6).float() for n in (1000, 4000))
    rows[:, 2] = laplace(1000, DEVICE)
    starts = torch.randn(6, len(SHAPES), 10)
    with Synchronisations() as mode:
        found = pursue(rows, draws, starts[..., :6], starts[..., 6:])
        features = fit_witness(torch.stack([rows, draws[:1000]], 1), found)
    assert (found[2].abs() / found.norm(dim=0)).max() > 0.98 and mode.count == 0
    assert (features(rows).mean(0) > features(draws).mean(0)).any()


def test_copies_of_a_row_are_not_split_between_learning_and_testing():
    """With groups=, the directions that 200 rows overfit would show again in their copies."""
    x, groups = normal(200, 30).repeat(5, 1), torch.arange(200).repeat(5)
    model = Sampler(lambda n: torch.randn(n, 30, dtype=torch.float64))
    assert alone(model, x, groups=groups).pvalue > 0.05


@pytest.mark.parametrize(("n", "d"), [(500, 2), (100, 5)])
def test_it_says_why_it_is_skipped(n, d):
    report = criticize(Gaussian(d, 0.0, 1.0), normal(n, d), checks=["column", "direction"], rng=0)
    assert "direction" in report.skipped and "direction" not in report.pvalues


def test_wide_rows_are_searched_along_their_leading_axes():
    torch.manual_seed(0)
    loadings = normal(4, 144)

    def rows(factors):
        return (factors @ loadings + 0.3 * torch.randn(len(factors), 144)).view(-1, 12, 12)

    factors = normal(1000, 4, seed=1)
    factors[:, 0] = two_bumps(1000, DEVICE)
    assert alone(Generated(rows(normal(4000, 4, seed=2))), rows(factors)).pvalue <= 0.01


@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
def test_constant_copied_and_missing_columns_do_no_harm():
    def table(n, seed):
        x = normal(n, 6, seed=seed)
        x[:, 0], x[:, 1], x[:, 2] = 1.0, x[:, 3], x[:, 2].sign()
        x[:, 4][x[:, 5] > 1] = math.nan
        return x

    torch.manual_seed(0)
    x, model = table(600, 0), Generated(table(3000, 1))
    assert alone(model, x, nan_policy="keep").pvalue > 0.05
    x[:, 3] = x[:, 1] = two_bumps(600, DEVICE)
    assert alone(model, x, nan_policy="keep").pvalue <= 0.01


def test_no_tensor_is_made_on_the_default_device():
    torch.manual_seed(0)
    family, x, _ = case("fixed normal", "two bumps", 10, DEVICE)
    expected = alone(family, x)
    with torch.device("meta"):
        assert alone(family, x).findings == expected.findings
