"""Every field that is declared per row follows its row."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchksd._data.sample import Sample, join_samples, row_fields, take_rows, without_rows

FIELDS = [name for name in row_fields(Sample) if name != "chain_starts"]


def numbered(rows):
    """Each field holds 2 plus its row's number, which is no field's neutral value."""
    return Sample(**dict.fromkeys(FIELDS, 2.0 + rows[:, None]))


@given(st.lists(st.booleans(), min_size=2, max_size=9), st.integers(0, 9))
def test_fields_follow_rows_that_are_omitted_and_joined(dropped, cut):
    rows, dropped = torch.arange(len(dropped)), torch.tensor([False, *dropped[1:]])
    parts = (slice(0, cut), slice(cut, None))
    joined = join_samples([without_rows(numbered(rows[p]), dropped[p]) for p in parts])
    assert torch.equal(joined.positions(), rows[~dropped])
    for name in FIELDS:
        assert torch.equal(getattr(joined, name)[:, 0] - 2, rows[~dropped].float())
        assert getattr(take_rows(joined, slice(0, 1)), name).tolist() == [[2]]


def test_a_shard_without_a_field_gets_its_neutral_value_or_is_refused():
    x = torch.zeros(2, 1)
    marked = Sample(x, mask=torch.tensor([[False], [True]]), censored=torch.tensor([[1], [0]]))
    joined = join_samples([Sample(x), marked])
    assert joined.mask.flatten().tolist() == [True, True, False, True]
    assert joined.censored.flatten().tolist() == [0, 0, 1, 0]
    plain = without_rows(joined, torch.arange(4) == 2)
    assert plain.mask is None and plain.censored is None
    with pytest.raises(ValueError, match="groups"):
        join_samples([Sample(x), Sample(x, groups=torch.zeros(2))])
