"""Tables from any DataFrame library, dicts and DataLoaders."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import same_result
from torch.utils.data import DataLoader, TensorDataset

from torchksd import KSDTest
from torchksd._data.tables import as_rows
from torchksd.families import Gaussian

VALUES = np.random.default_rng(0).standard_normal((60, 2))
X = torch.from_numpy(VALUES)


class Stream:
    """A table from an unknown library, with only Arrow's protocol."""

    def __init__(self, table):
        self.table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


LIBRARIES = {
    "pandas": lambda table: table.to_pandas(),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "arrow": lambda table: table,
    "record batch": lambda table: table.to_batches()[0],
    "stream": Stream,
}
NOT_NUMBERS = {
    "date": pa.array([datetime.date(2020, 1, 1)] * 60),
    "timestamp": pa.array(range(60), pa.timestamp("ns")),
    "zoned": pa.array(range(60), pa.timestamp("ms", "UTC")),
    "time": pa.array(range(60), pa.time64("us")),
    "duration": pa.array(range(60), pa.duration("ns")),
    "labels": pa.array(["a", "b"] * 30).dictionary_encode(),
    "text": pa.array(["1.5"] * 60),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_table_keeps_its_names_and_its_gaps(library):
    counts = [None, *range(2**40, 2**40 + 59)]
    prices = [decimal.Decimal(index) / 4 for index in range(60)]
    table = pa.table({"a": VALUES[:, 0].astype("f"), "count": counts, "price": prices})
    rows, columns = as_rows(LIBRARIES[library](table))
    expected = [VALUES[:, 0].astype("f"), [np.nan, *counts[1:]], np.arange(60) / 4]
    np.testing.assert_array_equal(rows, np.transpose(expected))
    assert columns == ("a", "count", "price")


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("kind", NOT_NUMBERS)
def test_a_column_that_is_not_numbers_is_refused_by_name(library, kind):
    table = pa.table({"a": VALUES[:, 0], "odd": NOT_NUMBERS[kind]})
    with pytest.raises(TypeError, match=r"column 1 \('odd'\).*Drop that column"):
        KSDTest(Gaussian(2))(LIBRARIES[library](table))


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"odd": pd.Categorical([1, 2, 3])}),
        pd.Series([1.5, 2.5], dtype="category", name="odd"),
        pd.DataFrame({"odd": pd.period_range("2020", periods=3, freq="D")}),
        pd.DataFrame({"odd": pd.Series([np.timedelta64(1, "ns")] * 3, dtype=object)}),
        pl.Series("odd", ["a", "b"], dtype=pl.Enum(["a", "b"])),
        pa.table({"odd": pa.array([1, 2, 1]).dictionary_encode()}),
        {"odd": np.arange(3).astype("M8[D]")},
        np.zeros(3, dtype=[("a", "f8"), ("odd", "m8[s]")]),
    ],
)
def test_labels_and_times_that_look_like_numbers(data):
    with pytest.raises(TypeError, match=r"'odd'.*Drop that column"):
        as_rows(data)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_column_of_vectors(library):
    rows, columns = as_rows(LIBRARIES[library](pa.table({"v": VALUES.tolist()})))
    assert torch.equal(rows, X)
    assert columns == ("v[0]", "v[1]")


def test_the_advice_on_lazy_and_sparse_data_leads_to_a_result():
    test = KSDTest(Gaussian(2), n_resamples=49)
    for data, method in [(pl.LazyFrame(VALUES), "collect"), (sparse.csr_array(VALUES), "toarray")]:
        with pytest.raises(TypeError, match=rf"its {method}\(\)"):
            test(data)
        same_result(test(getattr(data, method)(), rng=0), test(VALUES, rng=0))


@given(st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=2, max_size=3), st.booleans())
def test_each_entry_of_a_dict_is_in_the_column_that_names_it(events, chains):
    leading = (2, 5) if chains else (5,)
    draws = {key: torch.randn(*leading, *event) for key, event in zip("zab", events, strict=False)}
    rows, columns = as_rows(draws, chains=chains)
    assert rows.shape == (*leading, sum(np.prod(event) for event in events))
    assert columns[0][0] == "z"
    for index, column in enumerate(columns):
        place = [int(digit) for digit in column if digit.isdigit()]
        assert torch.equal(rows[..., index], draws[column[0]][(..., *place)])


def test_bad_dicts():
    with pytest.raises(ValueError, match=r"'a': \(60,\), 'b': \(5,\)"):
        as_rows({"a": X[:, 0], "b": X[:5, 1]})
    with pytest.raises(ValueError, match=r"\(chains, draws, ...\)"):
        as_rows({"a": X[:, 0]}, chains=True)
    with pytest.raises(ValueError, match=r"x\['b'\] is a single number"):
        as_rows({"a": X[:, 0], "b": 1.0})


@pytest.mark.parametrize(
    "data",
    [
        {"a": X[:, 0], "b": VALUES[:, 1]},
        DataLoader(X, batch_size=16),
        DataLoader(X, batch_size=None),
        DataLoader(X.split(16), batch_size=None),
        DataLoader(TensorDataset(X, torch.arange(60, device="cpu")), batch_size=7),
        DataLoader([{"a": a, "b": b} for a, b in VALUES], batch_size=16),
        TensorDataset(X),
    ],
)
def test_dicts_and_loaders_give_the_result_of_their_rows(data):
    test = KSDTest(Gaussian(2), n_resamples=49)
    stream = torch.get_rng_state()
    same_result(test(data, rng=0), test(X, rng=0))
    assert torch.equal(torch.get_rng_state(), stream)
