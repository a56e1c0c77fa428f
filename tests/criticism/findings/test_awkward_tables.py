"""Writing and plotting a finding never loses the verdict, whatever the columns hold.

TORCHKSD_EXAMPLES raises the number of examples.
"""

import math
import os
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tiny

from torchksd import criticize
from torchksd.families import Ensemble, Generated

pytestmark = tiny
EXAMPLES = int(os.environ.get("TORCHKSD_EXAMPLES", 30))

NUMBERS = {
    "real": lambda z: z,
    "huge": lambda z: 1e12 + 1e9 * z,
    "tiny": lambda z: 1e-12 * z,
    "long-tailed": lambda z: np.exp(4 * z),
    "count": lambda z: np.floor(np.exp(z)),
    "bit": lambda z: (z > 0.5) * 1.0,
    "rare bit": lambda z: (z > 2.3) * 1.0,
    "constant": lambda z: 0 * z + 3,
    "zeros": lambda z: np.maximum(z, 0),
    "holes": lambda z: np.where(z > 0.5, np.nan, z),
    "mostly holes": lambda z: np.where(z > -1.8, np.nan, z),
    "empty": lambda z: z * np.nan,
}
OTHERS = {
    "label": lambda z: np.array(["a", "b", "C", "c "])[np.digitize(z, [-0.5, 0.5, 2])],
    "label with holes": lambda z: np.where(z > 1, None, np.where(z > 0, "yes", "no")),
    "identifier": lambda z: np.char.mod("%.3f_", z),
    "boolean": lambda z: z > 0,
    "date": lambda z: np.datetime64("2020-01-01") + (40 * z).astype("m8[D]"),
}
CHANGES = {
    "none": lambda z, shared: z,
    "shift": lambda z, shared: z + 1.5,
    "far": lambda z, shared: z + 20,
    "narrow": lambda z, shared: 0 * z,
    "wide": lambda z, shared: 3 * z,
    "tied": lambda z, shared: shared,
    "opposed": lambda z, shared: -shared,
}


def columns(kinds):
    return st.lists(
        st.tuples(*map(st.sampled_from, (list(kinds), list(CHANGES)))), min_size=1, max_size=4
    )


def table(spec, source, n, shared=None):
    """With `shared`, the columns get their changes."""
    made = {}
    for index, (kind, change) in enumerate(spec):
        z = source.standard_normal(n)
        made[f"c{index}"] = (NUMBERS | OTHERS)[kind](
            z if shared is None else CHANGES[change](z, shared)
        )
    return pd.DataFrame(made)


def assert_whole(report, plot):
    assert 0 < report.pvalue <= 1 and bool(report.findings) == report.reject
    for finding in report.findings:
        assert math.isfinite(finding.observed) and math.isfinite(finding.expected), finding
        assert not {"nan", "nan%", "inf", "-inf"} & set(
            finding.text.replace(",", " ").replace(".", " ").split()
        ), finding
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    if plot:
        assert report.plot().axes
        plt.close("all")


@pytest.mark.slow
@settings(max_examples=EXAMPLES)
@given(
    columns(NUMBERS | OTHERS),
    st.sampled_from([8, 60, 200]),
    st.sampled_from([1, 8]),
    st.integers(0, 999),
)
def test_any_generated_table_gets_a_whole_report(spec, n, times, seed):
    source = np.random.default_rng(seed)
    real = table(spec, source, n, source.standard_normal(n))
    generated = Generated(table(spec, source, times * n))
    assert_whole(
        criticize(generated, real, nan_policy="keep", n_resamples=39, rng=0), seed % 3 == 0
    )


@pytest.mark.slow
@settings(max_examples=EXAMPLES)
@given(
    columns(NUMBERS),
    st.none() | columns(NUMBERS | OTHERS),
    st.sampled_from([8, 120]),
    st.sampled_from([1, 2, 10]),
    st.booleans(),
    st.integers(0, 999),
)
def test_any_stored_draws_get_a_whole_report(spec, context, n, count, masked, seed):
    source = np.random.default_rng(seed)
    shared = source.standard_normal(n)
    y = table(spec, source, n, shared)
    draws = torch.tensor(table(spec, source, count * n).to_numpy()).view(count, n, -1)
    report = criticize(
        Ensemble(draws),
        y,
        context=context and table(context, source, n, shared),
        mask=(source.random(y.shape) < 0.7) | (np.arange(n) < 6)[:, None] if masked else None,
        nan_policy="keep",
        n_resamples=39,
        rng=0,
    )
    assert_whole(report, seed % 3 == 0)
