"""Labels, dates and missing cells; masks, groups and indexes; and other tables in their terms."""

import datetime
import enum
import io
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal
from support import advised

from torchksd._data.reading import Codebook, read_mask, read_sample
from torchksd._data.sample import join_samples, with_fields

TABLE = pd.DataFrame(
    {
        "city": ["Oslo", "Bern", None, "Oslo"],
        "size": pd.Categorical(["small", "large", "small", None], ["small", "large"]),
        "paid": [True, False, None, True],
        "day": pd.to_datetime(["1970-01-03", None, "1971-01-01", "1969-12-31"]),
        "local": pd.to_datetime(["1970-01-03", None, "1971-01-01", "1969-12-31"]).tz_localize(
            "Asia/Tokyo"
        ),
        "wait": pd.to_timedelta([1.5, 60, None, 3], "s"),
        "visits": [1, 2, 0, 4],
        "price": [0.5, 1.0, 2.0, nan],
    }
)
CELLS = [
    [1, 0, 1, 2, 2, 1.5, 1, 0.5],
    [0, 1, 0, nan, nan, 60, 2, 1],
    [nan, 0, nan, 365, 365, nan, 0, 2],
    [1, nan, 1, -1, -1, 3, 4, nan],
]
WITH_CATEGORIES = {
    "pandas": lambda table: table,
    "nullable pandas": lambda table: table.convert_dtypes(),
    "pandas on arrow": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.table,
    "arrow in chunks": lambda table: pa.concat_tables([pa.table(table[:1]), pa.table(table[1:])]),
    "polars": lambda table: pl.from_pandas(table).cast({"size": pl.Enum(["small", "large"])}),
    "dict of series": lambda table: dict(table.items()),
}
WITHOUT_CATEGORIES = {
    "polars categorical": pl.from_pandas,
    "dict of lists": lambda table: table.to_dict("list"),
    "records": lambda table: table.to_dict("records"),
    "named tuples": lambda table: list(table.itertuples(index=False)),
    "objects": lambda table: table.to_numpy(),
    "lists": lambda table: table.to_numpy().tolist(),
}
FORMS = WITH_CATEGORIES | WITHOUT_CATEGORIES


def read(x, context=None, **options):
    return read_sample(x, context, **{"labels": True, "keep": True, **options})


def read_groups(groups, sample):
    return with_fields(sample, groups=groups).groups


@pytest.mark.parametrize("form", FORMS)
def test_a_real_table_as_x_and_as_context(form):
    data = FORMS[form](TABLE)
    sample = pickle.loads(pickle.dumps(read(data, data)))
    expected, sizes = np.array(CELLS), ("small", "large")
    if form in WITHOUT_CATEGORIES:
        expected[:, 1], sizes = 1 - expected[:, 1], sizes[::-1]
    for rows, columns in [
        (sample.x, sample.x_columns),
        (sample.context, sample.context_columns),
    ]:
        assert_array_equal(rows, expected)
        assert [c.kind for c in columns] == ["label"] * 3 + ["date"] * 2 + ["real", "count", "real"]
        assert [c.labels for c in columns[:3]] == [("Bern", "Oslo"), sizes, ("False", "True")]


@pytest.mark.parametrize("form", FORMS)
def test_the_codebook_reads_each_form_in_the_terms_of_the_data(form):
    book = Codebook(read(TABLE))
    assert_array_equal(book.read(FORMS[form](TABLE)), CELLS)
    assert book.columns() == read(TABLE).x_columns


class Suit(enum.IntEnum):
    SPADES = 5
    CLUBS = 2


