"""The same awkward data through every kind of model, in `criticize` and in `compare`."""

import copy
import warnings
from dataclasses import replace

import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from kinds import KINDS, LEVELS, Claim, N
from scipy import stats
from support import normal
from torch import nn

from torchksd import ReliabilityWarning, compare, criticize
from torchksd._predictors import PREDICTORS
from torchksd.families import (
    Ensemble,
    Generated,
    Quantiles,
    Sampler,
)

ALPHA = 0.01  # so that among some 100 true models, hardly one is rejected by chance


every_kind = pytest.mark.parametrize("kind", KINDS)


def run(kind, x, claim=None, **options):
    model = KINDS[kind](replace(claim or Claim(), n=len(x)))
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        return criticize(model, x, **{"rng": 0, "n_resamples": 399, "alpha": ALPHA} | options)


def test_every_kind_is_listed():
    assert {type(make(Claim())) for make in KINDS.values()} >= set(PREDICTORS)


@every_kind
def test_plain_rows_pass_in_silence_and_the_report_can_be_copied(kind):
    report = run(kind, normal(N, 2))
    assert not report.reject and not report.warnings
    assert str(copy.deepcopy(report)) == str(report)


@every_kind
@pytest.mark.parametrize("how", ["three times", "resampled"])
def test_repeated_rows_are_named(kind, how):
    rows = torch.randperm(N) // 3 if how == "three times" else torch.randint(N, (N,))
    report = run(kind, normal(N, 2)[rows], n_resamples=19, alpha=0.5)
    assert "repeated rows" in report._advised and "grid" not in report._advised


@every_kind
@pytest.mark.parametrize("step", [0.1, 1.0])
def test_a_grid_that_was_not_declared_is_harmless_or_named(kind, step):
    report = run(kind, (normal(3 * N, 2) / step).round() * step)
    assert "repeated rows" not in report._advised
    # A denoiser's data are its to learn, so there the grid is the finding.
    is_named = "grid" in report._advised or any(
        "1 apart" in f.text.replace(".00", "") for f in report.faults
    )
    assert not report.reject or (step == 1 and is_named)


@every_kind
def test_a_large_offset_neither_makes_a_fault_nor_hides_one(kind):
    x = 1.7e9 + normal(N, 2)
    assert not run(kind, x, Claim(1.7e9)).reject
    assert run(kind, x, Claim(1.7e9, 0.6)).reject


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_narrow_dtype_is_no_fault(kind, dtype):
    report = run(kind, (20 + normal(N, 2)).to(dtype), Claim(20.0))
    assert not report.reject and not report.warnings


@every_kind
def test_cells_under_a_mask_do_not_count_or_the_mask_is_refused(kind):
    x, mask = normal(N, 2), torch.stack([torch.ones(N), torch.arange(N) % 3], 1) > 0
    try:
        report = run(kind, x.where(mask, 255.0), mask=mask)
    except ValueError as error:
        assert "mask=" in str(error) and kind in ("denoiser", "energy")
    else:
        assert not report.reject
        assert run(kind, x.where(mask, torch.nan), mask=mask).pvalues == report.pvalues


@every_kind
def test_missing_cells_are_refused_or_left_out_and_counted(kind):
    x = normal(N, 2)
    x[::10] = torch.nan
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        run(kind, x)
    report = run(kind, x, nan_policy="omit")
    assert not report.reject and report.n_omitted / report.n_samples == pytest.approx(1 / 9)


@every_kind
def test_a_context_in_another_order_is_refused(kind):
    x = pd.DataFrame(normal(N, 2).cpu().numpy())
    with pytest.raises(ValueError, match=r"sort_index|take no context"):
        run(kind, x, context=pd.Series(range(N)).sample(frac=1, random_state=0))


RETYPINGS = {
    "array": lambda x: x.cpu().numpy(),
    "columns first in memory": lambda x: x.T.contiguous().T,
    "with a graph": lambda x: x.clone().requires_grad_(),
    "float32": lambda x: x.float(),
    "big-endian": lambda x: x.cpu().numpy().astype(">f8"),
}


