"""The names of classes, as the codes that a `Categorical` or a `Bernoulli` takes."""

from dataclasses import replace
from typing import Any

from torch.distributions import Bernoulli, Categorical, Independent

from ...._data import Column, Sample

_MOST_SHOWN = 4


def with_class_codes(model: Any, sample: Sample) -> tuple[Sample, dict[int, Column], list[str]]:
    """The sample as plain codes, its columns that had names, and a note on their order."""
    while isinstance(model, Independent):
        model = model.base_dist
    codings = sample.x_codings or {}
    named = {i: coding for i, coding in codings.items() if coding.kind in ("text", "category")}
    if not (named and isinstance(model, Categorical | Bernoulli)):
        return sample, {}, []
    count = 2 if isinstance(model, Bernoulli) else model.param_shape[-1]
    columns = {index: sample.x_columns()[index] for index in named}
    for column in columns.values():
        if len(column.labels) != count:
            raise ValueError(
                f"In x, column {column.name!r} has {len(column.labels):,} labels, and the model "
                f"has {count:,} classes, so they cannot be matched. Name all the classes in the "
                "model's order, as in pd.Categorical(y, categories=classifier.classes_)."
            )
    first = next(iter(named))
    order = "sorted, as scikit-learn sorts them"
    if named[first].kind == "category":
        order = "in their category's own order"
    note = f"The model's classes were taken to be the labels {order}: {codes_of(columns[first])}."
    others = {index: coding for index, coding in codings.items() if index not in named}
    return replace(sample, x_codings=others or None), columns, [note]


def codes_of(column: Column) -> str:
    codes = [f"{label!r} = {code}" for code, label in enumerate(column.labels[:_MOST_SHOWN])]
    return ", ".join(codes + ["…"] * (len(column.labels) > _MOST_SHOWN))