@pytest.mark.parametrize(
    ("x", "codes", "labels"),
    [
        (np.array(["b", "a", "b"]), [1, 0, 1], ("a", "b")),
        (np.array(["b", "a"], dtype=np.dtypes.StringDType()), [1, 0], ("a", "b")),
        (np.array([b"b", b"a"]), [1, 0], ("a", "b")),
        (np.ma.masked_equal(["b", "?"], "?"), [0, nan], ("b",)),
        (["b", nan, "a"], [1, nan, 0], ("a", "b")),
        ([Suit.CLUBS, Suit.SPADES], [1, 0], ("SPADES", "CLUBS")),
        (torch.tensor([True, False]), [1, 0], ("False", "True")),
        (pd.Series([True, None], dtype="boolean"), [1, nan], ("False", "True")),
        (pd.Categorical([7, 3], [7, 5, 3]), [0, 2], ("7", "5", "3")),
        (pd.Series(pd.cut([3, 1], [0, 2, 4])), [1, 0], ("(0, 2]", "(2, 4]")),
        (pd.Index(["b", "a"]), [1, 0], ("a", "b")),
        (pa.array(["b", None, "a"]), [1, nan, 0], ("a", "b")),
        ([1, "1", 1.0], [0, 1, 0], ("1", "'1'")),
    ],
)
def test_one_column_of_labels(x, codes, labels):
    sample = read(x)
    assert_array_equal(sample.x, codes)
    assert [(c.kind, c.labels) for c in sample.x_columns] == [("label", labels)]


@given(
    st.lists(
        st.datetimes(datetime.datetime(1980, 1, 1), datetime.datetime(2035, 1, 1)), min_size=1
    ),
    st.sampled_from(["Europe/Oslo", "Asia/Kathmandu", "America/St_Johns"]),
)
def test_times_are_read_on_the_datas_own_clock(moments, zone):
    utc = [moment.replace(microsecond=0, tzinfo=datetime.UTC) for moment in moments]
    local = [moment.astimezone(zoneinfo.ZoneInfo(zone)) for moment in utc]
    days = [t.toordinal() - 719163 + (t.hour + (t.minute + t.second / 60) / 60) / 24 for t in local]
    series = pd.Series(utc).dt.tz_convert(zone)
    for form in (local, series, pd.DatetimeIndex(series), pl.from_pandas(series), pa.array(series)):
        sample = read(form)
        np.testing.assert_allclose(sample.x, days, rtol=0, atol=1e-9)
        np.testing.assert_allclose(Codebook(sample).read(utc), days, rtol=0, atol=1e-9)


def test_missing_cells_are_refused_omitted_or_kept_and_infinities_never_kept():
    with pytest.raises(ValueError, match=r"row 1, column 3 \('day'\).*'keep'"):
        read(TABLE, keep=False)
    assert read(TABLE, keep=False, omit=True).positions().tolist() == [0]
    with pytest.raises(ValueError, match="infinite value in row 1"):
        read([nan, np.inf])
    with pytest.raises(TypeError, match=r"'city'.*criticize"):
        read(TABLE, labels=False)


def test_kinds_of_numbers_and_the_dtype_given():
    x = torch.arange(40.0)[:, None].repeat(1, 3) - torch.tensor([0, 5, 0])
    x[-1, 2] = 0.5
    sample = read(x.bfloat16())
    assert [column.kind for column in sample.x_columns] == ["count", "rounded", "real"]
    assert sample.given_dtype == torch.bfloat16


def test_the_codebook_matches_columns_by_name_and_labels_by_value():
    book = Codebook(read({"bit": [True, False], "n": [3, 4], "k": pd.Categorical([20, 10])}))
    draws = {"k": [10.0, 30.0], "n": pd.Categorical([9, 8]), "bit": np.array([1.0, 0.0])}
    assert_array_equal(book.read(draws), [[1, 9, 0], [0, 8, 2]])
    given = torch.tensor([[2.0, 0, 40], [nan, 1, 30]], dtype=torch.float64)
    assert_array_equal(book.read(given), [[2, 0, 3], [nan, 1, 2]])
    assert given[0, 2] == 40
    labels = [column.labels for column in book.columns()]
    assert labels == [("False", "True", "2"), (), ("10", "20", "30", "40")]


