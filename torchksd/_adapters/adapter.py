"""The base class of the adapters, and what several of them need."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from .._runtime.devices import working_device
from .._runtime.errors import NoContextError
from .._support.constraints import simplified


class Adapter:
    """One model of another library, in our terms. It is made afresh for each use."""

    normalized = True
    is_energy = False  # the model's call is −log p, and the methods below go unused
    only_draws = False  # its density is not used

    def __init__(self, model: Any) -> None:
        self.model = model

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        """One value a row."""
        raise NotImplementedError

    def draw(self, n: int, context: Tensor | None) -> Any:
        """n independent draws that follow torch's global stream; one for each row of a context."""
        raise NotImplementedError

    def name(self) -> str:
        return type(self.model).__name__

    def dim(self) -> int | None:
        """The number of columns, if rows are flat and it is known."""
        return None

    def column_names(self) -> tuple[str, ...] | None:
        """Those of the table that the model was fitted to."""
        return None

    def support(self) -> Constraint | None:
        return None

    def no_score(self) -> str | None:
        """Why the model has no gradient in x."""
        return None

    def networks(self) -> list[nn.Module]:
        """The modules inside a model that is not one itself."""
        return []

    def refuse_context(self, context: Tensor | None) -> None:
        if context is not None:
            raise NoContextError(f"{self.name()} takes no context. Leave context= out.")


class NumPyAdapter(Adapter):
    """A model whose density is computed in NumPy, and so has no gradient."""

    library: str

    def log_values(self, rows: np.ndarray) -> Any:
        """log p for (n, d) rows: one value a row, or one for each independent column."""
        raise NotImplementedError

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        self.refuse_context(context)
        return in_numpy(self.log_values, x.reshape(len(x), -1)).reshape(len(x), -1).sum(1)

    def support(self) -> Constraint | None:
        return constraints.real

    def no_score(self) -> str:
        return f"{self.library} computes it in NumPy"


def in_numpy(function: Callable[[np.ndarray], Any], x: Tensor) -> Tensor:
    """A NumPy function of x, in float64, on x's device if that has it."""
    with np.errstate(all="ignore"):
        values = function(x.detach().cpu().double().numpy())
    return torch.from_numpy(np.array(values, np.float64)).to(working_device(x.device))


def numpy_seed() -> int:
    """A seed for NumPy, taken from torch's global stream."""
    return int(torch.randint(2**32, (), device="cpu"))


def bounds_of(support: Constraint, size: int) -> Tensor:
    """(2, size): the lower and the upper bound of each column."""
    support = simplified(support)
    lower = getattr(support, "lower_bound", -math.inf)
    upper = getattr(support, "upper_bound", math.inf)
    ends = (0, 1) if support is constraints.boolean else (lower, upper)
    tensors = [torch.as_tensor(end, dtype=torch.float64, device="cpu") for end in ends]
    return torch.stack([end.detach().flatten().expand(size) for end in tensors])


def box(bounds: Tensor, *, discrete: bool = False) -> Constraint:
    """The inverse of `bounds_of`."""
    lower, upper = bounds
    if not discrete:
        return constraints.interval(lower, upper) if bounds.isfinite().any() else constraints.real
    if (lower == 0).all() and (upper == 1).all():
        return constraints.boolean
    if (lower == 0).all() and upper.isinf().all():
        return constraints.nonnegative_integer
    if (bounds == bounds[:, :1]).all():
        return constraints.integer_interval(float(lower[0]), float(upper[0]))
    return constraints.integer_interval(lower, upper)