@settings(max_examples=10, phases=[Phase.generate])
@given(st.sampled_from(list(KINDS)), st.sampled_from(list(RETYPINGS)), st.integers(0, 2**20))
def test_a_harmless_retyping_gives_the_same_report(kind, retyping, seed):
    x = normal(60, 2, seed=seed).float().double()
    expected, found = (run(kind, rows, n_resamples=99) for rows in (x, RETYPINGS[retyping](x)))
    # In float32, the Stein check may rank a near tie the other way.
    assert found.pvalues == pytest.approx(expected.pvalues, abs=0.05 * (retyping == "float32"))
    assert (found.warnings, found.notes) == (expected.warnings, expected.notes)


COUNTERS = {
    "law": lambda rates, retype: torch.distributions.Poisson(rates),
    "ensemble": lambda rates, retype: Ensemble(retype(torch.poisson(rates.expand(12, -1)))),
    "generated": lambda rates, retype: Generated(retype(torch.poisson(rates.repeat(8)))),
    "sampler": lambda rates, retype: Sampler(lambda n: retype(torch.poisson(rates[:1].repeat(n)))),
    "quantiles": lambda rates, retype: Quantiles(
        retype(torch.tensor(stats.poisson.ppf(LEVELS, rates[:, None].cpu()))), LEVELS
    ),
}
RECOUNTINGS = {
    "int32": lambda k: k.int(),
    "float16": lambda k: k.half(),
    "shares": lambda k: k.double() / 49 * 49,
    "scaler": lambda k: (k.float() - 3.1) / 1.7 * 1.7 + 3.1,
}


@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.sampled_from(list(COUNTERS)),
    st.sampled_from(list(RECOUNTINGS)),
    st.booleans(),
    st.integers(0, 2**20),
)
def test_counts_give_the_same_report_through_rounding_error(kind, retyping, of_data, seed):
    def pvalues(retype):
        torch.manual_seed(seed)
        rates = torch.full((80,), 3.0, dtype=torch.float64)
        x = torch.poisson(rates)
        model = COUNTERS[kind](rates, torch.clone if of_data else retype)
        return criticize(model, retype(x) if of_data else x, rng=0, n_resamples=99).pvalues

    assert pvalues(RECOUNTINGS[retyping]) == pvalues(torch.clone)


class Encoder(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout())


@every_kind
def test_a_bound_method_as_a_feature_is_left_as_it_was_and_so_are_the_data(kind):
    encoder, x = Encoder(), normal(60, 2)
    before, given_x = copy.deepcopy(encoder.state_dict()), x.clone()
    try:
        run(kind, x, features={"e": encoder.forward}, n_resamples=19)
    except ValueError as error:
        assert "features=" in str(error) and kind in ("quantiles", "denoiser", "sequences")
    torch.testing.assert_close(encoder.state_dict(), before, rtol=0, atol=0)
    assert encoder.training and torch.equal(x, given_x)


def compared(kind, x, centre=0.0, **options):
    """A right model and a shifted one."""
    claims = {"right": Claim(centre, n=len(x)), "shifted": Claim(centre + 0.7, n=len(x), seed=98)}
    models = {name: KINDS[kind](claim) for name, claim in claims.items()}
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        return compare(models, x, rng=0, **options)


@every_kind
@pytest.mark.parametrize("centre", [0.0, 1e4])
def test_compare_picks_the_right_model_in_silence(kind, centre):
    x = centre + normal(N, 2)
    given_x, state = x.clone(), torch.get_rng_state()
    result = compared(kind, x, centre)
    assert result.tied == ("right",) and not result.warnings
    assert torch.equal(x, given_x) and torch.equal(state, torch.get_rng_state())


@every_kind
def test_compare_names_repeated_rows_as_criticize_does(kind):
    rows = torch.randperm(N) // 4
    assert "repeated rows" in compared(kind, normal(N, 2)[rows])._advised
    assert not compared(kind, normal(N, 2)[rows], groups=rows).warnings


@every_kind
def test_compare_refuses_missing_cells_or_leaves_them_out(kind):
    x = normal(N, 2)
    x[::10] = torch.nan
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        compared(kind, x)
    assert compared(kind, x, nan_policy="omit").tied == ("right",)


@every_kind
def test_compare_gives_the_same_scores_after_a_harmless_retyping(kind):
    x = normal(60, 2)
    expected = compared(kind, x).scores
    for name in ("array", "columns first in memory", "with a graph"):
        assert compared(kind, RETYPINGS[name](x)).scores == expected