def test_a_column_with_nothing_in_it_goes_with_any_kind():
    assert Codebook(read(TABLE)).read(TABLE.assign(city=nan, day=None))[:, [0, 3]].isnan().all()
    book = Codebook(read({"note": [None, None]}))
    assert_array_equal(book.read({"note": ["b", None, "a"]}), [[1], [nan], [0]])
    assert book.columns()[0].labels == ("a", "b")


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (TABLE.rename(columns={"city": "town"}), "'city' only in x; 'town' only in the draws"),
        (TABLE.assign(city=1), "'city' holds text in x, but numbers"),
        (TABLE.assign(price="1.5"), "'price' holds numbers in x, but text"),
        (TABLE.assign(price=[1, 2, "?", 3]), r"'price' holds numbers in x.*'\?'"),
        (TABLE.assign(day=3), "'day' holds dates in x, but numbers"),
        (TABLE.assign(day="1970-01-01"), "'day' holds dates in x, but text"),
        (TABLE.assign(visits=TABLE.day), "'visits' holds numbers in x, but dates"),
        (np.zeros((4, 7)), r"\(7,\).*\(8,\)"),
    ],
)
def test_the_codebook_shows_how_two_tables_differ(draws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Codebook(read(TABLE)).read(draws)


def test_the_codebook_refuses_images_with_their_channels_elsewhere():
    with pytest.raises(ValueError, match=r"\(4, 4, 3\).*\(3, 4, 4\)"):
        Codebook(read(torch.zeros(2, 3, 4, 4))).read(torch.zeros(2, 4, 4, 3))


def test_cells_that_do_not_count_may_hold_anything():
    x = pd.DataFrame({"a": [1.5, "?", None, 4.5], "b": [np.inf, 2, nan, 5]})
    mask = pd.DataFrame({"b": [0, 1, 0, 1], "a": [1, 0, 0, 1]})
    sample = read_sample(x, [1.0, 2.0, nan, 4.0], mask=mask)
    assert_array_equal(sample.x, [[1.5, nan], [nan, 2], [4.5, 5]])
    assert torch.equal(sample.mask, ~sample.x.isnan())
    assert sample.positions().tolist() == [0, 1, 3] and sample.context.tolist() == [1, 2, 4]
    assert read_groups(["z", "y", None, "z"], sample).tolist() == [1, 0, 1]
    assert torch.equal(join_samples([sample, sample]).mask, sample.mask.repeat(2, 1))
    with pytest.raises(ValueError, match="infinite value in row 0"):
        read_sample(x, mask=mask.assign(b=[1, 1, 0, 1]))


def test_a_mask_covers_the_axes_that_it_leaves_out():
    steps = torch.tensor([[1, 0], [1, 1]])
    assert torch.equal(read_mask(steps, (2, 2, 2)), torch.stack([steps, steps], -1).bool())
    assert read_mask([True, False], (2, 2)).tolist() == [[True, True], [False, False]]
    assert read_mask([[True], [False]], (2,)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.zeros((4, 2)), "nothing to check"),
        ([0, 1, 2, 3], "only booleans"),
        ([1, nan, 1, 1], "only booleans"),
        (["yes", "no"] * 2, "only booleans"),
        ([True] * 3, "3 rows and x has 4"),
        (np.ones((4, 3)), r"\(4, 3\).*\(4, 2\)"),
        (np.ones((4, 2, 2)), r"\(4, 2, 2\).*\(4, 2\)"),
    ],
)
def test_bad_masks(mask, message):
    with pytest.raises(ValueError, match=message):
        read_mask(mask, (4, 2))


@pytest.mark.parametrize(
    "groups",
    [
        ["b", "a", "b"],
        torch.tensor([[9], [-2], [9]]),
        pd.Series([2**60 + 1, 2**60, 2**60 + 1]),
        pl.Series([datetime.date(2020, 1, day) for day in (2, 1, 2)]),
        pd.Categorical(["b", "a", "b"], ["unused", "a", "b"]),
        [("x", 2), ("x", 1), ("x", 2)],
        pd.DataFrame({"school": [1, 1, 1], "class": ["b", "a", "b"]}),
    ],
)
def test_groups_of_any_labels(groups):
    codes = read_groups(groups, read([0.1, 0.2, 0.3]))
    assert codes.tolist() == [1, 0, 1] and codes.dtype == torch.int64


