"""A law with one member for each row, as a conditional family whose context says which row."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._adapters import as_distribution
from .._data import Sample, flatten_rows
from .._support import Box, UnhandledSupportError, support_of
from ._automatic import _Automatic, as_given
from ._base import Family
from ._members import can_pick_members, members, numbers_per_member

_MOST_ROWS = 2**24  # float32 tells no more numbers apart


class _ByRow(_Automatic):
    """The first column of a row's context is its place in `order`."""

    def __init__(self, law: Any, order: Tensor) -> None:
        super().__init__(law)
        self.order = order
        self.support = _uneven_support(law)

    def _model(self) -> Any:
        return self._members

    def _members(self, context: Tensor) -> Any:
        return members(self.module, self.order[context[:, 0].long().to(self.order.device)])

    def _numbers_per_row(self, dim: int) -> int:
        return super()._numbers_per_row(dim) + 2 * numbers_per_member(self.module)


def law_of_rows(model: Any, sample: Sample) -> Distribution | None:
    """The model as a `Distribution`, if its first batch axis runs over the rows given.

    A law that has the size of one row is shared by all rows, even if n equals that size.
    """
    law = as_distribution(model)
    if law is None or law.batch_shape[:1] != (len(sample) + sample.n_omitted,):
        return None
    shape, size = law.batch_shape + law.event_shape, math.prod(sample.x.shape[1:])
    return law if shape[1:].numel() == size != shape.numel() else None


def by_row(family: Family, sample: Sample) -> tuple[Family, Sample]:
    """A family and sample that can be tested. Any other kind of model comes back as it is.

    The rows are numbered by their law's mean, so that a kernel on the context compares like with
    like. The user's own context follows that number, and the law never sees it.
    """
    model = as_given(family)
    law = law_of_rows(model, sample)
    if law is None:
        return family, sample
    if not can_take_by_row(model):
        raise ValueError(
            f"The members of this {type(model).__name__} cannot be taken one by one. Use "
            "torchksd.criticize, which then needs only its draws; or pass what varies as "
            "context=, and LogDensity(function), where the function builds the law from it."
        )
    order = law_means(law).argsort(stable=True).to(sample.x.device)
    context = sample.of_kept_rows(order.argsort()).double()[:, None]
    if sample.context is not None:
        context = torch.cat([context, flatten_rows(sample.context).double().nan_to_num()], 1)
    numbered = replace(sample, context=context, context_names=None, context_codings=None)
    return _ByRow(model, order), numbered


def can_take_by_row(model: Any) -> bool:
    law = as_distribution(model)
    return law is not None and law.batch_shape[0] <= _MOST_ROWS and can_pick_members(model)


def law_means(law: Distribution) -> Tensor:
    """One number for each row's member, which is near for like members."""
    try:
        means = law.mean
    except NotImplementedError:
        return torch.zeros(law.batch_shape[0], device="cpu")
    return flatten_rows(means.detach()).double().mean(1).nan_to_num()


def _uneven_support(law: Any) -> Box | None:
    """The whole law's bounds if they differ between rows, which a few rows may not show."""
    try:
        box = support_of(law).constraint if isinstance(law, Distribution) else None
    except UnhandledSupportError:
        return None
    if not isinstance(box, Box):
        return None
    is_even = all((ends == ends[:1]).all() for ends in (box.lower_bound, box.upper_bound))
    return None if is_even else box
