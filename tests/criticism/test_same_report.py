"""A report depends on the rows, and not on what holds them or on which row comes first."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import keeps_level
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

from torchksd import ReliabilityWarning, criticize
from torchksd._data.recording import stated_grid
from torchksd.families import LogDensity, Sampler

NAMES = ["x0", "x1", "x2"]  # those that a tensor's columns get, so that the texts agree too


def frame(x):
    return pd.DataFrame(x, columns=NAMES)


def records(x):
    return frame(x).to_dict("records")


CONTAINERS = {
    "array": lambda x, size: x,
    "lists": lambda x, size: x.tolist(),
    "list of tensors": lambda x, size: list(torch.from_numpy(x)),
    "structured array": lambda x, size: frame(x).to_records(index=False),
    "pandas": lambda x, size: frame(x).set_axis(np.arange(len(x))[::-1]),
    "nullable pandas": lambda x, size: frame(x).astype("Float64"),
    "sparse pandas": lambda x, size: frame(x).astype("Sparse[float]"),
    "polars": lambda x, size: pl.from_pandas(frame(x)),
    "arrow": lambda x, size: pa.table(frame(x).set_axis(np.arange(len(x)) ** 2)),
    "dict": lambda x, size: dict(zip(NAMES, x.T, strict=True)),
    "records": lambda x, size: records(x),
    "data set": lambda x, size: TensorDataset(torch.from_numpy(x)),
    "loader": lambda x, size: DataLoader(x, size),
    "shuffled loader": lambda x, size: DataLoader(torch.from_numpy(x), size, shuffle=True),
    "loader of lists": lambda x, size: DataLoader(x.tolist(), size, shuffle=True),
    "loader of records": lambda x, size: DataLoader(records(x), size, shuffle=True),
    "loader of pairs": lambda x, size: DataLoader([(row, "label") for row in x], size),
    "loader of batches": lambda x, size: DataLoader(torch.from_numpy(x).split(size or 9), None),
}


def facts(report):
    """The text is left out, since it names rows by their index labels."""
    findings = [(f.check, f.kind, f.columns, f.rows, f.observed) for f in report.findings]
    return report.pvalues, findings, report.warnings, report.notes


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 2**20), st.integers(40, 70), st.sampled_from([None, 1, 3, 32]))
def test_every_container_gives_the_same_report(seed, n, batch_size):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 3))
    hole, outlier = sorted(rng.choice(n, 2, replace=False))
    x[hole, 0], x[outlier, 1] = np.nan, 12

    def run(data):
        model = Normal(torch.zeros(3, dtype=torch.float64), 1.0)
        return criticize(model, data, nan_policy="omit", n_resamples=199, rng=0)

    expected = run(torch.from_numpy(x))
    assert any(outlier in finding.rows for finding in expected.findings)
    for name, container in CONTAINERS.items():
        assert facts(run(container(x, batch_size))) == facts(expected), name


def test_every_table_with_labels_dates_and_holes_gives_the_same_report():
    def table(n, shares, rng):
        return pd.DataFrame(
            {
                "city": rng.choice(np.array(["Bern", "Oslo", None]), n, p=shares),
                "paid": rng.random(n) < 0.4,
                "day": np.datetime64("2024-01-01") + rng.choice(300, n),
                "price": np.where(rng.random(n) < 0.1, np.nan, rng.standard_normal(n)),
            }
        )

    def run(data):
        model = Sampler(lambda n: table(n, [0.45, 0.45, 0.1], np.random).iloc[:, ::-1])
        return criticize(model, data, nan_policy="keep", n_resamples=199, rng=0)

    data = table(150, [0.8, 0.1, 0.1], np.random.default_rng(0))
    expected, rows = run(data), data.to_dict("records")
    assert "city" in expected.findings[0].columns
    loader = DataLoader(rows, 32, shuffle=True)
    for form in (pl.from_pandas(data), pa.table(data), data.to_dict("list"), rows, loader):
        assert facts(run(form)) == facts(expected), type(form)


@pytest.mark.parametrize("dtype", ["int64", "int16", "uint8", "Int32", "Sparse[int]"])
def test_an_integer_series_is_the_context_of_an_embedding(dtype):
    means = nn.Embedding(5, 1)
    codes = torch.randint(5, (80,))
    y = means(codes).detach()[:, 0] + torch.randn(80)
    model = LogDensity(means, fn=lambda net, x, c: Normal(net(c), 1.0).log_prob(x).sum(-1))
    codes = codes.cpu().numpy()
    series, array = (
        criticize(model, y, context=c, n_resamples=99, rng=0)
        for c in (pd.Series(codes).astype(dtype), codes)
    )
    assert facts(series) == facts(array)


@given(
    st.sampled_from([0.1, 1.0, 5.0]),
    st.floats(0, 1),
    st.floats(0.2, 0.8),
    st.integers(0, 99),
    st.integers(2, 30),
)
def test_the_grid_is_that_of_most_rows_and_a_stray_row_is_named(step, phase, offset, row, values):
    x = step * (torch.arange(100, dtype=torch.float64)[:, None] % values + phase)
    clean, said = x.clone(), []
    x[[0, row]] += step * offset
    x[50:60] = clean[50:60] = torch.nan
    grid = stated_grid(x, step, "nearest", None, torch.arange(len(x)), said.append)
    torch.testing.assert_close(grid.record(clean), clean, equal_nan=True)
    assert len(said) == 1 and said[0].code == "off the grid" and "row 0 " in said[0].text
    assert (
        stated_grid(clean, step, "nearest", None, torch.arange(len(x)), said.append)
        and len(said) == 1
    )


@pytest.mark.simulation
def test_a_first_row_off_the_grid_keeps_the_level_and_the_power():
    def rejects(mean, seed):
        x = (mean + 3 * torch.randn(1000)).round()
        x[0] = 0.5
        with pytest.warns(ReliabilityWarning):
            report = criticize(Normal(0.0, 3.0), x, resolution=1, n_resamples=99, rng=seed)
        assert "off the grid" in report._advised
        return report.reject

    assert keeps_level(lambda seed: rejects(0.0, seed))
    assert rejects(1.0, 0)
