"""DataLoaders: the data set's own rows and row numbers, with nothing moved."""

import datetime
import itertools
import random

import numpy as np
import pytest
import torch
from support import advised
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torchksd._data import loaders
from torchksd._data.loaders import batches
from torchksd._data.reading import read_sample
from torchksd._data.sample import join_samples

X = torch.from_numpy(np.random.default_rng(0).standard_normal((50, 3)))
IMAGES = torch.from_numpy(np.random.default_rng(1).random((50, 3, 4, 4)))


class Stream(IterableDataset):
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


class Jittered(Dataset):
    def __len__(self):
        return 600

    def __getitem__(self, index):
        return [torch.rand(()).item(), np.random.rand(), random.random()]


def streams():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@pytest.mark.parametrize("batch_size", [None, 1, 3, 16])
@pytest.mark.parametrize("rows", [X, X[:, 0], IMAGES], ids=["vectors", "numbers", "images"])
@pytest.mark.parametrize(
    "items",
    [
        lambda x: x,
        lambda x: x.numpy(),
        list,
        lambda x: x.tolist(),
        lambda x: [{"x": row} for row in x.tolist()],
        lambda x: [(row, "cat") for row in x],
        lambda x: Stream(lambda: x),
        TensorDataset,
    ],
)
def test_a_loader_gives_its_data_sets_rows(items, rows, batch_size):
    sample = read_sample(DataLoader(items(rows), batch_size))
    assert torch.equal(sample.x.reshape(50, -1), rows.reshape(50, -1))
    assert rows.ndim == 1 or sample.x.shape == rows.shape


@pytest.mark.parametrize(
    ("loader", "rows"),
    [
        (DataLoader(X.split(10), None), X),
        (DataLoader(X[:, 0].split(16), None), X[:, 0]),
        (DataLoader(IMAGES.split(3), None), IMAGES),
        (DataLoader([part.tolist() for part in X.split(16)], None), X),
        (DataLoader(Stream(lambda: ((part, part[:, 0]) for part in X.split(5))), None), X),
        (DataLoader(X, None, sampler=BatchSampler(RandomSampler(X), 8, False)), X),
        (DataLoader([(row[:2], 7) for row in IMAGES], None), IMAGES[:, :2]),
        (DataLoader([tuple(row) for row in X.tolist()], 8), X),
        (DataLoader(X.tolist(), 3, collate_fn=list), X),
        (DataLoader(X, 8, collate_fn=lambda rows: 2 * torch.stack(rows), shuffle=True), 2 * X),
        (DataLoader(X, batch_sampler=[range(30, 50), range(30)]), X),
    ],
)
def test_batches_are_told_from_rows(loader, rows):
    assert torch.equal(read_sample(loader).x, rows)


@pytest.mark.parametrize("batch_size", [None, 2, 16])
def test_pairs_stay_together_in_any_form(batch_size):
    x, c = X[:, 0], X[:, 1]
    for items in (TensorDataset(x, c), X[:, :2].tolist(), [tuple(r) for r in X[:, :2].tolist()]):
        pairs = DataLoader(items, batch_size, shuffle=True)
        sample = read_sample(pairs, pairs)
        assert torch.equal(sample.x, x) and torch.equal(sample.context, c)
    apart = read_sample(DataLoader(x, batch_size, shuffle=True), DataLoader(c, 9, shuffle=True))
    assert torch.equal(apart.x, x) and torch.equal(apart.context, c)


@pytest.mark.parametrize("own", [None, torch.Generator().manual_seed(3)])
def test_reading_moves_no_stream_and_repeats_itself(own):
    loader = DataLoader(Jittered(), 2, shuffle=True, generator=own)
    before, own_before = streams(), None if own is None else own.get_state()
    first = read_sample(loader).x
    assert streams() == before
    assert own is None or torch.equal(own.get_state(), own_before)
    assert len(first.unique()) == first.numel()
    torch.manual_seed(99)
    assert torch.equal(read_sample(loader).x, first)


def test_between_batches_the_streams_are_the_callers():
    expected = [torch.rand(()) for _ in range(3)]
    torch.manual_seed(0)
    assert [torch.rand(()) for _ in batches(DataLoader(Jittered(), 200))] == expected


