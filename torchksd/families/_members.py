"""Picking out some members of a law that has one for each row."""

import functools
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Transform
from torch.distributions.constraints import Constraint, is_dependent

from .._base import device_of, seeded
from ._counts import draws_of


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
    try:
        with seeded(0, device), torch.no_grad():
            everyone = torch.arange(law.batch_shape[0], device=device)
            whole = members(law, everyone)  # so that the user's transforms keep their caches
            draw = draws_of(whole).clone()
            rows = everyone.roll(1)[:-1][:256]
            expected = whole.log_prob(draw)[rows]
            found = members(law, rows).log_prob(draw[rows])
    except (RuntimeError, ValueError, IndexError):  # a parameter was missed, or a method is lacking
        return False
    return found.shape == expected.shape and torch.allclose(found, expected, 1e-3, 1e-3, True)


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
        picked: Tensor = self.copies[id(value)]
        return picked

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
