"""A law with one member for each row, as a conditional family whose context says which row."""

import functools
import math
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Transform
from torch.distributions.constraints import Constraint, is_dependent

from .._adapters import as_distribution
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._runtime.devices import widened
from .._runtime.errors import INPUT_ERRORS, trial
from .._runtime.guard import checked_arguments
from .._runtime.objects import device_of
from .._runtime.seeds import seeded
from .._support.constraints import Box, UnhandledSupportError, support_of
from ._automatic import _Automatic, as_given
from ._base import Family, draws_of

_MOST_ROWS = 2**24  # float32 tells no more numbers apart


def members(law: Any, rows: Tensor) -> Any:
    """The law of those rows, in that order: a copy with its parameters indexed."""
    if isinstance(law, Distribution):
        return _Indexer(law, rows).copy(law)
    shape = np.broadcast(*law.support()).shape  # of a frozen SciPy law

    def pick(value: Any) -> Any:
        is_shared = np.ndim(value) < len(shape) or len(value) != shape[0]
        return value if is_shared else np.asarray(value)[rows.cpu().numpy()]

    return law.dist(*map(pick, law.args), **{name: pick(v) for name, v in law.kwds.items()})


def can_pick_members(law: Any) -> bool:
    """Whether `members` gives each row its own law, judged by the density of a draw of all rows."""
    if not isinstance(law, Distribution):
        return hasattr(law, "kwds")
    if type(law) is Categorical:  # known to work, and with many classes dear to try
        return True
    device = device_of(law)
    # It raises if a parameter was missed, or a method is lacking.
    with trial(*INPUT_ERRORS), seeded(0, device), torch.no_grad():
        with checked_arguments(device):
            everyone = torch.arange(law.batch_shape[0], device=device)
            whole = members(law, everyone)  # so that the user's transforms keep their caches
            draw = draws_of(whole).clone()
            rows = everyone.roll(1)[:-1][:256]
            expected = whole.log_prob(draw)[rows]
            found = members(law, rows).log_prob(draw[rows])
        return found.shape == expected.shape and torch.allclose(found, expected, 1e-3, 1e-3, True)
    return False


def numbers_per_member(law: Any) -> int:
    """How many numbers the parameters of one row take up."""
    if not isinstance(law, Distribution):
        return 0
    indexer = _Indexer(law, torch.zeros(1, dtype=torch.int64, device="cpu"))
    indexer.copy(law)
    return indexer.numbers


class _Indexer:
    """Follows a `Distribution` through its parts, and indexes the tensors that run over the rows.

    torch has no way to index a distribution, so this reads the attributes of any class.
    """

    def __init__(self, law: Distribution, rows: Tensor) -> None:
        self.rows = rows
        self.batch = law.batch_shape
        self.rank = min(2, len(law.batch_shape + law.event_shape))
        self.numbers = 0
        self.copies: dict[int, Any] = {}  # a transform and its inverse refer to each other

    def copy(self, value: Any, rank: int | None = None) -> Any:
        """A tensor with fewer than `rank` axes is shared by the rows, whatever its length."""
        if isinstance(value, Tensor):
            return self._tensor(value, self.rank if rank is None else rank)
        if type(value) in (list, tuple):
            return type(value)(map(self.copy, value))
        if type(value) is dict:
            return {name: self.copy(part) for name, part in value.items()}
        if isinstance(value, functools.partial):  # a conditional flow holds its context so
            return functools.partial(value.func, *self.copy(value.args), **value.keywords)
        if isinstance(value, weakref.ref):  # a transform's inverse, which is rebuilt when needed
            return None
        if isinstance(value, Distribution):
            return self._distribution(value)
        if isinstance(value, Transform | Constraint) and not isinstance(value, nn.Module):
            if id(value) not in self.copies:
                duplicate = self.copies[id(value)] = object.__new__(type(value))
                vars(duplicate).update(self.copy(vars(value)))
            return self.copies[id(value)]
        return value

    def _tensor(self, value: Tensor, rank: int) -> Tensor:
        if value.ndim < rank or value.shape[:1] != self.batch[:1]:
            return value.detach()
        if value.stride(0) == 0:
            return value.detach()[:1].expand(len(self.rows), *value.shape[1:])
        if id(value) not in self.copies:  # a law may hold one tensor under two names
            self.numbers += value[0].numel()
            self.copies[id(value)] = value.detach()[self.rows.to(value.device)]
        return self.copies[id(value)]

    def _distribution(self, law: Distribution) -> Distribution:
        if law.batch_shape[:1] != self.batch[:1] or len(law.batch_shape) < len(self.batch):
            return law
        parts = {
            name: self.copy(part, len(law.batch_shape) + _event_rank(law, name))
            for name, part in vars(law).items()
        }
        parts["_batch_shape"] = torch.Size([len(self.rows), *law.batch_shape[1:]])
        parts["_validate_args"] = False  # a value outside the support is evidence, not an error
        duplicate = object.__new__(type(law))
        vars(duplicate).update(parts)
        return duplicate


def _event_rank(law: Distribution, name: str) -> int:
    """The axes of one member's parameter, such as 2 for a covariance."""
    declared = getattr(type(law), "arg_constraints", None)
    known = declared if isinstance(declared, dict) else {}
    constraint = known.get(name.removeprefix("_unbroadcasted_"))
    return 0 if constraint is None or is_dependent(constraint) else int(constraint.event_dim)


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
    model = law if isinstance(model, Distribution) else model
    return law is not None and law.batch_shape[0] <= _MOST_ROWS and can_pick_members(model)


def law_means(law: Distribution) -> Tensor:
    """One number for each row's member, which is near for like members."""
    try:
        means = law.mean
    except NotImplementedError:
        return torch.zeros(law.batch_shape[0], device="cpu")
    return flatten_rows(widened(means.detach())).mean(1).nan_to_num()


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
