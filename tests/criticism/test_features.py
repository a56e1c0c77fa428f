"""`features=` and `checks=`: the user's own summaries, and a choice of checks."""

import numpy as np
import pytest
import torch
import torch.distributions as D
from quick_reports import monitor
from scipy import stats
from support import assert_level, keeps_level
from torch import nn

from torchksd import criticize
from torchksd.families import Gaussian, Sampler, Score
from torchksd.testing import assert_fits

PARITY = {"parity": lambda x: x.sign().prod(1)}


def run(model, x, **options):
    return criticize(model, x, **{"rng": 0, "n_resamples": 199} | options)


def standard(d):
    return D.Independent(D.Normal(torch.zeros(d), 1.0), 1)


def even_rows(n):
    """Any 19 of the 20 columns are independent normals."""
    x = torch.randn(n, 20)
    x[:, 0] *= x.sign().prod(1)
    return x


@pytest.mark.simulation
def test_a_feature_finds_what_only_the_product_of_all_signs_shows():
    samples = [even_rows(200) for _ in range(3)]
    assert keeps_level(lambda seed: monitor(standard(20), even_rows(60), rng=seed).reject)
    for x in samples:
        first = run(standard(20), x, features=PARITY).findings[0]
        assert first.columns == ("parity",)
        assert (first.observed, first.expected) == pytest.approx((1, 0.5), abs=0.03)


@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
@pytest.mark.simulation
def test_an_embedding_of_64_numbers_keeps_the_level_and_is_named():
    network = nn.Sequential(nn.Linear(3, 64), nn.Tanh())
    options = {"features": {"embedding": network}, "n_resamples": 99, "rng": None}
    model = Sampler(lambda n: torch.randn(n, 3))
    pvalues = np.array([monitor(model, torch.randn(40, 3), **options).pvalue for _ in range(150)])
    for alpha in (0.05, 0.5):
        low, high = stats.binom.interval(0.999, 150, alpha)
        assert low <= (pvalues <= alpha).sum() <= high
    summed = nn.Sequential(nn.Linear(200, 64, bias=False))
    nn.init.constant_(summed[0].weight[5], 1.0)
    x = torch.randn(100, 200) + 0.1 * torch.randn(100, 1)
    report = run(Sampler(lambda n: torch.randn(n, 200)), x, features={"embedding": summed})
    assert ("embedding[5]",) in [fault.columns for fault in report.faults]


def test_a_feature_gets_rows_as_they_were_given_and_is_left_as_it_was():
    seen = set()

    def brightness(x):
        seen.add((x.shape[1:], x.dtype))
        return x.mul_(2).mean((1, 2, 3)) + 0.01 * torch.randn(len(x))

    network = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(18), nn.Dropout()).train()
    x = torch.randn(50, 2, 3, 3)
    before = x.clone(), torch.get_rng_state()
    model = Sampler(lambda n: torch.randn(n, 2, 3, 3))
    run(model, x, features={"brightness": brightness, "net": network})
    assert seen == {((2, 3, 3), torch.float32)}
    assert network.training and network[1].num_batches_tracked == 0
    torch.testing.assert_close((x, torch.get_rng_state()), before)


@pytest.mark.simulation
def test_a_fit_is_allowed_for_in_a_feature():
    features = {"sum": lambda x: x.sum(1)}
    options = {
        "features": features,
        "checks": ["column", "ripples"],
        "n_resamples": 39,
        "rng": None,
    }
    reports = [run(Gaussian(3), 5 + torch.randn(100, 3), **options) for _ in range(150)]
    assert_level([report.pvalue for report in reports])
    assert run(Gaussian(3), 5 + torch.randn(100, 3), fit=False, **options).reject
    assert run(Gaussian(3), torch.randn(100, 3).exp(), features=features).reject


def test_only_the_chosen_checks_run():
    x = torch.randn(200, 2) + 0.5
    report = run(standard(2), x, checks=["outliers", "context", "values"])
    assert (list(report.pvalues), sorted(report.skipped)) == (["outliers"], ["context", "values"])
    assert not report.reject
    alone = run(standard(2), x, checks="column")
    assert alone.pvalues == {"column": 1 / 200}


def test_assert_fits_takes_features_and_checks():
    x = even_rows(200)
    with pytest.raises(AssertionError, match="parity"):
        assert_fits(standard(20), x, criticize=True, features=PARITY)
    assert list(assert_fits(standard(20), x, checks=["outliers"]).pvalues) == ["outliers"]


@pytest.mark.parametrize(
    "model, options, message",
    [
        (standard(2), {"features": lambda x: x}, "dict"),
        (standard(2), {"features": {"total": lambda x: x.sum()}}, r"'total'.*\(k,\)"),
        (standard(2), {"features": {"bad": lambda x: x * torch.nan}}, "'bad' is NaN"),
        (Score(torch.neg), {"features": PARITY}, "sample="),
        (standard(2), {"checks": ["colum"]}, "Did you mean 'column'"),
        (standard(2), {"checks": []}, "empty"),
        (standard(2), {"checks": ["context"]}, "no context"),
    ],
)
def test_bad_features_and_checks_are_refused_with_their_cause(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(model, torch.randn(30, 2), **options)


def test_a_feature_that_needs_two_arguments_gets_the_context_of_its_rows():
    c = torch.randn(300, 6)
    features = {"agrees": lambda y, c: (y * c.prod(1)).sign(), "size": lambda y, power=2: y**power}
    law = torch.distributions.Normal(torch.zeros(300), 1.0)
    y = torch.randn(300).abs() * c.prod(1).sign()
    y[5] = torch.nan
    options = {"context": c, "features": features, "nan_policy": "omit", "alpha": 0.01}
    first = run(law, y, **options | {"n_resamples": 499}).faults[0]
    assert (first.columns, first.observed) == (("agrees",), 1.0)
    assert not run(law, torch.randn(300), **options | {"n_resamples": 499}).reject
    with pytest.raises(ValueError, match="context="):
        run(law, y.nan_to_num(), features=features)
