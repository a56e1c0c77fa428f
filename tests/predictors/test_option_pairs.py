"""True models of every kind, under every pair of options, in both calls."""

import itertools
import zlib
from dataclasses import replace

import pytest
import torch
from kinds import KINDS, Claim
from scipy import stats
from support import normal
from torch.distributions import Normal

from torchksd import compare, criticize
from torchksd.families import DistributionFamily, LogDensity

pytestmark = pytest.mark.simulation

N = 400
SHIFT = 1.0
OPTIONS = ("weights", "groups", "censored", "resolution", "mask", "nan_policy", "context")
PAIRS = list(itertools.combinations(OPTIONS, 2))


def fitted(claim):
    """Only the scale is fitted, so a wrong centre stays wrong."""
    loc = torch.full((claim.d,), claim.centre)
    return DistributionFamily(Normal, loc=loc, scale=torch.ones(claim.d), fixed=["loc"])


MODELS = KINDS | {
    "fitted": fitted,
    "scipy": lambda claim: stats.norm([claim.centre] * claim.d),
    "conditional": lambda claim: LogDensity(
        lambda c: Normal(0 * c.view(-1, 1) + claim.law().loc, 1.0)
    ),
}
# What each call refuses: an option, or a pair of them. All else must work.
USUALLY_REFUSED = ["censored"]
CENSORED_CELLS = ("censored", "mask")  # a mask needs a second column
REFUSED_BY_CRITICIZE = {
    **{kind: [CENSORED_CELLS] for kind in ("law", "sampler", "ensemble", "scipy", "conditional")},
    "law for each row": [],
    "energy": ["censored", "mask"],
    "generated": ["censored", "context"],
    "denoiser": ["weights", "censored", "resolution", "mask"],
    "sequences": ["weights", "groups", "censored"],
    "fitted": ["mask"],
}
REFUSED_BY_COMPARE = {
    **{kind: [CENSORED_CELLS] for kind in ("law", "law for each row", "scipy", "conditional")},
    "energy": ["censored", "resolution", "mask"],
    "denoiser": ["censored", "mask"],
    "fitted": ["mask"],
}


def recorded(kind, pair, seed):
    """Standard normal cells, sampled and written down as the options say."""
    d = 2 if "mask" in pair or kind == "sequences" else 1
    real, options = normal(N, d, seed=seed), {}
    noise = normal(4, N, d, seed=seed + 1)
    if "groups" in pair:
        options["groups"] = torch.arange(N) // 2
        real = (real + noise[0, options["groups"]]) / 2**0.5
    if "weights" in pair:
        real = real + 0.25
        options["weights"] = (-0.25 * real.sum(1)).exp()
    x = real
    if "censored" in pair:
        x, options["censored"] = real.clamp_max(1), real > 1
    if "resolution" in pair:
        is_unbiased = kind == "denoiser"  # its score takes rounded values as they were recorded
        x = (2 * x).round() / 2 if is_unbiased else (2 * x).ceil() / 2
        options |= {"resolution": 0.5, "rounding": "nearest" if is_unbiased else "up"}
    if "mask" in pair:
        options["mask"] = noise[1] < 0.8
        x = x.where(options["mask"], 77.7)
    if "nan_policy" in pair:
        x, options["nan_policy"] = x.where(noise[2] < 1.5, torch.nan), "omit"
    if "context" in pair or kind == "conditional":
        options["context"] = noise[3, :, 0]
    claim = Claim(n=N, d=d, members=60, seed=seed + 2)
    wrong = replace(claim, centre=SHIFT, seed=seed + 3)
    return MODELS[kind](claim), MODELS[kind](wrong), x, options


def cases(kind, call, refused):
    """Each pair of options that the call takes, with its two models, its data and its arguments."""
    for pair in PAIRS:
        case = recorded(kind, pair, zlib.crc32(repr((kind, pair)).encode()))
        if {pair, *pair} & {*refused.get(kind, USUALLY_REFUSED)}:
            right, _, x, options = case
            with pytest.raises(ValueError, match=r"=|No score suits"):
                call(right, x, **options)
        else:
            yield pair, *case


@pytest.mark.parametrize("kind", MODELS)
def test_criticize_passes_a_true_model_and_rejects_a_shifted_one(kind):
    def run(model, x, **options):
        return criticize(model, x, rng=0, n_resamples=999, alpha=0.01, **options)

    pvalues = {}
    for pair, right, wrong, x, options in cases(kind, run, REFUSED_BY_CRITICIZE):
        pvalues[pair] = run(right, x, **options).pvalue
        assert criticize(wrong, x, rng=0, n_resamples=199, **options).reject, pair
    assert sum(p <= 0.05 for p in pvalues.values()) <= stats.binom.ppf(0.999, len(pvalues), 0.05)
    # Among so many, one may be rejected by chance. A broken pair is rejected on new data too.
    for pair in [pair for pair, pvalue in pvalues.items() if pvalue <= 0.01]:
        right, _, x, options = recorded(kind, pair, seed=0)
        assert not run(right, x, **options).reject, pair


@pytest.mark.parametrize("kind", MODELS)
def test_compare_picks_a_true_model_over_a_shifted_one(kind):
    def alone(model, x, **options):
        return compare({"it": model}, x, **options)

    for pair, right, wrong, x, options in cases(kind, alone, REFUSED_BY_COMPARE):
        result = compare({"shifted": wrong, "right": right}, x, rng=0, **options)
        assert result.tied == ("right",), pair