def test_batches_that_cannot_be_joined_can_be_walked():
    def pad(rows):
        return {"input_ids": torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)}

    loader = DataLoader([torch.ones(n) for n in range(1, 8)], 3, shuffle=True, collate_fn=pad)
    assert [batch["input_ids"].shape for batch in batches(loader)] == [(3, 3), (3, 6), (1, 7)]
    with pytest.raises(ValueError, match=r"\(3,\) and \(6,\)"):
        read_sample(loader)


def test_a_loaders_own_class_still_acts_on_each_batch():
    class Doubling(DataLoader):
        def __iter__(self):
            return (2 * batch for batch in super().__iter__())

    assert torch.equal(read_sample(Doubling(X, 8, shuffle=True)).x, 2 * X)


def test_workers_give_the_same_rows_and_the_users_are_left_alone():
    loader = DataLoader(X.tolist(), 16, shuffle=True, num_workers=1, persistent_workers=True)
    assert torch.equal(read_sample(loader).x, X)
    assert loader.persistent_workers and isinstance(loader.sampler, RandomSampler)


def test_a_sampler_of_some_rows_keeps_the_data_sets_numbers():
    x = X.clone()
    x[9] = torch.nan
    loader = DataLoader(x, 2, sampler=SubsetRandomSampler(torch.tensor([40, 9, 7, 22])))
    sample = read_sample(loader, omit=True)
    assert sample.positions().tolist() == [7, 22, 40] and sample.n_omitted == 1
    assert torch.equal(sample.x, X[[7, 22, 40]])
    with pytest.raises(ValueError, match="row 9,"):
        read_sample(loader)
    with pytest.raises(ValueError, match="both x and context"):
        read_sample(loader, X[:4])


def test_the_ranks_shards_keep_the_data_sets_numbers():
    shards = [DataLoader(X, 8, sampler=DistributedSampler(X, 2, rank)) for rank in (0, 1)]
    sample = join_samples([read_sample(shard) for shard in shards])
    assert len(sample) == 50 and torch.equal(X[sample.positions()], sample.x)


@pytest.mark.parametrize("shuffle", [False, True])
def test_rows_lost_to_drop_last_are_counted(shuffle):
    with advised("dropped rows", match="drop_last.* 2 of 50") as caught:
        sample = read_sample(DataLoader(X, 16, shuffle=shuffle, drop_last=True))
    assert torch.equal(sample.x, X[:48]) and sample.advice == (
        ("dropped rows", str(caught[0].message)),
    )
    assert not read_sample(DataLoader(X, 10, shuffle=shuffle, drop_last=True)).advice
    with advised("dropped rows", match="drop_last"):
        read_sample(DataLoader(Stream(lambda: X), 16, drop_last=True))


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(Stream(lambda: itertools.cycle(X)), 32),
        DataLoader(Stream(lambda: itertools.cycle(X)), None),
        DataLoader(Stream(lambda: itertools.repeat(X[0, 0].expand(2**12, 2**12))), None),
        Stream(itertools.count),
        DataLoader(X, 8, sampler=itertools.cycle(range(50))),
        DataLoader(X, batch_sampler=itertools.repeat([0, 1])),
        DataLoader(X, 8, sampler=WeightedRandomSampler([1.0] * 50, 50)),
    ],
)
def test_loaders_without_an_end_or_with_repeats_are_refused(loader, monkeypatch):
    monkeypatch.setattr(loaders, "_MOST_ITEMS", 1000)
    with pytest.raises(ValueError, match="no end"):
        read_sample(loader)


def test_a_loader_of_records_with_labels_dates_and_holes():
    records = [
        {"city": "Oslo", "day": datetime.date(1970, 1, 3), "size": 1.5},
        {"city": "Bern", "day": None, "size": 2.5},
        {"city": None, "day": datetime.date(1970, 1, 1), "size": None},
    ]
    sample = read_sample(DataLoader(records, 2, shuffle=True), labels=True, keep=True)
    np.testing.assert_array_equal(sample.x, [[1, 2, 1.5], [0, np.nan, 2.5], [np.nan, 0, np.nan]])
    assert [column.kind for column in sample.x_columns] == ["label", "date", "real"]