def test_bad_groups():
    with pytest.raises(ValueError, match="2 rows and x has 3"):
        read_groups([1, 2], read([0.1, nan, 0.3], keep=False, omit=True))
    with pytest.raises(ValueError, match="no label in row 2"):
        read_groups(["a", "b", None], read([0.1, 0.2, 0.3]))


PAIRINGS = {
    "context": lambda x, other: read(x, other),
    "mask": lambda x, other: read(x, mask=other > -1),
    "groups": lambda x, other: read_groups(other, read(x)),
    "dict": lambda x, other: read({"a": x, "b": other}),
}
INDEXES = [
    pd.RangeIndex(4),
    pd.Index(list("abcd")),
    pd.date_range("2020", periods=4, tz="UTC"),
    pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
    pd.Index([1.0, nan, 2.0, 2.0]),
]


@pytest.mark.parametrize("pairing", PAIRINGS)
@pytest.mark.parametrize("index", INDEXES)
def test_indexes_in_another_order_are_refused(pairing, index):
    y, pair = pd.Series([3.0, 1.0, 2.0, 4.0], index), PAIRINGS[pairing]
    pair(y, y)
    pair(y.sort_values(), y.to_numpy())
    with pytest.raises(ValueError, match=r"indexes.* of 4 rows: row 0 .*another order") as error:
        pair(y.sort_values(), y)
    assert ("sort_index" in str(error.value)) == index.is_unique
    pair(y.sort_values().sort_index(), y.sort_index())
    pair(y.sort_values().reset_index(drop=True), y.reset_index(drop=True))


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_indexes_of_other_rows_are_paired_by_position_with_a_warning(pairing):
    y = pd.Series([3.0, 1.0, 2.0, 4.0])
    with advised("indexes", match="row 0 is labelled 1 .* and 0 .*by position"):
        PAIRINGS[pairing](y[1:], y[:-1])


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", [None, "id"])
def test_a_pandas_index_in_an_arrow_table_is_no_column(index, name):
    frame = TABLE.set_axis(index).iloc[[2, 0, 1]]
    table = pa.Table.from_pandas(frame.rename_axis([name] * index.nlevels))
    assert read(table).columns == tuple(TABLE)
    assert name or read(pl.from_arrow(table)).columns == tuple(TABLE)


@pytest.mark.parametrize("values", [[0.0, 1.5, 0.0], [nan, 1.5, nan], [0, 2, 0], [False, True]])
def test_a_sparse_column_is_its_dense_one(values):
    dense = np.array(values)
    sparse = read([0.0] * len(values), pd.Series(pd.arrays.SparseArray(dense)))
    assert_array_equal(sparse.context.numpy(), dense, strict=True)


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv])
def test_a_table_as_read_from_a_file(reader):
    text = "city,paid,n,note\nOslo,true,1,\n,false,,\nBern,,3,\n"
    sample = read(reader(io.StringIO(text)))
    assert_array_equal(sample.x, [[1, 1, 1, nan], [nan, 0, nan, nan], [0, nan, 3, nan]])
    assert [column.kind for column in sample.x_columns] == ["label", "label", "count", "real"]


@pytest.mark.parametrize(
    ("cells", "example"),
    [
        ([*(f"{n / 4}" for n in range(30)), "?"], r"'\?'"),
        ([f"{n},5" for n in range(30)], "'0,5'"),
        ([f"2024-01-{n:02}" for n in range(1, 31)], "'2024-01-01'"),
    ],
)
def test_numbers_and_dates_that_were_left_as_text_are_pointed_out(cells, example):
    with advised("unparsed text", match=f"'size'.*{example}"):
        assert [advice.code for advice in read({"size": cells}).advice] == ["unparsed text"]
    assert not read({"size": pd.Categorical(cells), "id": [f"a{c}" for c in cells]}).advice
